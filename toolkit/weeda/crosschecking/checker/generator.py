"""The generator L of one rate, applied to a given function u. Stock levels are heights x above the floor.

A derivative of u would magnify its rounding on a narrow piece. But with U′ = u and C′ = the cost per unit time,

    Lu = Λ′,   where   Λ(x) = a·u(x) + λ·E[U(x − Y) − U(x)] + C(x).

So two values of Λ give the exact mean of Lu over the window between them, with any jump of u counted.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from math import comb

from ...model.tariff import Quantity, Term
from .context import Real
from .curves import Curve
from .laws import Law

#: Each term of the tariff, with its price at one rate.
Prices = Sequence[tuple[Term, Fraction]]


class Generator:
    """``levels`` are where u may be singular, and ``snap`` is how far rounding may have moved an edge."""

    def __init__(
        self,
        law: Law,
        speed: Fraction,
        arrival_rate: Fraction,
        prices: Prices,
        curves: tuple[Curve, Curve],
        levels: Sequence[Fraction],
        snap: Fraction = Fraction(0),
    ) -> None:
        self.mp, self.law, self.prices, self.snap = law.mp, law, prices, snap
        self.speed, self.orders = law.mp.convert(speed), law.mp.convert(arrival_rate)
        self.u, self.primitive = curves
        self.axis = self.u.axis
        # Toward a level the pieces of a rough law crowd without end, and tanh-sinh takes them all in one stride.
        self._strides = law.rough and not law.kinks and not law.atoms
        self._corners = [self.axis.fixed(level) for level in levels] if self._strides else self.axis.edges
        self._atoms = [self.axis.fixed(size) for size in law.sizes]

    def value(self, x: Fraction, side: int = 0) -> Real:
        return self.u.at(self.axis.fixed(x), side)

    def idle(self, x: Fraction) -> Real:
        """Lu(x) at rate 0, where the stock can rest on a single level."""
        change = self._change(self.u, x, self.u.size, self.axis.fixed(self.snap))
        return self.orders * change + running_cost(self.law, self.orders, self.prices, x)[0]

    def accumulated(self, x: Fraction) -> Real:
        """Λ(x) without its first term, which depends on the side from which x is approached."""
        size = self.u.size * min(self.law.mean, self.mp.ldexp(self.axis.edges[-1], -self.axis.shift))
        paid = running_cost(self.law, self.orders, self.prices, x)[1]
        return self.orders * self._change(self.primitive, x, size, 0) + paid

    def _change(self, g: Curve, x: Fraction, size: Real, snap: int) -> Real:
        """E g(x − Y) − g(x). ``size`` is the order of magnitude of such a change."""
        mp, law, axis = self.mp, self.law, self.axis
        here = axis.fixed(x)
        landed = (g.at(here - size, 0, snap) for size in self._atoms)
        total = mp.fdot(zip((share for _, share in law.atoms), landed, strict=True)) - g.at(here)
        if not law.parts:
            return total
        # Orders that stay within the pieces. Taking off g(x−) tames a density that is infinite at 0.
        height, near, size = Fraction(here - axis.edges[0], 1 << axis.shift), g.left_of(here), size or mp.one

        def integrand(y: Real) -> Real:
            return law.density(y) * (g.left_of(here - mp.to_fixed(y, axis.shift)) - near) / size

        corners = {mp.ldexp(here - corner, -axis.shift) for corner in self._corners if corner < here}
        singular = {0, *law.kinks, *(corners if self._strides else ())} if law.rough else set()
        for start, end in pairwise(sorted({mp.zero, *corners, *law.landmarks(mp.convert(height))})):
            if law.density((start + end) / 2):
                total += size * mp.integral(integrand, start, end, start in singular or end in singular)
        total += near * law.spread_below(0, height)
        # Orders that reach the tail: Σ c_n (height − Y)ⁿ. EY³ may be infinite, but is the same at both ends of a
        # window, so it is left out.
        for n, coefficient in enumerate(g.tail):
            for k in range(n + 1):
                beyond = (law.spread_moment(k) if k < 3 else 0) - law.spread_below(k, height)
                total += coefficient * comb(n, k) * mp.convert(height) ** (n - k) * (-1) ** k * beyond
        return total


def running_cost(law: Law, orders: Real, prices: Prices, x: Fraction) -> tuple[Real, Real]:
    """The cost per unit time at height x, and its primitive C(x)."""
    mp, rate, primitive = law.mp, law.mp.zero, law.mp.zero
    for term, price in prices:
        stock = max(x - term.level, Fraction(0))
        over, under = mp.convert(stock), mp.convert(stock - (x - term.level))
        match term.quantity:
            case Quantity.TIME:
                here, so_far = 1, over - under
            case Quantity.STOCK:
                here, so_far = over, over**2 / 2
            case Quantity.BACKLOG:
                here, so_far = under, -(under**2) / 2
            case Quantity.SHORT_ORDERS:
                here = orders * (1 - law.below(0, stock))
                so_far = orders * law.met(1, stock) - under * here
            case Quantity.SHORT_UNITS:
                here = orders * (law.mean - law.met(1, stock))
                so_far = orders * law.met(2, stock) / 2 + (over - under) * here
            case other:
                raise NotImplementedError(other)
        rate, primitive = rate + mp.convert(price) * here, primitive + mp.convert(price) * so_far
    return rate, primitive

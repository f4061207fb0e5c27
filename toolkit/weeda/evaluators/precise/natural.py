"""The paper's functions of one rate, (2.3)–(2.19) and (3.15)–(3.20), to any number of digits.

Each is marched upward from the lowest stock of its walk. At a positive rate the value there is not known
beforehand, and the condition at the top settles it.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from flint import arb

from ...errors import InputError
from ...model.problem import Problem
from .balls import ball, bits_for, unit_row, working_precision
from .numbers import PreciseNumber, from_ball, infinity, to_mpf
from .refinement import Method, Refinement, checked_digits
from .tracks import Equation, Form, Outline, Scheme, Step, Stretch

_KEPT_WALKS = 16
_ZERO = Fraction(0)


class _Walk(NamedTuple):
    """Stocks are measured from the lowest one, at which the walk ends or buys in."""

    function: str
    rate: int
    length: Fraction
    #: For g and G, the landing stock u, which is 0 or less.
    landing: Fraction = _ZERO


class _Solution:
    """Forms have two entries: the known part, and the multiple of the solution that starts at 1."""

    def __init__(self, method: Method, walk: _Walk, stretch: Stretch, scheme: Scheme) -> None:
        self.bits, self._walk = scheme.bits, walk
        known, free = unit_row(0, 2), unit_row(1, 2)
        track = self._track = scheme.track(_equation(method, walk, known))
        if walk.rate:
            track.marks[_ZERO, 1] = free
        elif walk.function == "g" and not walk.landing and method.name == "quadrature":
            # f(0+) may be infinite, and without atoms collocation never looks at this mark.
            track.marks[_ZERO, 1] = known * 0
        else:
            track.marks[_ZERO, 1] = track.idle_value(_ZERO, 1)
        if walk.function in "tk":
            track.marks[_ZERO, 0] = track.marks[_ZERO, 1] if walk.rate else track.idle_value(_ZERO, 0)
        else:
            track.marks[_ZERO, 0] = known * int(walk.function == "G" and walk.landing == 0)
        track.run(stretch)
        if not walk.rate:
            track.marks[walk.length, 0] = track.idle_value(walk.length, 0)
        self._top = track.value(walk.length, -1)

    def __call__(self, stock: Fraction) -> arb:
        function, rate = self._walk.function, self._walk.rate
        side = 0 if stock or function in "tk" else 1
        known, free = (self._track.value(stock, side) - self._track.leap(stock)).entries()
        if not rate:
            return known
        known_at_top, free_at_top = self._top.entries()
        if function in "tk":
            # The march took v(0) = 0; by (2.18) and (2.19) any constant may be added.
            return known - known_at_top
        return known + free / free_at_top * (int(function == "P") - known_at_top)


def _equation(method: Method, walk: _Walk, known: Form) -> Equation:
    problem, nothing = method.problem, known * 0
    speed, arrival_rate = problem.rates[walk.rate].exact, method.arrival_rate
    if walk.function == "t":
        return Equation(speed, arrival_rate, known, nothing)
    if walk.function == "k":
        production = problem.production_cost[walk.rate]
        constant, slope, purchase = (
            known * ball(cost.exact) for cost in (production, problem.holding_cost, problem.purchase_cost)
        )
        return Equation(speed, arrival_rate, constant, slope, purchase=purchase)
    steps = [Step(walk.landing, True, known)] if walk.function == "G" else []
    impulse = (walk.landing, known) if walk.function == "g" else None
    return Equation(speed, arrival_rate, nothing, nothing, steps, impulse=impulse)


class PreciseNaturalProcess:
    """The natural process at one rate, named by its index: 0 is the paper's i = 1."""

    def __init__(self, problem: Problem, digits: int, *, method: str | None = None) -> None:
        self.problem, self.digits = problem, checked_digits(digits)
        self._method = Method(problem, method)
        self.method = self._method.name

    @cached_property
    def _method(self) -> Method:
        return Method(self.problem, self.method)

    @cached_property
    def _walks(self) -> Callable[[_Walk], Refinement[_Solution]]:
        return lru_cache(_KEPT_WALKS)(self._refinement)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def _refinement(self, walk: _Walk) -> Refinement[_Solution]:
        method = self._method
        stretch = Stretch(_ZERO, walk.length, (self.problem.rates[walk.rate].exact,))
        outline = Outline([stretch], [walk.landing, _ZERO], method.arrival_rate, 2, walk.function == "g")
        return Refinement(
            method, outline, lambda scheme: _Solution(method, walk, stretch, scheme), self.digits
        )

    def _value(self, walk: _Walk, stock: Fraction, size: float = 0, least: float = 0) -> PreciseNumber:
        value = self._walks(walk).certain(lambda solution: solution(stock), size, least)
        if value.contains(0):
            return self._exactly(0)
        # Without the noise in the last bits, a whole number of orders is whole.
        return from_ball(value, self.digits, bits_for(self.digits + 6))

    def _exactly(self, value: int) -> PreciseNumber:
        return to_mpf(Fraction(value), self.digits)

    def _idle_length(self, stock: Fraction) -> Fraction:
        """Rate 0 has no top. Doubling the store as needed lets many stocks share one march."""
        length = self.problem.max_stock.exact
        while length < stock:
            length *= 2
        return length

    def _total(self, function: str, rate: int, stock: Fraction) -> PreciseNumber:
        store = self.problem.max_stock.exact
        if stock >= store if rate else stock < 0:
            return self._exactly(0)
        walk = _Walk(function, rate, store if rate else self._idle_length(stock))
        return self._value(walk, max(stock, _ZERO))

    def time(self, rate: int, stock: Fraction) -> PreciseNumber:
        """t_i(s)."""
        return self._total("t", rate, stock)

    def cost(self, rate: int, stock: Fraction) -> PreciseNumber:
        """k_i(s)."""
        return self._total("k", rate, stock)

    def exit_probability(self, rate: int, stock: Fraction, lower: Fraction, upper: Fraction) -> PreciseNumber:
        """P_i(b₂; s; b₁), for b₁ ≤ s ≤ b₂. At b₁ it is the limit from above, as are g and G."""
        if not rate or stock == upper:
            return self._exactly(rate > 0)
        return self._value(_Walk("P", rate, upper - lower), stock - lower)

    def undershoot_distribution(
        self, rate: int, u: Fraction, stock: Fraction, lower: Fraction, upper: Fraction
    ) -> PreciseNumber:
        """G_i(u; s; b₁, b₂): the chance of leaving the band at the bottom with a stock of u or less."""
        return self._undershoot("G", rate, min(u, lower), stock, lower, upper)

    def undershoot_density(
        self, rate: int, u: Fraction, stock: Fraction, lower: Fraction, upper: Fraction
    ) -> PreciseNumber:
        """g_i(u; s; b₁, b₂) = ∂G_i/∂u. Where an atom makes it jump, it is the derivative from above."""
        law = self._method.law
        if not rate and law.atoms:
            raise InputError(
                "order_size: the law has atoms, so at rate 0 there is no density; use undershoot_distribution"
            )
        if u > lower:
            return self._exactly(0)
        if not rate and u == stock:
            with working_precision(bits_for(self.digits) + 64):
                density = law.mixed(lambda part: [part.at_zero()])[0]
            return from_ball(density, self.digits) if density.is_finite() else infinity(self.digits)
        return self._undershoot("g", rate, u, stock, lower, upper)

    def _undershoot(
        self, function: str, rate: int, u: Fraction, stock: Fraction, lower: Fraction, upper: Fraction
    ) -> PreciseNumber:
        if rate and stock == upper:
            return self._exactly(0)
        length = upper - lower if rate else self._idle_length(stock - lower)
        # To land at u or below, the last order must at least span the gap from the band down to u.
        chance = float(self.problem.order_size.survival(float(lower - u)))
        size = chance if function == "G" else chance / self._method.law.mean
        # Uniform sizes leave levels out of reach, and at their edge a true 0 can only be approached.
        parts = self._method.law.parts
        least = size * 0.1**self.digits if parts and all(part.kinks for _, part in parts) else 0
        return self._value(_Walk(function, rate, length, u - lower), stock - lower, size, least)

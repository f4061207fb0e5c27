"""Evaluation of a closed form together with a running bound on its rounding error.

Each quantity is a ball: a midpoint and a radius. An operation passes on its operands' radii and adds
its own rounding. Cancellation then shows as a radius that is large against the midpoint, and the
remedy is to repeat the evaluation with more bits. That is what keeps the closed forms accurate where
they divide by a μ − λ ≈ 0, or subtract two huge exponentials.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from .derivation import DerivationError

Ball = tuple[Any, Any]

_GUARD_BITS = 64
_ZERO_BITS = 1100  # beyond the smallest float
_MOST_EXTRA_BITS = 2**18


@dataclass(frozen=True)
class Arithmetic:
    """Floats and arrays of them, or mpmath numbers of one precision."""

    bits: int
    rounding: Any  # relative error of one operation
    underflow: Any  # absolute error of one operation
    exp: Callable[[Any], Any]
    convert: Callable[[Any], Any]  # from an mpmath number

    def rounded(self, midpoint: Any, radius: Any = 0) -> Ball:
        return midpoint, radius + self.rounding * abs(midpoint) + self.underflow

    def rational(self, number: sp.Rational) -> Ball:
        return self.rounded(self.convert(private_context(self.bits).fdiv(number.p, number.q)))

    def add(self, first: Ball, second: Ball) -> Ball:
        return self.rounded(first[0] + second[0], first[1] + second[1])

    def multiply(self, first: Ball, second: Ball) -> Ball:
        (x, dx), (y, dy) = first, second
        return self.rounded(x * y, abs(x) * dy + abs(y) * dx + dx * dy)

    def invert(self, ball: Ball) -> Ball:
        x, dx = ball
        clearance = abs(x) - dx
        # A ball that holds 0 divides by zero here: an infinite radius, or ZeroDivisionError in mpmath.
        return self.rounded(1 / x, dx / abs(x) / ((clearance + abs(clearance)) / 2))

    def exponential(self, ball: Ball) -> Ball:
        x, dx = ball
        value = self.exp(x)
        return self.rounded(value, abs(value) * (dx * self.exp(dx) + self.rounding))


@lru_cache(maxsize=64)
def private_context(bits: int) -> Any:
    context = mpmath.MPContext()
    context.prec = bits
    return context


def _to_numpy(number: Any) -> Any:
    return np.complex128(number) if number.imag else np.float64(number.real)


FLOATS = Arithmetic(53, 2.0**-52, float(np.finfo(float).tiny), np.exp, _to_numpy)


@lru_cache(maxsize=256)
def _roots(coefficients: tuple[int, ...], bits: int) -> tuple[list[Any], Any]:
    """The roots of a square-free polynomial to twice ``bits``, and their estimated error."""
    context = mpmath.MPContext()  # polyroots changes its context's precision while it runs
    context.prec = 2 * bits
    guess = [context.convert(x) for x in _roots(coefficients, bits // 2)[0]] if bits > 64 else None
    extra = bits + 10 * len(coefficients)
    try:
        return context.polyroots(coefficients, maxsteps=1000, extraprec=extra, error=True, roots_init=guess)
    except context.NoConvergence:
        raise DerivationError("the roots of this law's polynomial are too close to tell apart") from None


class Enclosure:
    """Balls around expressions, given balls for their symbols. Shared parts are computed once."""

    def __init__(self, known: Mapping[sp.Expr, Ball], arithmetic: Arithmetic) -> None:
        self._known, self._arithmetic = known, arithmetic
        self._balls = dict(known)
        self._at_roots: dict[tuple[sp.Poly, sp.Symbol], list[Enclosure]] = {}

    def of(self, node: sp.Expr) -> Ball:
        if node not in self._balls:
            self._balls[node] = self._compute(node)
        return self._balls[node]

    def _compute(self, node: sp.Expr) -> Ball:
        arithmetic = self._arithmetic
        if node.is_Rational:
            return arithmetic.rational(node)
        if node.is_Add or node.is_Mul:
            return reduce(arithmetic.add if node.is_Add else arithmetic.multiply, map(self.of, node.args))
        if isinstance(node, sp.exp):
            return arithmetic.exponential(self.of(node.exp))
        if node.is_Pow and node.exp.is_Integer:
            if node.exp < 0:
                return arithmetic.invert(self.of(node.base**-node.exp))
            return arithmetic.multiply(self.of(node.base ** (node.exp - 1)), self.of(node.base))
        if isinstance(node, sp.RootSum):
            at_roots = self._for_each_root(node.poly, *node.fun.variables)
            return reduce(arithmetic.add, (each.of(node.fun.expr) for each in at_roots))
        raise DerivationError(f"cannot evaluate {node}")

    def _for_each_root(self, polynomial: sp.Poly, variable: sp.Symbol) -> list["Enclosure"]:
        if (polynomial, variable) not in self._at_roots:
            arithmetic = self._arithmetic
            roots, error = _roots(tuple(map(int, polynomial.clear_denoms()[1].all_coeffs())), arithmetic.bits)
            balls = (arithmetic.rounded(arithmetic.convert(x), arithmetic.convert(error)) for x in roots)
            enclosures = [Enclosure({**self._known, variable: ball}, arithmetic) for ball in balls]
            self._at_roots[polynomial, variable] = enclosures
        return self._at_roots[polynomial, variable]


def accurate_value(expression: sp.Expr, values: Mapping[sp.Symbol, sp.Rational], bits: int) -> Any:
    """The value to a relative error of 2^−bits, or 0 if it is that far below the smallest float."""
    extra = _GUARD_BITS
    while extra <= _MOST_EXTRA_BITS:
        context = private_context(bits + extra)
        arithmetic = Arithmetic(context.prec, +context.eps, 0, context.exp, context.convert)
        known = {symbol: arithmetic.rational(value) for symbol, value in values.items()}
        extra *= 2
        try:
            midpoint, radius = Enclosure(known, arithmetic).of(expression)
        except ZeroDivisionError:
            if extra > 4 * _ZERO_BITS:
                raise DerivationError("the formula divides by zero at these values") from None
            continue
        if context.ldexp(radius, bits) <= abs(midpoint.real):
            return midpoint.real
        if abs(midpoint) <= radius <= context.ldexp(1, -bits - _ZERO_BITS):
            return context.zero
    raise DerivationError(f"the formula loses over {_MOST_EXTRA_BITS} bits to cancellation at these values")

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
    context = mpmath.MPContext()  # polyroots changes its context's precision while it runs
    context.prec = 2 * bits
    return context.polyroots(coefficients, maxsteps=500 + bits, extraprec=2 * bits, error=True)


def enclose(expression: sp.Expr, known: Mapping[sp.Expr, Ball], arithmetic: Arithmetic) -> Ball:
    """A ball around the value of ``expression``, given balls for its symbols."""
    balls = dict(known)

    def visit(node: sp.Expr) -> Ball:
        if node not in balls:
            balls[node] = compute(node)
        return balls[node]

    def compute(node: sp.Expr) -> Ball:
        if node.is_Rational:
            return arithmetic.rational(node)
        if node.is_Add or node.is_Mul:
            return reduce(arithmetic.add if node.is_Add else arithmetic.multiply, map(visit, node.args))
        if isinstance(node, sp.exp):
            return arithmetic.exponential(visit(node.exp))
        if node.is_Pow and node.exp.is_Integer:
            power = reduce(arithmetic.multiply, [visit(node.base)] * abs(int(node.exp)))
            return power if node.exp > 0 else arithmetic.invert(power)
        if isinstance(node, sp.RootSum):
            coefficients = tuple(map(int, node.poly.clear_denoms()[1].all_coeffs()))
            roots, error = _roots(coefficients, arithmetic.bits)
            at_roots = (arithmetic.rounded(arithmetic.convert(x), arithmetic.convert(error)) for x in roots)
            terms = (
                enclose(node.fun.expr, {**known, node.fun.variables[0]: x}, arithmetic) for x in at_roots
            )
            return reduce(arithmetic.add, terms)
        raise DerivationError(f"cannot evaluate {node}")

    return visit(expression)


def accurate_value(expression: sp.Expr, values: Mapping[sp.Symbol, sp.Rational], bits: int) -> Any:
    """The value to a relative error of 2^−bits, or 0 if it is that far below the smallest float."""
    extra = _GUARD_BITS
    while extra <= _MOST_EXTRA_BITS:
        context = private_context(bits + extra)
        arithmetic = Arithmetic(context.prec, +context.eps, 0, context.exp, context.convert)
        known = {symbol: arithmetic.rational(value) for symbol, value in values.items()}
        extra *= 2
        try:
            midpoint, radius = enclose(expression, known, arithmetic)
        except ZeroDivisionError:
            if extra > 4 * _ZERO_BITS:
                raise DerivationError("the formula divides by zero at these values") from None
            continue
        if context.ldexp(radius, bits) <= abs(midpoint.real):
            return midpoint.real
        if abs(midpoint) <= radius <= context.ldexp(1, -bits - _ZERO_BITS):
            return context.zero
    raise DerivationError(f"the formula loses over {_MOST_EXTRA_BITS} bits to cancellation at these values")

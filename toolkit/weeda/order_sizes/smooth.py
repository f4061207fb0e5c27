"""What a law with a density defines, in doubles and at any precision, and the tools that such laws share.

The methods named ``ball_…`` take exact sizes, and give python-flint's balls at its current precision.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..exact_numbers import Floats, Number
from ..limits import MAX_DECIMAL_EXPONENT
from .base import BuiltInLaw, OrderSize

if TYPE_CHECKING:
    from flint import arb, arb_series


class Smoothness(NamedTuple):
    """What a high-precision mesh must know of a density. A wrong value costs time, not digits."""

    #: The length over which the density changes appreciably.
    detail: float
    #: The widest panel, relative to its distance from a corner. A peaked law echoes far, and needs less than 1.
    reach: float = 1.0
    #: Whether F fails to be analytic at 0.
    rough: bool = False
    #: The time that one entry of ``ball_moments`` takes, in multiplications.
    moment_cost: float = 100.0


class SmoothLaw(OrderSize):
    """A law without atoms that is known at any precision. Its ``kinks`` are exact numbers."""

    smoothness: Smoothness

    @abstractmethod
    def ball_shortage(self, stock: Fraction, power: int) -> arb:
        """E[(Y − s)ᵖ; Y > s] for p = 0, 1 and 2."""

    @abstractmethod
    def ball_moments(self, size: Fraction, count: int) -> list[arb]:
        """E[Yᵏ; Y ≤ y] for k below ``count``, where y > 0."""

    @abstractmethod
    def ball_series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        """The first ``count`` Taylor coefficients of f(y + step · t) in t. Zeros at the end may be left off."""

    def ball_at_zero(self) -> arb:
        """f(0+), which may be infinite."""
        return sum(self.ball_series(Fraction(0), Fraction(1), 1), ball(0))

    def radius(self, size: Fraction) -> Fraction | float:
        """How far from y the Taylor series holds."""
        return size if self.smoothness.rough else math.inf


class ContinuousLaw(SmoothLaw, BuiltInLaw):
    """A built-in law with a density, whose functions in doubles all come from one."""

    @abstractmethod
    def _shortage(self, stock: Floats, power: int) -> Floats:
        """E[(Y − s)ᵖ; Y > s] for p = 0, 1 and 2."""

    def survival(self, size: Any) -> Floats:
        return np.asarray(self._shortage(np.asarray(size, dtype=float), 0))

    def excess(self, stock: Any) -> Floats:
        return np.maximum(self._shortage(np.asarray(stock, dtype=float), 1), 0)

    def squared_excess(self, stock: Any) -> Floats:
        return np.maximum(self._shortage(np.asarray(stock, dtype=float), 2), 0)

    @property
    def second_moment(self) -> float:
        return float(self.squared_excess(0))


def shortage_from(above: Callable[[int], Any], stock: Any, power: int) -> Any:
    """E[(Y − s)ᵖ; Y > s] from ``above(k)`` = E[Yᵏ; Y > s], in doubles or balls. No term exceeds 2EYᵖ."""
    total = above(0)
    for k in range(1, power + 1):
        total = math.comb(power, k) * above(k) - stock * total
    return total


def ball(value: Number | Fraction | int) -> arb:
    import flint

    exact = value.exact if isinstance(value, Number) else value
    return flint.arb(flint.fmpq(exact.numerator, exact.denominator))


def line(start: Fraction, step: Fraction, count: int) -> arb_series:
    """start + step · t, as a series of ``count`` terms."""
    import flint

    return flint.arb_series([ball(start), ball(step)], prec=count)


def raised(series: arb_series, exponent: Fraction) -> arb_series:
    if exponent.denominator == 1 and exponent >= 0:
        return series ** int(exponent)
    return (series.log() * ball(exponent)).exp()


def zero_raised(exponent: Fraction) -> arb:
    return ball(0).pos_inf() if exponent < 0 else ball(int(exponent == 0))


def exp_in_range(key: str, exponent: float) -> float:
    if abs(exponent) > MAX_DECIMAL_EXPONENT * math.log(10):
        raise InputError(
            f"order_size.{key}: it puts the law's scale at e^{exponent:.4g}; give a less extreme value"
        )
    return math.exp(exponent)

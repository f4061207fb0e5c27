"""Uniform sizes."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...exact_numbers import Floats, Number, non_negative, positive
from ...pickling import pickled_by_name
from ..smooth import ContinuousLaw, Smoothness, ball

if TYPE_CHECKING:
    from flint import arb


@pickled_by_name
class Uniform(ContinuousLaw):
    """Sizes spread evenly from ``low`` to ``high``."""

    law = "uniform"
    _elementary = True
    kinks: tuple[Number, ...]

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = non_negative("order_size.low", low), positive("order_size.high", high)
        if self.high <= self.low:
            raise InputError(
                f"order_size.high: {self.high} is not above low = {self.low}; "
                'raise it, or use law = "deterministic" for one size'
            )
        self.mean = Number((self.low.exact + self.high.exact) / 2)
        self.kinks = (self.low, self.high) if self.low else (self.high,)
        self.parameters = {"low": self.low, "high": self.high}
        self._width = self.high.exact - self.low.exact
        self.smoothness = Smoothness(float(self._width))

    def _shortage(self, stock: Floats, power: int) -> Floats:
        most, least = np.maximum(self.high - stock, 0), np.maximum(self.low - stock, 0)
        share = np.minimum(most / (self.high - self.low), 1)
        return share * _mean_power(least, most, power) if power else share

    def _density(self, size: Floats) -> Floats:
        return ((self.low <= size) & (size < self.high)) / (self.high - self.low)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.uniform(self.low, self.high, count)

    def ball_shortage(self, stock: Fraction, power: int) -> arb:
        least, most = (max(end.exact - stock, Fraction(0)) for end in (self.low, self.high))
        return ball((most - least) / self._width * _mean_power(least, most, power))

    def ball_moments(self, size: Fraction, count: int) -> list[arb]:
        low, top = ball(self.low), ball(min(max(size, self.low.exact), self.high.exact))
        width = ball(self._width)
        return [(top**k - low**k) / (k * width) for k in range(1, count + 1)]

    def ball_series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        return [ball((self.low.exact <= size <= self.high.exact) / self._width)]

    def radius(self, size: Fraction) -> Fraction:
        return min(abs(size - kink.exact) for kink in self.kinks)


def _mean_power(low: Any, high: Any, power: int) -> Any:
    """The mean of xᵖ from ``low`` to ``high``, as a sum of positive terms."""
    return sum(low**k * high ** (power - k) for k in range(power + 1)) / (power + 1)

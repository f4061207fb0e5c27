"""Gamma sizes, and exponential ones among them."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...exact_numbers import Floats, positive
from ...limits import MAX_PHASES
from ...pickling import pickled_by_name
from ..base import PhaseForm, mean_and_scale
from ..smooth import ContinuousLaw, Smoothness, ball, line, raised, shortage_from, zero_raised

if TYPE_CHECKING:
    from flint import arb


def upper_gamma(shape: float, x: Floats) -> Floats:
    """The regularised upper incomplete gamma function. SciPy's own is twenty times slower for small x."""
    from scipy.special import gammainc, gammaincc

    small = x < (1.1 if shape > 0.1 else 0)
    return np.where(small, 1 - gammainc(shape, x * small), gammaincc(shape, x * ~small))


@pickled_by_name
class Gamma(ContinuousLaw):
    """Gamma sizes, from ``shape`` and one of ``mean``, ``scale`` and ``rate``. A whole shape is Erlang."""

    law = "gamma"

    def __init__(self, shape: Any, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        self.shape = positive("order_size.shape", shape)
        self.mean, self.scale = mean_and_scale(self.law, self.shape.exact, mean=mean, scale=scale, rate=rate)
        self.parameters = {"shape": self.shape, "mean": self.mean}
        width = max(1, math.sqrt(self.shape) / 2)
        self.smoothness = Smoothness(self.scale * width, 1 / width, self.shape.exact.denominator != 1)

    def _moment(self, power: int) -> Fraction:
        return math.prod(((self.shape.exact + k) * self.scale.exact for k in range(power)), start=Fraction(1))

    def _shortage(self, stock: Floats, power: int) -> Floats:
        x = stock / self.scale
        return shortage_from(lambda k: float(self._moment(k)) * upper_gamma(self.shape + k, x), stock, power)

    def _density(self, size: Floats) -> Floats:
        from scipy.special import xlogy

        x = size / self.scale
        return np.exp(xlogy(self.shape - 1, x) - x - math.lgamma(self.shape)) / self.scale

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.gamma(self.shape, self.scale, count)

    def phase_form(self) -> PhaseForm | None:
        if self.shape.exact.denominator != 1 or self.shape > MAX_PHASES:
            return None
        phases, rate = range(int(self.shape)), 1 / self.scale.exact
        return [Fraction(i == 0) for i in phases], [
            [rate * ((j == i + 1) - (j == i)) for j in phases] for i in phases
        ]

    def ball_shortage(self, stock: Fraction, power: int) -> arb:
        x, shape = ball(stock / self.scale.exact), ball(self.shape)
        return shortage_from(
            lambda k: ball(self._moment(k)) * (x.gamma_upper(shape + k, regularized=1) if stock else 1),
            ball(stock),
            power,
        )

    def ball_moments(self, size: Fraction, count: int) -> list[arb]:
        shape, scale, y, x = ball(self.shape), ball(self.scale), ball(size), ball(size / self.scale.exact)
        moment = x.gamma_lower(shape + count) * scale**count * shape.rgamma()
        edge = (shape * x.log() - x - shape.lgamma()).exp() * y**count
        moments = []
        # Integration by parts, downward, where every term is positive.
        for k in reversed(range(count)):
            edge /= y
            moment = (moment / scale + edge) / (shape + k)
            moments.append(moment)
        return moments[::-1]

    def ball_series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        x = line(size / self.scale.exact, step / self.scale.exact, count)
        height = ball(self.shape).rgamma() / ball(self.scale)
        return (raised(x, self.shape.exact - 1) * (-x).exp() * height).coeffs()

    def ball_at_zero(self) -> arb:
        return zero_raised(self.shape.exact - 1) / ball(self.scale)


@pickled_by_name
class Exponential(Gamma):
    """Exponential sizes, from one of ``mean``, ``scale`` and ``rate``."""

    law = "exponential"
    _elementary = True

    def __init__(self, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        super().__init__(1, mean, scale=scale, rate=rate)
        self.parameters = {"mean": self.mean}

    def _shortage(self, stock: Floats, power: int) -> Floats:
        return math.factorial(power) * self.mean**power * np.exp(stock / -self.mean)

"""Weibull sizes."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...exact_numbers import Floats, positive
from ...pickling import pickled_by_name
from ..base import mean_and_scale
from ..smooth import ContinuousLaw, Smoothness, ball, exp_in_range, line, raised, shortage_from, zero_raised
from .gamma import upper_gamma

if TYPE_CHECKING:
    from flint import arb


@pickled_by_name
class Weibull(ContinuousLaw):
    """Weibull sizes, F̄(y) = exp(−(y/scale)^shape), from ``shape`` and one of ``mean``, ``scale`` and ``rate``."""

    law = "weibull"
    _elementary = True

    def __init__(self, shape: Any, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        self.shape = positive("order_size.shape", shape)
        _, given = mean_and_scale(self.law, Fraction(1), mean=mean, scale=scale, rate=rate)
        ratio = exp_in_range("shape", math.lgamma(1 + 1 / self.shape))
        self.scale: float = given if mean is None else given / ratio
        self.mean = given * ratio if mean is None else given
        self.parameters = {"shape": self.shape, "scale" if mean is None else "mean": given}
        detail, rough = self.scale / max(1, 1.5 * self.shape), self.shape.exact.denominator != 1
        self.smoothness = Smoothness(detail, min(1, 2 / self.shape), rough, moment_cost=1500)

    def _shortage(self, stock: Floats, power: int) -> Floats:
        with np.errstate(over="ignore"):
            hazard = (stock / self.scale) ** self.shape

        def above(k: int) -> Floats:
            order = 1 + k / self.shape
            whole = self.mean if k == 1 else self.scale**k * math.gamma(order)
            return whole * upper_gamma(order, hazard) if k else np.exp(-hazard)

        return shortage_from(above, stock, power)

    def _density(self, size: Floats) -> Floats:
        return self.shape / self.scale * (size / self.scale) ** (self.shape - 1) * self.survival(size)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.scale * generator.weibull(self.shape, count)

    def _ball_scale(self) -> arb:
        if "scale" in self.parameters:
            return ball(self.parameters["scale"])
        return ball(self.parameters["mean"]) * ball(1 + 1 / self.shape.exact).rgamma()

    def ball_shortage(self, stock: Fraction, power: int) -> arb:
        scale, shape = self._ball_scale(), ball(self.shape)
        hazard = (ball(stock) / scale) ** shape if stock else ball(0)
        return shortage_from(lambda k: scale**k * hazard.gamma_upper(1 + k / shape), ball(stock), power)

    def ball_moments(self, size: Fraction, count: int) -> list[arb]:
        scale, inverse = self._ball_scale(), ball(1 / self.shape.exact)
        hazard = (ball(size) / scale) ** ball(self.shape)
        return [scale**k * hazard.gamma_lower(1 + k * inverse) for k in range(count)]

    def ball_series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        scale = self._ball_scale()
        x = line(size, step, count) * (1 / scale)
        power = raised(x, self.shape.exact - 1)
        return (power * (-power * x).exp() * (ball(self.shape) / scale)).coeffs()

    def ball_at_zero(self) -> arb:
        return zero_raised(self.shape.exact - 1) / self._ball_scale()

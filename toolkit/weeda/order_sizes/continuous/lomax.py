"""Lomax sizes, also called Pareto of the second kind."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...exact_numbers import Floats, positive
from ...pickling import pickled_by_name
from ..base import mean_and_scale
from ..smooth import ContinuousLaw, Smoothness, ball, line, raised

if TYPE_CHECKING:
    from flint import arb


@pickled_by_name
class Lomax(ContinuousLaw):
    """Heavy-tailed sizes, F̄(y) = (1 + y/scale)^−shape, from ``shape`` > 1 and ``mean``, ``scale`` or ``rate``."""

    law = "lomax"
    _elementary = True

    def __init__(self, shape: Any, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        self.shape = positive("order_size.shape", shape)
        if self.shape <= 1:
            raise InputError(
                f"order_size.shape: a Lomax law of shape {self.shape} has an infinite mean; give more than 1"
            )
        self.mean, self.scale = mean_and_scale(
            self.law, 1 / (self.shape.exact - 1), mean=mean, scale=scale, rate=rate
        )
        self.parameters = {"shape": self.shape, "mean": self.mean}
        self.smoothness = Smoothness(self.scale / max(3, self.shape))

    def _moment(self, power: int) -> Fraction:
        """EYᵖ at scale 1. What an order exceeds s by is Lomax again, with s added to the scale."""
        return math.prod((k / (self.shape.exact - k) for k in range(1, power + 1)), start=Fraction(1))

    def _shortage(self, stock: Floats, power: int) -> Floats:
        if power >= self.shape.exact:
            return np.full(stock.shape, np.inf)
        tail = np.exp((power - self.shape) * np.log1p(stock / self.scale))
        return float(self._moment(power)) * self.scale**power * tail if power else tail

    def _density(self, size: Floats) -> Floats:
        return self.shape / (self.scale + size) * self.survival(size)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.scale * generator.pareto(self.shape, count)

    def ball_shortage(self, stock: Fraction, power: int) -> arb:
        if power >= self.shape.exact:
            return ball(0).pos_inf()
        tail = ball(1 + stock / self.scale.exact) ** ball(power - self.shape.exact)
        return ball(self._moment(power) * self.scale.exact**power) * tail

    def ball_moments(self, size: Fraction, count: int) -> list[arb]:
        shape, scale, y = ball(self.shape), ball(self.scale), ball(size)
        edge = shape * self.ball_shortage(size, 0) * y**count
        # An incomplete beta function, in the form whose series has positive terms.
        share = ball(size / (size + self.scale.exact))
        moment = edge * share / (count + 1) * share.hypgeom_2f1(1, shape + 1, count + 2)
        moments = []
        for k in range(count, 0, -1):
            moment = (edge + (shape - k) * moment) / (k * scale)
            moments.append(moment)
            edge /= y
        return moments[::-1]

    def ball_series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        shape, scale = self.shape.exact, self.scale.exact
        return (
            raised(line(1 + size / scale, step / scale, count), -shape - 1) * ball(shape / scale)
        ).coeffs()

    def radius(self, size: Fraction) -> Fraction:
        return size + self.scale.exact

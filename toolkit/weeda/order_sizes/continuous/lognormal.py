"""Lognormal sizes."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...exact_numbers import Floats, number, positive
from ...pickling import pickled_by_name
from ..base import one_of
from ..smooth import ContinuousLaw, Smoothness, ball, exp_in_range, line, shortage_from

if TYPE_CHECKING:
    from flint import arb


@pickled_by_name
class Lognormal(ContinuousLaw):
    """log Y is normal with deviation ``sigma``. Give one of ``mean``, ``mu`` and ``median`` (or ``scale``)."""

    law = "lognormal"
    _elementary = True

    def __init__(
        self, sigma: Any, mean: Any = None, *, mu: Any = None, median: Any = None, scale: Any = None
    ) -> None:
        self.sigma = positive("order_size.sigma", sigma)
        key, given = one_of(self.law, mean=mean, mu=mu, median=median, scale=scale)
        value = (number if key == "mu" else positive)(f"order_size.{key}", given)
        ratio = exp_in_range("sigma", self.sigma**2 / 2)
        self.median = exp_in_range(key, value) if key == "mu" else value / ratio if key == "mean" else value
        self.mean = value if key == "mean" else self.median * ratio
        self.parameters = {"sigma": self.sigma, "median" if key == "scale" else key: value}
        detail = self.median * min(1, self.sigma) / 2
        self.smoothness = Smoothness(detail, min(1, 2 * self.sigma), rough=True, moment_cost=800)

    def _shortage(self, stock: Floats, power: int) -> Floats:
        from scipy.special import ndtr

        with np.errstate(divide="ignore"):
            z = np.log(stock / self.median) / self.sigma
        whole = 1, self.mean, self.mean * self.mean * math.exp(self.sigma**2)
        return shortage_from(lambda k: whole[k] * ndtr(k * self.sigma - z), stock, power)

    def _density(self, size: Floats) -> Floats:
        z = np.log(size / self.median) / self.sigma
        return np.exp(-z * z / 2) / (self.sigma * math.sqrt(2 * math.pi) * size)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.median * generator.lognormal(0, self.sigma, count)

    def _ball_mu(self) -> arb:
        if "mu" in self.parameters:
            return ball(self.parameters["mu"])
        if "median" in self.parameters:
            return ball(self.parameters["median"]).log()
        return ball(self.parameters["mean"]).log() - ball(self.sigma.exact**2 / 2)

    def _part_moments(self, size: Fraction, count: int, side: int) -> list[arb]:
        """E[Yᵏ] over the sizes above y if ``side`` is 1, and below it if −1."""
        mu, shift = self._ball_mu(), ball(self.sigma) / ball(2).sqrt()
        whole = [(k * mu + (k * shift) ** 2).exp() for k in range(count)]
        if not size:
            return whole
        z = (ball(size).log() - mu) / (2 * shift)
        return [moment * (side * (z - k * shift)).erfc() / 2 for k, moment in enumerate(whole)]

    def ball_shortage(self, stock: Fraction, power: int) -> arb:
        return shortage_from(self._part_moments(stock, power + 1, 1).__getitem__, ball(stock), power)

    def ball_moments(self, size: Fraction, count: int) -> list[arb]:
        return self._part_moments(size, count, -1)

    def ball_series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        log, sigma = line(size, step, count).log(), ball(self.sigma)
        z = (log - self._ball_mu()) * (1 / sigma)
        return ((z * z * -0.5 - log).exp() * ((2 * sigma.pi()).rsqrt() / sigma)).coeffs()

    def ball_at_zero(self) -> arb:
        return ball(0)

"""The named laws that have a density.

SciPy's special functions are imported on first use, since most runs of the command do not need them.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import MAX_DECIMAL_EXPONENT, MAX_PHASES
from ..model.numbers import Floats, Number, non_negative, number, positive
from .base import BuiltInLaw, PhaseForm, mean_and_scale, one_of


def _exp_in_range(key: str, exponent: float) -> float:
    if abs(exponent) > MAX_DECIMAL_EXPONENT * math.log(10):
        raise InputError(
            f"order_size.{key}: it puts the law's scale at e^{exponent:.4g}; give a less extreme value"
        )
    return math.exp(exponent)


def _upper_gamma(shape: float, x: Floats) -> Floats:
    """The regularised upper incomplete gamma function. SciPy's own is twenty times slower for small x."""
    from scipy.special import gammainc, gammaincc

    small = x < (1.1 if shape > 0.1 else 0)
    return np.where(small, 1 - gammainc(shape, x * small), gammaincc(shape, x * ~small))


class Gamma(BuiltInLaw):
    """Gamma sizes, from ``shape`` and one of ``mean``, ``scale`` and ``rate``. A whole shape is Erlang."""

    law = "gamma"

    def __init__(self, shape: Any, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        self.shape = positive("order_size.shape", shape)
        self.mean, self.scale = mean_and_scale(self.law, self.shape.exact, mean=mean, scale=scale, rate=rate)
        self.parameters = {"shape": self.shape, "mean": self.mean}

    def survival(self, size: Any) -> Floats:
        return _upper_gamma(self.shape, np.divide(size, self.scale))

    def excess(self, stock: Any) -> Floats:
        above = self.mean * _upper_gamma(self.shape + 1, np.divide(stock, self.scale))
        return np.maximum(above - stock * self.survival(stock), 0)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.gamma(self.shape, self.scale, count)

    def phase_form(self) -> PhaseForm | None:
        if self.shape.exact.denominator != 1 or self.shape > MAX_PHASES:
            return None
        phases, rate = range(int(self.shape)), 1 / self.scale.exact
        return [Fraction(i == 0) for i in phases], [
            [rate * ((j == i + 1) - (j == i)) for j in phases] for i in phases
        ]


class Exponential(Gamma):
    """Exponential sizes, from one of ``mean``, ``scale`` and ``rate``."""

    law = "exponential"
    _elementary = True

    def __init__(self, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        super().__init__(1, mean, scale=scale, rate=rate)
        self.parameters = {"mean": self.mean}

    def survival(self, size: Any) -> Floats:
        return np.asarray(np.exp(np.divide(size, -self.mean)))

    def excess(self, stock: Any) -> Floats:
        return self.mean * self.survival(stock)


class Weibull(BuiltInLaw):
    """Weibull sizes, F̄(y) = exp(−(y/scale)^shape), from ``shape`` and one of ``mean``, ``scale`` and ``rate``."""

    law = "weibull"
    _elementary = True

    def __init__(self, shape: Any, mean: Any = None, *, scale: Any = None, rate: Any = None) -> None:
        self.shape = positive("order_size.shape", shape)
        _, given = mean_and_scale(self.law, Fraction(1), mean=mean, scale=scale, rate=rate)
        ratio = _exp_in_range("shape", math.lgamma(1 + 1 / self.shape))
        self.scale: float = given if mean is None else given / ratio
        self.mean = given * ratio if mean is None else given
        self.parameters = {"shape": self.shape, "scale" if mean is None else "mean": given}

    def _hazard(self, size: Any) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(np.divide(size, self.scale) ** self.shape)

    def survival(self, size: Any) -> Floats:
        return np.exp(-self._hazard(size))

    def excess(self, stock: Any) -> Floats:
        hazard = self._hazard(stock)
        # Far below the scale of a steep law the hazard underflows, and every order is short by Y − s.
        return np.where(
            hazard < 1e-20, self.mean - np.asarray(stock), self.mean * _upper_gamma(1 / self.shape, hazard)
        )

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.scale * generator.weibull(self.shape, count)


class Lomax(BuiltInLaw):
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

    def survival(self, size: Any) -> Floats:
        return np.asarray(np.exp(-self.shape * np.log1p(np.divide(size, self.scale))))

    def excess(self, stock: Any) -> Floats:
        return np.asarray(self.mean * (1 + np.divide(stock, self.scale)) * self.survival(stock))

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.scale * generator.pareto(self.shape, count)


class Lognormal(BuiltInLaw):
    """log Y is normal with deviation ``sigma``. Give one of ``mean``, ``mu`` and ``median`` (or ``scale``)."""

    law = "lognormal"
    _elementary = True

    def __init__(
        self, sigma: Any, mean: Any = None, *, mu: Any = None, median: Any = None, scale: Any = None
    ) -> None:
        self.sigma = positive("order_size.sigma", sigma)
        key, given = one_of(self.law, mean=mean, mu=mu, median=median, scale=scale)
        value = (number if key == "mu" else positive)(f"order_size.{key}", given)
        ratio = _exp_in_range("sigma", self.sigma**2 / 2)
        self.median = _exp_in_range(key, value) if key == "mu" else value / ratio if key == "mean" else value
        self.mean = value if key == "mean" else self.median * ratio
        self.parameters = {"sigma": self.sigma, "median" if key == "scale" else key: value}

    def _normal_tail(self, size: Any, shift: float) -> Floats:
        from scipy.special import ndtr

        with np.errstate(divide="ignore"):
            return np.asarray(ndtr(shift - np.log(np.divide(size, self.median)) / self.sigma))

    def survival(self, size: Any) -> Floats:
        return self._normal_tail(size, 0)

    def excess(self, stock: Any) -> Floats:
        return np.maximum(self.mean * self._normal_tail(stock, self.sigma) - stock * self.survival(stock), 0)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.median * generator.lognormal(0, self.sigma, count)


class Uniform(BuiltInLaw):
    """Sizes spread evenly from ``low`` to ``high``."""

    law = "uniform"
    _elementary = True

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

    def survival(self, size: Any) -> Floats:
        return np.asarray(np.clip(np.subtract(self.high, size) / (self.high - self.low), 0, 1))

    def excess(self, stock: Any) -> Floats:
        inside = (self.high - self.low) * self.survival(stock) ** 2 / 2
        return np.asarray(inside + np.maximum(np.subtract(self.low, stock), 0))

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.uniform(self.low, self.high, count)

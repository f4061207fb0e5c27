"""The built-in densities in ball arithmetic, from their exact parameters, at the current precision."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from typing import Any

from flint import arb, arb_series

from ...order_sizes.base import PhaseForm
from .balls import ball, ball_matrix, padded


class Density(ABC):
    """A law without atoms. Every size y passed in is 0 or more, and positive for ``moments``."""

    #: The length over which the density changes appreciably.
    detail: float
    #: The widest panel, relative to its distance from a corner. A peaked law echoes far, and needs less than 1.
    reach = 1.0
    #: Whether F fails to be analytic at 0.
    rough = False
    kinks: tuple[Fraction, ...] = ()
    #: The time that one entry of ``moments`` takes, in multiplications.
    moment_cost = 100.0

    @abstractmethod
    def survival(self, size: Fraction) -> arb:
        """F̄(y)."""

    @abstractmethod
    def excess(self, size: Fraction) -> arb:
        """E(Y − y)⁺."""

    @abstractmethod
    def moments(self, size: Fraction, count: int) -> list[arb]:
        """E[Yᵏ; Y ≤ y] for k below ``count``."""

    @abstractmethod
    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        """The Taylor coefficients of f(y + step · t) in t."""

    def radius(self, size: Fraction) -> Fraction | float:
        """How far from y that series holds."""
        return size if self.rough else math.inf

    def at_zero(self) -> arb:
        """f(0+), which may be infinite."""
        return self.series(Fraction(0), Fraction(1), 1)[0]


def _line(size: Fraction, step: Fraction, count: int) -> arb_series:
    return arb_series([ball(size), ball(step)], prec=count)


def _power(line: arb_series, exponent: Fraction) -> arb_series:
    if exponent.denominator == 1 and exponent >= 0:
        return line ** int(exponent)
    return (line.log() * ball(exponent)).exp()


def _power_at_zero(exponent: Fraction) -> arb:
    return arb.pos_inf() if exponent < 0 else arb(int(exponent == 0))


class GammaDensity(Density):
    def __init__(self, shape: Fraction, scale: Fraction) -> None:
        self._shape, self._scale = shape, scale
        self.rough = shape.denominator != 1
        self.detail = float(scale) * max(1, math.sqrt(shape) / 2)
        self.reach = min(1, 2 / math.sqrt(shape))

    def _tail(self, size: Fraction, shape: Fraction) -> arb:
        return ball(size / self._scale).gamma_upper(ball(shape), regularized=1) if size else arb(1)

    def survival(self, size: Fraction) -> arb:
        return self._tail(size, self._shape)

    def excess(self, size: Fraction) -> arb:
        mean = ball(self._shape * self._scale)
        return mean * self._tail(size, self._shape + 1) - ball(size) * self.survival(size)

    def moments(self, size: Fraction, count: int) -> list[arb]:
        shape, scale, y, x = ball(self._shape), ball(self._scale), ball(size), ball(size / self._scale)
        moment = x.gamma_lower(shape + count) * scale**count * shape.rgamma()
        edge = (shape * x.log() - x - shape.lgamma()).exp() * y**count
        moments = []
        # Integration by parts, downward, where every term is positive.
        for k in reversed(range(count)):
            edge /= y
            moment = (moment / scale + edge) / (shape + k)
            moments.append(moment)
        return moments[::-1]

    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        x = _line(size / self._scale, step / self._scale, count)
        density = _power(x, self._shape - 1) * (-x).exp() * (ball(self._shape).rgamma() / ball(self._scale))
        return padded(density.coeffs(), count)

    def at_zero(self) -> arb:
        return _power_at_zero(self._shape - 1) / ball(self._scale)


class WeibullDensity(Density):
    moment_cost = 1500.0

    def __init__(self, shape: Fraction, scale: float, parameters: dict[str, Any]) -> None:
        self._shape, self._parameters = shape, parameters
        self.rough = shape.denominator != 1
        self.detail = scale / max(1.0, 1.5 * shape)
        self.reach = min(1.0, float(2 / shape))

    def _scale(self) -> arb:
        if "scale" in self._parameters:
            return ball(self._parameters["scale"].exact)
        return ball(self._parameters["mean"].exact) * ball(1 + 1 / self._shape).rgamma()

    def _hazard(self, size: Fraction) -> arb:
        return (ball(size) / self._scale()) ** ball(self._shape) if size else arb(0)

    def survival(self, size: Fraction) -> arb:
        return (-self._hazard(size)).exp()

    def excess(self, size: Fraction) -> arb:
        inverse = ball(1 / self._shape)
        return self._scale() * inverse * self._hazard(size).gamma_upper(inverse)

    def moments(self, size: Fraction, count: int) -> list[arb]:
        scale, hazard, inverse = self._scale(), self._hazard(size), ball(1 / self._shape)
        return [scale**k * hazard.gamma_lower(1 + k * inverse) for k in range(count)]

    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        scale = self._scale()
        x = _line(size, step, count) * (1 / scale)
        power = _power(x, self._shape - 1)
        return padded((power * (-power * x).exp() * (ball(self._shape) / scale)).coeffs(), count)

    def at_zero(self) -> arb:
        return _power_at_zero(self._shape - 1) / self._scale()


class LomaxDensity(Density):
    def __init__(self, shape: Fraction, scale: Fraction) -> None:
        self._shape, self._scale = shape, scale
        self.detail = float(scale) / max(3.0, float(shape))

    def survival(self, size: Fraction) -> arb:
        return ball(1 + size / self._scale) ** ball(-self._shape)

    def excess(self, size: Fraction) -> arb:
        return ball((self._scale + size) / (self._shape - 1)) * self.survival(size)

    def moments(self, size: Fraction, count: int) -> list[arb]:
        shape, scale, y = ball(self._shape), ball(self._scale), ball(size)
        edge = shape * self.survival(size) * y**count
        # An incomplete beta function, in the form whose series has positive terms.
        share = size / (size + self._scale)
        moment = edge * ball(share) / (count + 1) * ball(share).hypgeom_2f1(1, shape + 1, count + 2)
        moments = []
        for k in range(count, 0, -1):
            moment = (edge + (shape - k) * moment) / (k * scale)
            moments.append(moment)
            edge /= y
        return moments[::-1]

    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        x = _line(1 + size / self._scale, step / self._scale, count)
        return padded((_power(x, -self._shape - 1) * ball(self._shape / self._scale)).coeffs(), count)

    def radius(self, size: Fraction) -> Fraction:
        return size + self._scale


class LognormalDensity(Density):
    rough = True
    moment_cost = 800.0

    def __init__(self, sigma: Fraction, median: float, parameters: dict[str, Any]) -> None:
        self._sigma, self._parameters = sigma, parameters
        self.detail = median * min(1.0, float(sigma)) / 2
        self.reach = min(1.0, float(2 * sigma))

    def _mu(self) -> arb:
        given = self._parameters
        if "mu" in given:
            return ball(given["mu"].exact)
        if "median" in given:
            return ball(given["median"].exact).log()
        return ball(given["mean"].exact).log() - ball(self._sigma**2 / 2)

    def _standardised(self, size: Fraction) -> tuple[arb, arb]:
        """(log y − μ)/(σ√2), and the σ/√2 by which each power of Y shifts it."""
        shift = ball(self._sigma) / arb(2).sqrt()
        return (ball(size).log() - self._mu()) / (2 * shift), shift

    def survival(self, size: Fraction) -> arb:
        return self._standardised(size)[0].erfc() / 2 if size else arb(1)

    def excess(self, size: Fraction) -> arb:
        mean = (self._mu() + ball(self._sigma**2 / 2)).exp()
        if not size:
            return mean
        z, shift = self._standardised(size)
        return (mean * (z - shift).erfc() - ball(size) * z.erfc()) / 2

    def moments(self, size: Fraction, count: int) -> list[arb]:
        (z, shift), mu = self._standardised(size), self._mu()
        return [(k * mu + (k * shift) ** 2).exp() * (k * shift - z).erfc() / 2 for k in range(count)]

    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        log, sigma = _line(size, step, count).log(), ball(self._sigma)
        z = (log - self._mu()) * (1 / sigma)
        return padded(((z * z * -0.5 - log).exp() * ((2 * arb.pi()).rsqrt() / sigma)).coeffs(), count)

    def at_zero(self) -> arb:
        return arb(0)


class UniformDensity(Density):
    def __init__(self, low: Fraction, high: Fraction) -> None:
        self._low, self._high = low, high
        self.detail = float(high - low)
        self.kinks = (low, high) if low else (high,)

    def _clipped(self, size: Fraction) -> Fraction:
        return min(max(size, self._low), self._high)

    def survival(self, size: Fraction) -> arb:
        return ball((self._high - self._clipped(size)) / (self._high - self._low))

    def excess(self, size: Fraction) -> arb:
        inside = (self._high - self._clipped(size)) ** 2 / (2 * (self._high - self._low))
        return ball(inside + max(self._low - size, Fraction(0)))

    def moments(self, size: Fraction, count: int) -> list[arb]:
        low, top, width = ball(self._low), ball(self._clipped(size)), ball(self._high - self._low)
        return [(top**k - low**k) / (k * width) for k in range(1, count + 1)]

    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        return padded([ball((self._low <= size <= self._high) / (self._high - self._low))], count)

    def radius(self, size: Fraction) -> Fraction:
        return min(abs(size - kink) for kink in self.kinks)


class PhaseDensity(Density):
    """f(y) = α e^(Ty) t, for a general phase-type law inside a mixture or under forced quadrature."""

    def __init__(self, form: PhaseForm) -> None:
        self._initial, self._generator = form
        phases = len(self._initial)
        self.detail = float(1 / max(-row[k] for k, row in enumerate(self._generator)))
        self.reach = min(1, 2 / math.sqrt(phases))
        self.moment_cost = 500.0 + 3 * phases**3

    def _state(self, size: Fraction) -> tuple[Any, Any, Any]:
        """α e^(Ty), T and a column of ones."""
        generator = ball_matrix(self._generator)
        phases = ball_matrix([self._initial]) * (generator * ball(size)).exp()
        return phases, generator, ball_matrix([[1]] * len(self._initial))

    def survival(self, size: Fraction) -> arb:
        phases, _, ones = self._state(size)
        return (phases * ones)[0, 0]

    def excess(self, size: Fraction) -> arb:
        phases, generator, ones = self._state(size)
        return -(phases * generator.solve(ones, nonstop=True))[0, 0]

    def moments(self, size: Fraction, count: int) -> list[arb]:
        phases, generator, ones = self._state(size)
        inverse, y = generator.inv(nonstop=True), ball(size)
        # By parts, the row α ∫ xᵏ e^(Tx) (−T) dx is k times the row before, times (−T)⁻¹, less yᵏ α e^(Ty).
        row, moments = ball_matrix([self._initial]) - phases, []
        for k in range(1, count + 1):
            moments.append((row * ones)[0, 0])
            row = row * inverse * -k - phases * y**k
        return moments

    def series(self, size: Fraction, step: Fraction, count: int) -> list[arb]:
        phases, generator, ones = self._state(size)
        exits, terms = -generator * ones, []
        for k in range(1, count + 1):
            terms.append((phases * exits)[0, 0])
            phases = phases * generator * ball(step / k)
        return terms

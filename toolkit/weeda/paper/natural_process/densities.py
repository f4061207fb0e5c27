"""The density f of an order size. Only g₁ of (3.18) has a use for it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.numbers import Floats
from ...order_sizes.base import OrderSize
from ...order_sizes.continuous import Gamma, Lognormal, Lomax, Uniform, Weibull
from ...order_sizes.mixtures import Mixture
from ...order_sizes.phase_type import PhaseType

Density = Callable[[Floats], Floats]


def density_of(law: OrderSize) -> Density | None:
    """f for sizes y ≥ 0, which may be infinite at 0; None if the law is known by F̄ alone."""
    formula = _formula(law)
    if formula is None:
        return None

    def density(size: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(formula(size), dtype=float)
        # An overflowing factor times a vanishing exponential.
        return np.where(np.isnan(values), 0, values)

    return density


def is_unbounded(law: OrderSize) -> bool:
    density = density_of(law)
    return density is not None and bool(np.isinf(density(np.zeros(1))[0]))


def _formula(law: OrderSize) -> Density | None:
    match law:
        case Gamma():
            from scipy.special import gammaln, xlogy

            shape, scale = law.shape, law.scale
            return lambda y: np.exp(xlogy(shape - 1, y / scale) - y / scale - gammaln(shape)) / scale
        case Weibull():
            return lambda y: law.shape / law.scale * (y / law.scale) ** (law.shape - 1) * law.survival(y)
        case Lomax():
            return lambda y: law.shape / (law.scale + y) * law.survival(y)
        case Lognormal():
            height = law.sigma * np.sqrt(2 * np.pi)
            return lambda y: np.exp(-((np.log(y / law.median) / law.sigma) ** 2) / 2) / (height * y)
        case Uniform():
            return lambda y: ((law.low <= y) & (y < law.high)) / (law.high - law.low)
        case PhaseType():
            return lambda y: law._evolve(y, law._exit)
        case Mixture():
            parts = [
                (weight, density_of(part))
                for weight, part in zip(law.weights, law.laws, strict=True)
                if weight
            ]
            known = [(weight, density) for weight, density in parts if density]
            if len(known) < len(parts):
                return None
            return lambda y: np.sum([weight * density(y) for weight, density in known], axis=0)
    return getattr(getattr(law, "_source", None), "pdf", None)

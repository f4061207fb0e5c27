"""A computed number with its error. The type says whether that error is proved or only estimated."""

from __future__ import annotations

import math
from dataclasses import dataclass

from flint import arb

from .balls import magnitude, working_precision
from .numbers import PreciseNumber


@dataclass(frozen=True)
class Answer:
    value: PreciseNumber
    #: Absolute, and on the high side.
    error: PreciseNumber

    @property
    def least_size(self) -> float:
        """log₁₀ of the least absolute value within the error: −∞ if the value may be 0."""
        with working_precision(64):
            size = abs(arb(self.value)) - arb(self.error)
        return magnitude(size) if size > 0 else -math.inf

    @property
    def may_be_zero(self) -> bool:
        return self.least_size == -math.inf


class ProvedAnswer(Answer):
    """The true value is within ``error``: nothing was discretised, and ball arithmetic bounded all rounding."""


@dataclass(frozen=True)
class EstimatedAnswer(Answer):
    """The error comes from comparing two meshes, and nothing guarantees it."""

    #: log₁₀ of how far the two were apart.
    disagreement: float

"""Numbers that know how wrong they may be, and how large the terms were that made them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

#: A residual below this share of its terms passes, whatever the error estimates say. Larger, and slips in small
#: terms go unseen; smaller, and rounding that no estimate counts fails a true equation.
FLOOR = 1e-8


@dataclass(frozen=True)
class Amount:
    """A number or an array. ``size`` is the sum of its terms' magnitudes: the scale on which a residual is small."""

    value: Any
    error: Any
    size: Any
    # An array on the left must hand the operation over, not loop over this object.
    __array_ufunc__ = None

    @classmethod
    def of(cls, value: Any, error: Any = 0.0) -> Amount:
        return value if isinstance(value, Amount) else cls(value, error + 0 * np.abs(value), np.abs(value))

    def __add__(self, other: Any) -> Amount:
        other = Amount.of(other)
        return Amount(self.value + other.value, self.error + other.error, self.size + other.size)

    __radd__ = __add__

    def __mul__(self, other: Any) -> Amount:
        other = Amount.of(other)
        error = self.error * np.abs(other.value) + np.abs(self.value) * other.error
        return Amount(self.value * other.value, error, self.size * other.size)

    __rmul__ = __mul__

    def __sub__(self, other: Any) -> Amount:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Amount:
        return -1 * self + other

    def map(self, linear: Any) -> Amount:
        """Apply a function that selects entries, or adds them up with positive weights."""
        return Amount(linear(self.value), linear(self.error), linear(self.size))

    def where(self, condition: Any, other: Any) -> Amount:
        """This amount where the condition holds, and the other elsewhere."""
        pairs = zip(vars(self).values(), vars(Amount.of(other)).values(), strict=True)
        return Amount(*(np.where(condition, *pair) for pair in pairs))

    def least(self, other: Amount) -> Amount:
        return self.where(self.value < other.value, other)

    def beyond_doubt(self) -> Any:
        """The value, or 0 where errors of computation could explain it."""
        return self.value * (np.abs(self.value) > self.error + FLOOR * self.size)

    def above_zero(self) -> Amount:
        """The residual of the claim that this amount is at most 0."""
        return Amount(np.maximum(self.value, 0), self.error, self.size)

    def against(self, size: Any) -> Amount:
        """The same, on a scale of at least ``size``: for equations whose terms all vanish."""
        return Amount(self.value, self.error, np.maximum(self.size, size))

"""SciPy's laws on the whole numbers, as atoms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..exact_numbers import Floats
from ..limits import MAX_ATOMS, MAX_STORE_IN_MEAN_ORDERS
from ..pickling import pickled_by_name
from .atomic import Atoms

_NEGLIGIBLE = 1e-20


@pickled_by_name
class Counted(Atoms):
    """The sizes around the mean that hold all the probability, or as many as the limits allow.

    A heavier tail becomes one far atom that keeps the mean. Beyond the store, nothing else about it matters.
    """

    _variance = math.nan

    def __init__(self, law: Any, mean: float, name: str) -> None:
        self._name = name
        low, high = map(float, law.support())
        pmf = _by_steps(law)
        centre, reach = round(mean - low), 16
        while True:
            steps = np.arange(max(centre - reach, 0), min(centre + reach, high - low + 0.5))
            shares = pmf(steps)
            whole = shares[np.abs(steps - centre) > reach // 2].sum() < _NEGLIGIBLE and shares.sum() > 0.999
            if whole or steps.size > MAX_ATOMS // 2 or reach > 2 * MAX_STORE_IN_MEAN_ORDERS * mean:
                break
            reach *= 2
        if steps[0] and shares[0] > _NEGLIGIBLE:
            raise InputError(
                f"order_size: {name} spreads over more than {steps.size:,} sizes; "
                "count in a larger unit, or use a continuous law"
            )
        sizes, tail = low + steps, 1 - shares.sum()
        if not whole and mean - sizes @ shares > 1e-14 * mean:
            self._exact_up_to = float(sizes[-1])
            self._variance = float(law.var() if hasattr(law, "var") else law.variance())
            tail = max(tail, 1e-30)
            far = max((mean - sizes @ shares) / tail, sizes[-1] + 1)
            sizes, shares = np.append(sizes, far), np.append(shares, tail)
        self._set_atoms(sizes[shares > 1e-40], shares[shares > 1e-40] / shares.sum())

    @property
    def _lost_square(self) -> float:
        """What the one far atom lacks of the tail's second moment."""
        if self._exact_up_to == math.inf:
            return 0.0
        stated = self._variance + self.mean**2
        return max(stated - super().second_moment, 0) if stated >= 0 else math.inf

    @property
    def second_moment(self) -> float:
        return super().second_moment + self._lost_square

    def squared_excess(self, stock: Any) -> Floats:
        return super().squared_excess(stock) + self._lost_square

    def __repr__(self) -> str:
        return f"{self._name} (mean {self.mean:.6g})"


def _by_steps(law: Any) -> Callable[[Floats], Floats]:
    """The probability of so many steps above the least size. A decimal shift would not subtract exactly."""
    if not hasattr(law, "dist"):
        return lambda steps: np.asarray(law.pmf(law.support()[0] + steps))
    shapes, named = (
        law.args[: law.dist.numargs],
        {key: value for key, value in law.kwds.items() if key != "loc"},
    )
    least = law.dist.support(*shapes, **named)[0]
    return lambda steps: np.asarray(law.dist.pmf(least + steps, *shapes, **named))

"""What a run adds up to, in batches of whole cycles, which are independent.

An order is charged its expected shortage E(Y − s)⁺ and not the one drawn. The mean is the same, but the
charge is at most E Y, so it has a variance even when Y has none.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..model.layout import Layout
from ..model.numbers import Floats
from ..model.problem import Problem
from .plant import STAYS, Legs
from .renewals import renewals

_MOST_BATCHES = 1_000
_SUMS = ("orders", "stock_time", "bought", "short", "switches", "switching_cost")


class Tally:
    """A batch ends at the first return to ``hub`` after each thousandth of the orders."""

    def __init__(self, problem: Problem, layout: Layout, hub: int, orders: int) -> None:
        self._problem, self._layout, self._hub = problem, layout, hub
        self._stride = -(-orders // _MOST_BATCHES)
        self._charges = layout.charges(np.array(problem.switching_cost, dtype=float))
        self._switches = np.sum([before != after for before, after in pairwise(layout.hops)], axis=0)
        self._sums = np.zeros((len(_SUMS) + len(problem.rates), _MOST_BATCHES + 1))
        self._orders = self._batch = self._last_mark = 0

    def add(self, legs: Legs) -> None:
        ordered, event = ~legs.at_top, legs.cell != STAYS
        orders = self._orders + np.cumsum(ordered)
        returns = np.flatnonzero(renewals(self._layout, legs) == self._hub)
        marks = np.append(self._last_mark, orders[returns] // self._stride)
        closes = np.zeros(ordered.size, dtype=np.intp)
        closes[returns[np.diff(marks) > 0]] = 1
        batch = self._batch + np.cumsum(closes) - closes
        self._orders, self._batch, self._last_mark = orders[-1], batch[-1] + closes[-1], marks[-1]

        risen = legs.start + np.array(self._problem.rates)[legs.rate] * legs.duration
        bought = np.zeros(ordered.size)
        bought[ordered] = self._problem.order_size.excess(np.maximum(risen[ordered], 0))
        terms = (
            ordered,
            (legs.start + risen) / 2 * legs.duration,
            bought,
            event & (legs.cell < self._layout.zero),
            event * self._switches[legs.rate, legs.cell],
            event * self._charges[legs.rate, legs.cell],
        )
        for row, term in zip(self._sums, terms, strict=False):
            row += np.bincount(batch, term, row.size)
        times = self._sums[len(_SUMS) :]
        times += np.bincount(legs.rate * times.shape[1] + batch, legs.duration, times.size).reshape(
            times.shape
        )

    def batches(self) -> tuple[dict[str, Floats], Floats]:
        """The sums by name, and the time at each rate. The unfinished last batch joins the one before."""
        sums = self._sums[:, : max(self._batch, 1)].copy()
        if self._batch:
            sums[:, -1] += self._sums[:, self._batch]
        return dict(zip(_SUMS, sums, strict=False)), sums[len(_SUMS) :]

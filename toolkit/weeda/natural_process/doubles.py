"""The natural process in double precision, on flat arrays of checked arguments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from ..errors import WeedaWarning
from ..model.numbers import Floats, Indices
from ..model.problem import Problem
from .exit_laws import has_corners, resolve_exit_probability, resolve_undershoot
from .resolution import Resolved
from .time_and_cost import resolve_cost_and_time

_DEPTHS_AT_ONCE = 256
_WARN_ABOVE = 1e-9


def warn_if_rough(doubt: float, stacklevel: int) -> None:
    if doubt > _WARN_ABOVE:
        warnings.warn(
            f"the mesh cannot resolve this law in full, and the relative error may reach {doubt:.0e}; "
            "error_of gives it point by point, and fewer or rounder sizes would help",
            WeedaWarning,
            stacklevel=stacklevel + 1,
        )


def _groups(keys: Floats) -> Iterator[tuple[float, Indices]]:
    order = np.argsort(keys, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if keys.size else ():
        yield float(keys[members[0]]), members


class DoubleEngine:
    """Each method returns values, or with ``errors`` their estimated errors. Recent solutions are kept."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._totals: Callable[..., Resolved] = lru_cache(256)(partial(resolve_cost_and_time, problem))
        self._exits: Callable[..., Resolved] = lru_cache(64)(partial(resolve_exit_probability, problem))
        self._undershoots: Callable[..., Resolved] = lru_cache(64)(partial(resolve_undershoot, problem))
        self._depths_at_once = 1 if has_corners(problem) else _DEPTHS_AT_ONCE

    def constants(self, value: int, count: int) -> Floats:
        return np.full(count, float(value))

    @staticmethod
    def _read(
        function: Resolved,
        stock: Floats,
        column: Indices | int,
        below_top: Floats | None,
        errors: bool,
        relative: bool = True,
    ) -> Floats:
        if errors:
            return function.error(stock, column)
        warn_if_rough(function.doubt(stock, column, relative), 5)
        return np.maximum(function.at(stock, column, below_top), 0)

    def _reach(self, needed: Floats) -> float:
        """Without production there is no top, so one solution serves every stock below its reach."""
        return max(float(self._problem.max_stock), float(needed.max()))

    def total(self, column: int, rate: int, stock: Floats, errors: bool) -> Floats:
        top = self._reach(stock)
        return self._read(self._totals(rate, top), stock, column, top - stock if rate else None, errors)

    def exit_probability(
        self, rate: int, stock: Floats, lower: Floats, upper: Floats, errors: bool
    ) -> Floats:
        values = np.empty(stock.size)
        for height, members in _groups(upper - lower):
            values[members] = self._read(self._exits(rate, height), (stock - lower)[members], 0, None, errors)
        return np.minimum(values, 1)

    def undershoot(
        self, density: bool, rate: int, u: Floats, stock: Floats, lower: Floats, upper: Floats, errors: bool
    ) -> Floats:
        values, start, depth = np.empty(stock.size), stock - lower, lower - u
        heights = upper - lower if rate else np.full(stock.size, self._reach(start))
        for height, members in _groups(heights):
            depths, columns = np.unique(depth[members], return_inverse=True)
            for batch, chosen in _groups((columns // self._depths_at_once).astype(float)):
                first, places = int(batch) * self._depths_at_once, members[chosen]
                some = tuple(depths[first : first + self._depths_at_once].tolist())
                function = self._undershoots(rate, height, some, density)
                below_top = upper[places] - stock[places] if rate else None
                values[places] = self._read(
                    function, start[places], columns[chosen] - first, below_top, errors, False
                )
        return values if density else np.minimum(values, 1)

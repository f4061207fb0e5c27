"""The evaluator for laws with a density, and for a few atoms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...model.layout import Layout
from ...model.numbers import Floats
from ...model.tariff import Quantity
from ..piecewise.evaluator import PiecewiseEvaluator
from ..piecewise.grid import Grid
from ..piecewise.system import Costs
from ..protocol import Account, Accuracy
from .meshing import panel_budget
from .refinement import refined_values
from .values import PanelValues

_LEVELS_AT_ONCE = 8
_FEWEST_BANDS = 900


class PanelEvaluator(PiecewiseEvaluator):
    drafts = 1

    @property
    def most_bands(self) -> int:
        return max(_FEWEST_BANDS, panel_budget(self.demand) * 2 // 3)

    def _refined(
        self,
        layout: Layout,
        costs: Callable[[Grid], Costs],
        tolerance: float,
        cheapest: bool = False,
        **options: Any,
    ) -> PanelValues:
        def solve(grid: Grid) -> PanelValues:
            return PanelValues(grid, costs(grid), self.tariff.floor, cheapest)

        return refined_values(self.demand, self.speeds, layout, solve, tolerance, **options)

    def values(self, layout: Layout, accuracy: Accuracy) -> PanelValues:
        # A fee makes even the optimum's values jump where the stock runs out.
        fee = any(term.quantity is Quantity.SHORT_ORDERS for term in self.cost_terms)
        return self._refined(
            layout,
            self.costs,
            accuracy.tolerance,
            accuracy.iterating,
            more_levels=self.kinks(),
            draft=accuracy.draft > 0,
            jumps=fee or not accuracy.iterating,
        )

    def averages(
        self, layout: Layout, accounts: Sequence[Account], tolerance: float
    ) -> tuple[Floats, Floats]:
        terms = [self.above_floor(account.terms) for account in accounts]
        nothing = np.zeros(layout.action.shape)
        charges = np.stack([nothing if each.charges is None else each.charges for each in accounts], axis=2)

        def costs(grid: Grid) -> Costs:
            return Costs(
                np.stack([grid.priced(own) for own in terms], axis=2), charges, grid.priced(self.clock_terms)
            )

        values = self._refined(
            layout,
            costs,
            tolerance,
            scales=np.array([account.scale for account in accounts]),
            more_levels=self.kinks([term for own in terms for term in own]),
        )
        return values.averages, values.errors

    def shares(self, layout: Layout, heights: Floats, tolerance: float) -> tuple[Floats, float]:
        """A probability is the average of an indicator, taken as a cost."""
        at_once = max(1, min(_LEVELS_AT_ONCE, 400 // self.speeds.size**2))
        parts = [
            self._shares(layout, heights[start : start + at_once], tolerance)
            for start in range(0, heights.size, at_once)
        ]
        return np.concatenate([part for part, _ in parts], axis=1), max(error for _, error in parts)

    def _shares(self, layout: Layout, heights: Floats, tolerance: float) -> tuple[Floats, float]:
        count = self.speeds.size
        columns = (count + 1) * heights.size

        def costs(grid: Grid) -> Costs:
            nodes, points = (
                np.arange(grid.mesh.size)[:, None],
                grid.mesh.nearest_edge(heights) * grid.mesh.stride,
            )
            running = np.zeros((grid.mesh.size, count, count + 1, heights.size))
            running[:, np.arange(count), np.arange(count)] = (nodes <= points)[:, None]
            running[:, 0, count] = nodes == points
            charges = np.zeros((*layout.action.shape, columns))
            return Costs(running.reshape(-1, count, columns), charges, grid.priced(self.clock_terms))

        values = self._refined(layout, costs, tolerance, scales=np.ones(columns), more_levels=heights)
        return values.averages.reshape(count + 1, -1), float(values.errors.max())

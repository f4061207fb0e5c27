"""A problem in doubles, ready to evaluate any number of strategies."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import InputError
from ..evaluators.panels.accuracy import CheckedValues, refined_values
from ..evaluators.panels.demand import Demand
from ..evaluators.panels.values import Grid
from ..model.layout import Layout
from ..model.numbers import Flags, Floats, Indices
from ..model.problem import Problem

DEFAULT_TOLERANCE = 1e-12


class Plant:
    """A ``layout`` sets the range of stock levels: it may tell shortages apart by their depth."""

    def __init__(self, problem: Problem, layout: Layout | None = None) -> None:
        self.problem = problem
        self.speeds = np.array(problem.rates, dtype=float)
        self.production = np.array(problem.production_cost, dtype=float)
        self.switching = np.array(problem.switching_cost, dtype=float)
        self.max_stock = float(layout.levels[-1] if layout else problem.max_stock)
        depth = -float(layout.levels[0]) if layout else 0
        self.demand = Demand(problem.order_size, float(problem.arrival_rate), self.max_stock, depth)
        #: The scale on which the values vary.
        self.length = min(self.demand.mean, self.max_stock)

    def running_cost(self, grid: Grid) -> Floats:
        """c_s·s + c_p(i) + λ c_r E(Y − s)⁺, as [node, rate, 1]."""
        problem = self.problem
        common = (
            problem.holding_cost * grid.mesh.stock + grid.demand.rate * problem.purchase_cost * grid.excess
        )
        return (common[:, None] + self.production)[..., None]

    def values(
        self,
        layout: Layout,
        tolerance: float = DEFAULT_TOLERANCE,
        *,
        draft: bool = False,
        iterating: bool = False,
    ) -> CheckedValues:
        """While ``iterating``, the values steer out of all traps but the cheapest, and jumps are not expected."""
        charges = layout.charges(self.switching)[..., None]
        return refined_values(
            self.demand,
            self.speeds,
            layout,
            lambda grid: CheckedValues(grid, self.running_cost(grid), charges, iterating),
            tolerance,
            draft=draft,
            jumps=not iterating,
        )

    def evaluation(self, layout: Layout, tolerance: float = DEFAULT_TOLERANCE) -> CheckedValues:
        """The values of a user's strategy, which must have one long-run cost."""
        values = self.values(layout, tolerance)
        require_one_ergodic_set(values)
        return values

    @cached_property
    def routes(self) -> tuple[Floats, Indices]:
        """The cheapest chain of switches between any two rates, as (3.4) allows: its cost and its first step."""
        cost = self.switching.copy()
        step = np.tile(np.arange(len(cost)), (len(cost), 1))
        for via in range(len(cost)):
            detour = cost[:, via, None] + cost[via]
            cheaper = detour < cost * (1 - 1e-14)
            cost, step = np.where(cheaper, detour, cost), np.where(cheaper, step[:, via, None], step)
        return cost, step

    @cached_property
    def free_both_ways(self) -> Flags:
        """The pairs of rates between which the plant can go to and fro at no cost."""
        cost, _ = self.routes
        return np.asarray(cost + cost.T == 0)


def require_one_ergodic_set(values: CheckedValues) -> None:
    if values.border.ergodic_sets > 1:
        raise InputError(
            f"strategy: it has {values.border.ergodic_sets} ergodic sets, so its cost depends on where the plant "
            "starts; add a rule that leads out of one, such as the same switch after a shortage for every rate"
        )

"""A problem in doubles, ready to evaluate any number of strategies."""

from __future__ import annotations

import dataclasses
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..evaluators.choice import Evaluators
from ..evaluators.protocol import Accuracy, DoubleEvaluator, DoubleValues
from ..exact_numbers import Flags, Floats, Indices
from ..model.layout import Layout
from ..model.levels import SAME_LEVEL
from ..model.problem import Problem, floor_of, layout_of, tariff_of
from ..model.strategy import Strategy
from ..model.tariff import Tariff

#: A detour must be cheaper than the direct switch by more than the rounding of its sum.
ROUTE_ROUNDING = 1e-14


class Plant:
    """Levels are heights above the tariff's floor."""

    def __init__(self, problem: Problem, tariff: Tariff, switching: Floats | None = None) -> None:
        self.problem, self.tariff, law = problem, tariff, problem.order_size
        self.speeds, self.top = np.array(tariff.rates, dtype=float), float(tariff.top)
        self.switching = np.array(problem.switching_cost, dtype=float) if switching is None else switching
        self.unlimited_backlog, self.has_atoms = tariff.catch_up is not None, bool(np.size(law.atoms[0]))
        # Orders of size 0 change nothing.
        positive = float(law.survival(np.zeros(1))[0])
        self.order_rate, self.mean_order = float(problem.arrival_rate) * positive, law.mean / positive
        #: The scale on which the values vary.
        self.length = min(self.mean_order, self.top)
        self.snap = SAME_LEVEL * self.top
        self._evaluators: dict[tuple[object, ...], Evaluators] = {}

    @classmethod
    def following(cls, problem: Problem, strategy: Strategy, lowest: float = 0) -> tuple[Plant, Layout]:
        """The plant and a strategy's table. With an unlimited backlog, the floor is below the stock ``lowest``."""
        floor = floor_of(problem, strategy, lowest)
        return cls.on_floor(problem, floor), layout_of(problem, strategy, floor)

    @classmethod
    def on_floor(cls, problem: Problem, floor: Fraction) -> Plant:
        return cls(problem, tariff_of(problem, None, floor))

    def tariff_for(self, layout: Layout) -> Tariff:
        """With an unlimited backlog, the costs depend on the rates with which the strategy catches up."""
        if not self.unlimited_backlog:
            return self.tariff
        return dataclasses.replace(self.tariff, catch_up=tuple(layout.final[:, 0].tolist()))

    def evaluator(self, layout: Layout) -> DoubleEvaluator:
        tariff, depth = self.tariff_for(layout), -float(layout.levels[0])
        if (tariff.catch_up, depth) not in self._evaluators:
            self._evaluators[tariff.catch_up, depth] = Evaluators(
                self.problem.order_size, tariff, self.switching, depth
            )
        return self._evaluators[tariff.catch_up, depth].choose(layout)

    def values(self, layout: Layout, accuracy: Accuracy | None = None) -> DoubleValues:
        return self.evaluator(layout).values(layout, accuracy or Accuracy())

    @cached_property
    def routes(self) -> tuple[Floats, Indices]:
        """The cheapest chain of switches between any two rates, as (3.4) allows: its cost and its first step."""
        cost = self.switching.copy()
        step = np.tile(np.arange(len(cost)), (len(cost), 1))
        for via in range(len(cost)):
            detour = cost[:, via, None] + cost[via]
            cheaper = detour < cost * (1 - ROUTE_ROUNDING)
            cost, step = np.where(cheaper, detour, cost), np.where(cheaper, step[:, via, None], step)
        return cost, step

    @cached_property
    def free_both_ways(self) -> Flags:
        """The pairs of rates between which the plant can go to and fro at no cost."""
        cost, _ = self.routes
        return np.asarray(cost + cost.T == 0)


def with_one_cost(values: DoubleValues) -> DoubleValues:
    """Guard the values of a user's strategy."""
    if values.ergodic_sets > 1:
        raise InputError(
            f"strategy: it has {values.ergodic_sets} ergodic sets, so its cost depends on where the plant "
            "starts; add a rule that leads out of one, such as the same switch after a shortage for every rate"
        )
    return values

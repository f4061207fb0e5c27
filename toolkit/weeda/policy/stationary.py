"""The stationary distribution of (rate, stock). A probability is the average of an indicator, taken as a cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..evaluators.panels.accuracy import CheckedValues, refined_values
from ..evaluators.panels.values import Grid
from ..model.layout import Layout
from ..model.numbers import Floats, Number
from ..model.problem import Problem, layout_of
from ..model.strategy import Strategy
from .plant import Plant

_LEVELS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class StationaryDistribution:
    """Where the plant is in the long run."""

    rates: tuple[Number, ...]
    stock: Floats
    #: ``cumulative[i, k]`` is the share of time at ``rates[i]`` with the stock at most ``stock[k]``.
    cumulative: Floats
    #: The share of time with the stock exactly ``stock[k]``. Only at rate 0 can it rest.
    resting: Floats
    #: The largest absolute error of these shares.
    error_estimate: float


def stationary_distribution(
    problem: Problem, strategy: Strategy, stock: Floats, tolerance: float
) -> StationaryDistribution:
    layout = layout_of(problem, strategy)
    plant = Plant(problem, layout)
    levels, place = np.unique(np.clip(stock, 0, plant.max_stock), return_inverse=True)
    count = len(plant.speeds)
    at_once = max(1, min(_LEVELS_AT_ONCE, 400 // count**2))
    parts = [
        _shares(plant, layout, levels[start : start + at_once], tolerance)
        for start in range(0, levels.size, at_once)
    ]
    shares = np.clip(np.concatenate([part for part, _ in parts], axis=1), 0, 1)[:, place] * (stock >= 0)
    resting = shares[-1] * (stock <= plant.max_stock)
    return StationaryDistribution(
        plant.problem.rates, stock, shares[:-1], resting, max(error for _, error in parts)
    )


def _shares(plant: Plant, layout: Layout, levels: Floats, tolerance: float) -> tuple[Floats, float]:
    """The cumulative shares by rate, and in a last row the resting ones."""
    count = len(plant.speeds)
    columns = (count + 1) * levels.size

    def solve(grid: Grid) -> CheckedValues:
        nodes, points = np.arange(grid.mesh.size)[:, None], grid.mesh.nearest_edge(levels) * grid.mesh.stride
        running = np.zeros((grid.mesh.size, count, count + 1, levels.size))
        running[:, np.arange(count), np.arange(count)] = (nodes <= points)[:, None]
        running[:, 0, count] = nodes == points
        return CheckedValues(
            grid, running.reshape(-1, count, columns), np.zeros((*layout.action.shape, columns))
        )

    values = refined_values(
        plant.demand, plant.speeds, layout, solve, tolerance, scales=np.ones(columns), more_levels=levels
    )
    return values.averages.reshape(count + 1, -1), float(values.error.max())

"""De Leve's iteration cycle, from any strategy to one that satisfies (4.7) and (4.8)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..model.layout import Layout
from .plant import Plant
from .step import Step
from .tables import layout_of_targets, same_layout

_DRAFT_TOLERANCE = 1e-7
#: Once no threshold moves more than this, relative to the scale, the next step needs full accuracy.
_NEARLY_THERE = 3e-4
_MOST_STEPS = 300
_PATIENCE = 6


def default_start(plant: Plant) -> Layout:
    """Run at the top rate from one level up to another, about an economic lot size higher."""
    problem, demand, top = plant.problem, plant.demand, len(plant.speeds) - 1
    lot = 2 * (plant.switching[0, top] + plant.switching[top, 0]) * demand.rate * demand.mean
    lot = math.sqrt(lot / problem.holding_cost) if problem.holding_cost else math.inf
    stop = min(plant.max_stock, 5 * demand.mean + lot)
    edges = np.unique([0, 0.6 * stop, stop, plant.max_stock])
    target = np.zeros((edges.size - 1, top + 1), dtype=np.intp)
    target[0], target[1, 1:] = top, top
    return layout_of_targets(plant, edges, target, top)


def iterate(
    plant: Plant, start: Layout, tolerance: float, progress: Callable[[str], None] | None = None
) -> Iterator[Step]:
    """The step from each strategy in turn. Far from the optimum the meshes are drafts."""
    layout, draft = start, True
    least_unmet, least_cost, idle_steps = math.inf, math.inf, 0
    for count in range(_MOST_STEPS):
        draft = draft and count < _MOST_STEPS - 40
        values = plant.values(layout, _DRAFT_TOLERANCE if draft else tolerance, draft=draft, cheapest=True)
        cost, truncation = float(values.averages[0]), plant.demand.rate * values.weighted.max()
        step = Step(plant, values, draft and truncation > tolerance * cost)
        yield step
        if progress:
            progress(
                f"iteration {count}, average cost {cost:.10g}, at most {min(step.unmet, cost):.1e} too high"
            )
        noise = truncation + plant.demand.rate * values.rounding.min()
        advancing = step.unmet < 0.8 * least_unmet or cost < least_cost - 10 * noise
        least_unmet, least_cost = min(least_unmet, step.unmet), min(least_cost, cost)
        idle_steps = 0 if advancing else idle_steps + 1
        settled = same_layout(plant, layout, step.following, 1e-13) or idle_steps > (
            2 if step.draft else _PATIENCE
        )
        if settled and not step.draft:
            return
        if draft and (settled or same_layout(plant, layout, step.following, _NEARLY_THERE)):
            draft, least_unmet, least_cost, idle_steps = False, math.inf, math.inf, 0
        layout = step.following

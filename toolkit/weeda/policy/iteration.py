"""De Leve's iteration cycle, from any strategy to one that satisfies (4.7) and (4.8)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from ..evaluators.panels.accuracy import CheckedValues
from ..evaluators.panels.meshing import panel_budget
from ..model.layout import Layout
from .plant import Plant
from .step import Step
from .tables import layout_of_targets, same_layout, tidied

_DRAFT_TOLERANCE = 1e-7
#: Once no threshold moves more than this, relative to the scale, the next step needs full accuracy.
_NEARLY_THERE = 3e-4
_SLIVER = 1e-5
_MOST_STEPS = 300
_PATIENCE = 25
#: More are allowed where the kernel is sparse enough to afford a panel or two for each.
_MOST_BANDS = 900
_MANY_RATES = 8


def default_start(plant: Plant) -> Layout:
    """Run at the top rate from one level up to another, about an economic lot size higher.

    A store much larger than that mostly stays empty, and the optimum for a smaller one is a cheap, close start.
    """
    problem, demand, top = plant.problem, plant.demand, len(plant.speeds) - 1
    lot = 2 * (plant.switching[0, top] + plant.switching[top, 0]) * demand.rate * demand.mean
    lot = math.sqrt(lot / problem.holding_cost) if problem.holding_cost else math.inf
    stop = min(plant.max_stock, 5 * demand.mean + lot)
    if plant.max_stock > 12 * stop:
        smaller = Plant(problem.replace(max_stock=float(f"{3 * stop:.2g}"), strategy=None))
        (last,) = deque(iterate(smaller, default_start(smaller), _DRAFT_TOLERANCE), maxlen=1)
        action = np.pad(last.layout.action, ((0, 0), (0, 2)), mode="edge")
        return Layout([*last.layout.levels, plant.max_stock], action)
    edges = np.unique([0, 0.6 * stop, stop, plant.max_stock])
    target = np.zeros((edges.size - 1, top + 1), dtype=np.intp)
    target[0], target[1, 1:] = top, top
    return layout_of_targets(plant, edges, target, top)


class _Gate:
    """Decides how many new stretches a rate may get in a step.

    Atoms repeat each jump of a poor strategy's values many times, and a full step would answer every repeat with
    a band of its own, to be dropped again later. So new stretches wait until the old thresholds have settled.
    Many rates do the same on a smaller scale.
    """

    def __init__(self) -> None:
        self._steps = self._waited = 0
        self._allowance = 2

    def step(self, plant: Plant, values: CheckedValues, draft: bool) -> Step:
        self._steps, self._waited = self._steps + 1, self._waited + 1
        if not plant.demand.sizes.size:
            return Step(
                plant, values, draft, 1 if self._steps <= 3 and len(plant.speeds) > _MANY_RATES else None
            )
        most = max(_MOST_BANDS, panel_budget(plant.demand) * 2 // 3)
        if self._steps > 3:
            closed = Step(plant, values, draft, 0)
            if self._waited < 7 and not same_layout(
                plant, closed.layout, closed.following, 10 * _NEARLY_THERE
            ):
                return closed
            self._allowance = min(4 * self._allowance, most)
        self._waited = 0
        room = max(most - len(values.grid.layout.bands), 0) // len(plant.speeds)
        return Step(plant, values, draft, min(self._allowance, room))


class _Headway:
    """Counts the steps since the cost, or what is unmet of the optimality conditions, last fell."""

    def __init__(self) -> None:
        self._cost = self._unmet = math.inf
        self._idle = 0

    def stalls_at(self, step: Step, noise: float) -> bool:
        falling = step.unmet < 0.9 * self._unmet or step.cost < self._cost - 10 * noise
        self._cost, self._unmet = min(self._cost, step.cost), min(self._unmet, step.unmet)
        self._idle = 0 if falling else self._idle + 1
        # States that the plant seldom visits may need many steps, which show in neither figure.
        return self._idle > (2 if step.unmet < 1e4 * noise else _PATIENCE)


def iterate(
    plant: Plant, start: Layout, tolerance: float, progress: Callable[[str], None] | None = None
) -> Iterator[Step]:
    """The step from each strategy in turn. Far from the optimum the meshes are drafts."""
    layout, draft, headway, gate = start, True, _Headway(), _Gate()
    for count in range(_MOST_STEPS):
        # A draft has too few panels to tell many bands apart.
        draft = draft and count < _MOST_STEPS - 40 and len(layout.bands) < 30 + 2 * len(plant.speeds)
        values = plant.values(layout, _DRAFT_TOLERANCE if draft else tolerance, draft=draft, iterating=True)
        truncation = plant.demand.rate * values.weighted.max()
        rough = draft and bool(truncation > tolerance * values.averages[0])
        step = gate.step(plant, values, rough)
        yield step
        if progress:
            progress(f"iteration {count}, average cost {step.cost:.10g}, {len(layout.bands)} bands")
        if not (rough or step.unmet or step.allowance is not None):
            break
        noise = truncation + plant.demand.rate * values.rounding.max()
        settled = headway.stalls_at(step, noise) or same_layout(plant, layout, step.following, 1e-13)
        if settled and not rough:
            break
        if draft and (settled or same_layout(plant, layout, step.following, _NEARLY_THERE)):
            draft, headway = False, _Headway()
        layout = step.following
    # Free switches tie, and can leave slivers that change nothing. Whoever keeps the record judges that.
    free = np.count_nonzero(plant.free_both_ways) > len(plant.speeds)
    if count and free and np.diff(layout.levels).min() < _SLIVER * plant.length:
        layout = tidied(plant, np.array(layout.levels), layout.action, _SLIVER)
        yield Step(plant, plant.values(layout, tolerance, iterating=True))

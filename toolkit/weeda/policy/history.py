"""The record of an iteration: the strategies that it passed, and the best of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from ..model.layout import Layout
from ..model.numbers import Floats, Indices
from ..model.problem import Problem
from ..model.strategy import Strategy
from ..threads import one_thread
from .improvement import Improvement
from .plant import Plant, with_one_cost
from .tables import compressed, layout_of_targets, written_out

#: A step whose cheap error bound is within this share of its cost is not evaluated again for the record.
_ACCURATE = 1e-10
#: Of two strategies that cost the same, the one with fewer levels wins if it leaves at most this share unmet.
_HARMLESS = 1e-9


@dataclass(frozen=True)
class Iteration:
    """One turn of the iteration."""

    #: r(z(n)), and an estimate of its error.
    average_cost: Any
    error_estimate: Any
    #: z(n).
    strategy: Strategy
    #: z₁(n): z(n) after the improvement step, before cutting.
    improved: Strategy


class _Visit(NamedTuple):
    layout: Layout
    improved: tuple[Floats, Indices, int]
    cost: float
    #: None if the cost is only a draft's.
    error: float | None
    rules: Strategy | None
    floor: Fraction = Fraction(0)


@dataclass(frozen=True)
class History:
    """The steps as the solver left them. Rules, and full accuracy for the early costs, are worked out on demand."""

    problem: Problem
    visits: tuple[_Visit, ...]
    #: Further turns at high precision. The first is that of the last visit.
    polished: tuple[Iteration, ...] = ()

    def __len__(self) -> int:
        return len(self.visits) + len(self.polished[1:])

    @one_thread()
    def iterations(self) -> tuple[Iteration, ...]:
        plants = {
            floor: Plant.on_floor(self.problem, floor) for floor in {visit.floor for visit in self.visits}
        }
        record = []
        for layout, improved, cost, error, rules, floor in self.visits[: -1 if self.polished else None]:
            plant = plants[floor]
            if error is None:
                values = plant.values(layout)
                cost, error = values.cost, values.error
            better = written_out(plant, layout_of_targets(plant, *improved))
            record.append(Iteration(cost, error, rules or written_out(plant, layout), better))
        return _never_rising([*record, *self.polished])


def followed(steps: Iterable[Improvement], start: Strategy | None) -> tuple[History, Improvement, Strategy]:
    """Run the iteration to its end: its record, and its best step and strategy. ``start`` is the user's, if any."""
    visits: list[_Visit] = []
    best, kept = None, 0
    for step in steps:
        given = None if visits else start
        values = with_one_cost(step.values) if given else step.values
        # With traps, the values only serve to steer out of them.
        accurate = not step.rough and not values.traps
        if accurate and (best is None or _better(step, best)):
            best, kept = step, len(visits)
        # A sketch solves a simpler problem. That is a way to find a start, and no step of this one.
        if values.ergodic_sets == 1 and not (values.sketch and visits):
            accurate = accurate and values.error_bound < _ACCURATE * values.cost
            visits.append(_visit(step, values.error_bound if accurate else None, given))
    if best is None:
        best, kept = Improvement(step.plant, step.plant.values(values.layout)), len(visits)
    final = start if start and not kept else written_out(best.plant, best.values.layout, best.smooth_levels())
    return History(best.plant.problem, (*visits[:kept], _visit(best, best.values.error, final))), best, final


def _better(step: Improvement, best: Improvement) -> bool:
    new, old = step.values, best.values
    if abs(new.cost - old.cost) > new.error_bound + old.error_bound:
        return new.cost < old.cost
    simpler = len(new.layout.levels) < len(old.layout.levels)
    return step.unmet <= max(best.unmet, _HARMLESS * old.cost * simpler)


def _visit(step: Improvement, error: float | None, rules: Strategy | None) -> _Visit:
    improved = *compressed(step.edges, step.target), step.restart
    return _Visit(step.values.layout, improved, step.values.cost, error, rules, step.plant.tariff.floor)


def _never_rising(record: list[Iteration]) -> tuple[Iteration, ...]:
    """The record without any rise in cost.

    A rise within the errors is no rise, and the earlier cost takes the later one's value. A larger one comes from
    a step misjudged on a draft mesh, and that strategy is left out.
    """
    kept = record[:1]
    for entry in record[1:]:
        slack = entry.error_estimate + kept[-1].error_estimate
        if entry.average_cost <= kept[-1].average_cost + slack or entry is record[-1]:
            kept.append(entry)
    for later in range(len(kept) - 1, 0, -1):
        earlier, cost = kept[later - 1], kept[later].average_cost
        if cost > earlier.average_cost:
            error = earlier.error_estimate + (cost - earlier.average_cost)
            kept[later - 1] = dataclasses.replace(earlier, average_cost=cost, error_estimate=error)
    return tuple(kept)

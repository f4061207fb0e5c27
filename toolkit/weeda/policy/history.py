"""The record of an iteration: the strategies that it passed, and the best of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..model.layout import Layout
from ..model.numbers import Floats, Indices
from ..model.problem import Problem
from ..model.strategy import Strategy
from .plant import Plant, require_one_ergodic_set
from .step import Step
from .tables import layout_of_targets, written_out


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


@dataclass(frozen=True)
class History:
    """The steps as the solver left them. Rules, and full accuracy for the early costs, are worked out on demand."""

    problem: Problem
    visits: tuple[_Visit, ...]
    #: Further turns at high precision. The first is that of the last visit.
    polished: tuple[Iteration, ...] = ()

    def __len__(self) -> int:
        return len(self.visits) + len(self.polished[1:])

    def iterations(self) -> tuple[Iteration, ...]:
        plant, record = Plant(self.problem, self.visits[0].layout), []
        for layout, improved, cost, error, rules in self.visits[: -1 if self.polished else None]:
            if error is None:
                values = plant.values(layout)
                cost, error = max(float(values.averages[0]), 0.0), float(values.error[0])
            better = written_out(self.problem, layout_of_targets(plant, *improved))
            record.append(Iteration(cost, error, rules or written_out(self.problem, layout), better))
        return _never_rising([*record, *self.polished])


def followed(steps: Iterable[Step], start: Strategy | None) -> tuple[History, Step, Strategy]:
    """Run the iteration to its end: its record, and its best step and strategy. ``start`` is the user's, if any."""
    visits: list[_Visit] = []
    best, kept = None, 0
    for step in steps:
        given, border = None if visits else start, step.values.border
        if given:
            require_one_ergodic_set(step.values)
        if not step.draft and not border.traps and (best is None or _better(step, best)):
            best, kept = step, len(visits)
        if border.ergodic_sets == 1:
            # With traps, the values only serve to steer out of them.
            bound = None if step.draft or border.traps else float(step.values.error_bound[0])
            visits.append(
                _visit(step, bound if bound is not None and bound < 1e-11 * step.cost else None, given)
            )
    if best is None:
        best, kept = Step(step.plant, step.plant.values(step.layout)), len(visits)
    problem = best.plant.problem
    final = start if start and not kept else written_out(problem, best.layout, best.smooth_levels())
    return History(problem, (*visits[:kept], _visit(best, float(best.values.error[0]), final))), best, final


def _better(step: Step, best: Step) -> bool:
    if abs(step.cost - best.cost) > step.values.error_bound[0] + best.values.error_bound[0]:
        return step.cost < best.cost
    simpler = len(step.layout.levels) < len(best.layout.levels)
    return step.unmet <= max(best.unmet, 1e-9 * best.cost * simpler)


def _visit(step: Step, error: float | None, rules: Strategy | None) -> _Visit:
    return _Visit(step.layout, (step.edges, step.target, step.restart), step.cost, error, rules)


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

"""The record of an iteration: the strategies that it passed, and the best of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from functools import partial

from ..model.strategy import Strategy
from .plant import require_one_ergodic_set
from .results import Iteration
from .step import Step
from .tables import written_out


def followed(steps: Iterable[Step], start: Strategy | None) -> tuple[list[Iteration], Step]:
    """Run the iteration to its end. ``start`` is the user's first strategy, if there is one."""
    record: list[Iteration] = []
    best, kept = None, 0
    for step in steps:
        given = None if record else start
        if given:
            require_one_ergodic_set(step.values)
        if step.values.border.traps:
            # Such values only serve to steer out of the trap. They are not the strategy's own.
            if given:
                true = step.plant.values(step.layout)
                record.append(_entry(step, float(true.averages[0]), float(true.error[0]), given))
            last = step
            continue
        bound = float(step.values.error_bound[0])
        error = bound if bound < 1e-9 * step.cost else float(step.values.error[0])
        if not step.draft and (best is None or _better(step, best)):
            best, kept = step, len(record)
        record.append(_entry(step, step.cost, error, given))
        last = step
    if best is None:
        best, kept = Step(last.plant, last.plant.values(last.layout)), len(record)
    final = (
        start if start and not kept else written_out(best.plant.problem, best.layout, best.smooth_levels())
    )
    return never_rising([*record[:kept], _entry(best, best.cost, float(best.values.error[0]), final)]), best


def _better(step: Step, best: Step) -> bool:
    error = step.values.error_bound[0] + best.values.error_bound[0]
    if abs(step.cost - best.cost) > error:
        return step.cost < best.cost
    return step.unmet <= best.unmet


def _entry(step: Step, cost: float, error: float, strategy: Strategy | None) -> Iteration:
    rules = partial(written_out, step.plant.problem)
    return Iteration(cost, error, strategy or partial(rules, step.layout), partial(rules, step.improved))


def never_rising(record: list[Iteration]) -> list[Iteration]:
    """The record without any rise in cost.

    A rise within the errors is no rise, and the earlier cost takes the later, more accurate value. A larger one
    comes from a step misjudged on a draft mesh, and that strategy is left out.
    """
    kept = record[:1]
    for entry in record[1:]:
        slack = entry.error_estimate + kept[-1].error_estimate
        if entry.average_cost <= kept[-1].average_cost + slack or entry is record[-1]:
            kept.append(entry)
    for later in range(len(kept) - 1, 0, -1):
        earlier, rise = kept[later - 1], kept[later].average_cost - kept[later - 1].average_cost
        if rise > 0:
            kept[later - 1] = dataclasses.replace(
                earlier, average_cost=kept[later].average_cost, error_estimate=earlier.error_estimate + rise
            )
    return kept

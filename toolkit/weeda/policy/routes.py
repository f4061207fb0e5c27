"""The double-precision work behind ``evaluate`` and ``solve``: rules in, rules and numbers out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..model.problem import Problem, layout_of
from ..model.strategy import Strategy
from .history import History, followed
from .iteration import default_start, iterate
from .plant import Plant
from .step import Step

DEFAULT_TOLERANCE = 1e-12


class Assessment(NamedTuple):
    """r(z), an estimate of its error, and how far it can be above the least cost."""

    cost: float
    error: float
    gap: float


def cost_of(problem: Problem, strategy: Strategy, aim: float = DEFAULT_TOLERANCE) -> tuple[float, float]:
    """r(z) and an estimate of its error, without the gap, which is dearer."""
    layout = layout_of(problem, strategy)
    values = Plant(problem, layout).evaluation(layout, aim)
    return max(float(values.averages[0]), 0.0), float(values.error[0])


def assessed(problem: Problem, strategy: Strategy, aim: float = DEFAULT_TOLERANCE) -> Assessment:
    layout = layout_of(problem, strategy)
    plant = Plant(problem, layout)
    step = Step(plant, plant.evaluation(layout, aim))
    return Assessment(step.cost, float(step.values.error[0]), step.gap)


def optimised(
    problem: Problem,
    start: Strategy | None,
    aim: float = DEFAULT_TOLERANCE,
    progress: Callable[[str], None] | None = None,
) -> tuple[Strategy, Assessment, History]:
    """The optimum without regard to ``min_fill_rate``."""
    layout = None if start is None else layout_of(problem, start)
    plant = Plant(problem, layout)
    history, best, optimum = followed(iterate(plant, layout or default_start(plant), aim, progress), start)
    return optimum, Assessment(best.cost, float(best.values.error[0]), best.gap), history

"""The double-precision work behind ``evaluate`` and ``solve``: rules in, rules and numbers out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..evaluators.protocol import Accuracy
from ..model.problem import Problem
from ..model.strategy import Strategy
from ..threads import one_thread
from .controller import Controller
from .history import History, Recorder
from .improvement import Improvement
from .iteration import iterate
from .plant import Plant, with_one_cost
from .start import FIRST_DEPTH, default_start

DEFAULT_TOLERANCE = Accuracy().tolerance


class Assessment(NamedTuple):
    """r(z), an estimate of its error, and how far it can be above the least cost."""

    cost: float
    error: float
    gap: float


@one_thread()
def cost_of(problem: Problem, strategy: Strategy, aim: float = DEFAULT_TOLERANCE) -> tuple[float, float]:
    """r(z) and an estimate of its error, without the gap, which is dearer."""
    plant, layout = Plant.following(problem, strategy)
    values = with_one_cost(plant.values(layout, Accuracy(aim)))
    return values.cost, values.error


@one_thread()
def assessed(problem: Problem, strategy: Strategy, aim: float = DEFAULT_TOLERANCE) -> Assessment:
    plant, layout = Plant.following(problem, strategy)
    values = with_one_cost(plant.values(layout, Accuracy(aim)))
    return Assessment(values.cost, values.error, Improvement(plant, values).gap)


@one_thread()
def optimised(
    problem: Problem,
    start: Strategy | None,
    aim: float = DEFAULT_TOLERANCE,
    progress: Callable[[str], None] | None = None,
    near: bool = False,
) -> tuple[Strategy, Assessment, History]:
    """The optimum without regard to ``min_fill_rate``. ``near`` says that ``start`` is all but optimal."""
    first = default_start(problem) if start is None else start
    plant, layout = Plant.following(problem, first, -FIRST_DEPTH * problem.order_size.mean)
    recorder = Recorder(start)
    history, best, optimum = recorder.result(
        iterate(layout, Controller(plant, aim, progress, near), recorder.see), aim
    )
    return optimum, Assessment(best.values.cost, best.values.error, best.gap), history

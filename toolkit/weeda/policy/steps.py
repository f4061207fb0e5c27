"""The two steps of the method one at a time, for a reader who follows section 4."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from ..errors import InputError
from ..evaluators.protocol import Accuracy
from ..exact_numbers import count
from ..limits import MAX_DIGITS
from ..model.exactness import warn_of_rounded_input
from ..model.problem import Problem, checked, floor_of, layout_of, strategy_of
from ..model.strategy import Strategy
from ..threads import one_thread
from .improvement import Improvement
from .plant import Plant, with_one_cost
from .start import FIRST_DEPTH
from .tables import layout_of_targets, written_out


@one_thread()
def improve(
    problem: Problem, strategy: Iterable[Any] | None = None, *, digits: int | None = None
) -> Strategy:
    """z₁ of (4.1) and (4.5): in each state the best decision, given that ``strategy`` takes over after it.

    It only adds or redirects interventions. :func:`cut` removes them. ``digits`` holds for the new thresholds.
    """
    rules = strategy_of(checked(problem), strategy)
    digits = _checked_digits(problem, digits)
    plant = _plant(problem, rules)
    layout = layout_of(problem, rules, plant.tariff.floor)
    values = with_one_cost(plant.values(layout))
    z1 = Improvement(plant, plant.values(layout, Accuracy(iterating=True)) if values.traps else values)
    rough = written_out(plant, layout_of_targets(plant, z1.edges, z1.target, z1.restart))
    if digits is None:
        return rough
    from .precise import improved_precisely

    warn_of_rounded_input(digits, problem, rules)
    refined = improved_precisely(problem, layout, layout_of(problem, rough), plant.routes[1], digits)
    return refined.to_strategy(problem.rates, plant.tariff.floor)


@one_thread()
def cut(
    problem: Problem,
    strategy: Iterable[Any] | None = None,
    improved: Iterable[Any] | None = None,
    *,
    digits: int | None = None,
) -> Strategy:
    """The next strategy (4.6): z₁ without the interventions that it pays to postpone, by (4.2)–(4.10).

    ``strategy`` is z, and ``improved`` is z₁, by default ``improve(problem, strategy)``. ``digits`` holds
    for the new thresholds.

    >>> import weeda
    >>> plant = weeda.example()
    >>> weeda.evaluate(plant, weeda.cut(plant)).average_cost < weeda.evaluate(plant).average_cost
    True
    """
    from .stopping import fully_cut

    z = strategy_of(checked(problem), strategy)
    digits = _checked_digits(problem, digits)
    z1 = improve(problem, z, digits=digits) if improved is None else strategy_of(problem, improved)
    plant = _plant(problem, z, z1)
    old, new = (layout_of(problem, rules, plant.tariff.floor) for rules in (z, z1))
    with_one_cost(plant.values(old))
    rough = written_out(plant, fully_cut(plant, old, new))
    if digits is None:
        return rough
    from .precise import cut_precisely

    if improved is not None:
        warn_of_rounded_input(digits, problem, z)
    return cut_precisely(problem, old, new, layout_of(problem, rough), digits).to_strategy(
        problem.rates, plant.tariff.floor
    )


def _checked_digits(problem: Problem, digits: int | None) -> int | None:
    if digits is None:
        return None
    digits = count("digits", digits, 1, MAX_DIGITS)
    if problem.max_backlog == math.inf:
        raise InputError(
            "digits: with an unlimited backlog a single step looks only so far down, so its thresholds have no "
            "exact values; leave out digits, or use solve"
        )
    return digits


def _plant(problem: Problem, *strategies: Strategy) -> Plant:
    """With an unlimited backlog, a step may move thresholds down by ``FIRST_DEPTH`` orders."""
    lowest = min(floor_of(problem, rules) for rules in strategies) - FIRST_DEPTH * problem.order_size.mean
    return Plant.on_floor(problem, floor_of(problem, lowest=lowest))

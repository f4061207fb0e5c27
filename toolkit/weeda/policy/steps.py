"""The two steps of the method one at a time, for a reader who follows section 4."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..model.problem import Problem, checked, layout_of, strategy_of
from ..model.strategy import Strategy
from .plant import Plant
from .step import Step
from .tables import written_out


def improve(problem: Problem, strategy: Iterable[Any] | None = None) -> Strategy:
    """z₁ of (4.1) and (4.5): in each state the best decision, given that ``strategy`` takes over after it.

    It only adds or redirects interventions. :func:`cut` removes them.
    """
    rules = strategy_of(checked(problem), strategy)
    layout = layout_of(problem, rules)
    plant = Plant(problem, layout)
    values = plant.evaluation(layout)
    if values.border.traps:
        values = plant.values(layout, iterating=True)
    return written_out(problem, Step(plant, values).improved)


def cut(
    problem: Problem, strategy: Iterable[Any] | None = None, improved: Iterable[Any] | None = None
) -> Strategy:
    """The next strategy (4.6): z₁ without the interventions that it pays to postpone, by (4.2)–(4.10).

    ``strategy`` is z, and ``improved`` is z₁, by default ``improve(problem, strategy)``.

    >>> import weeda
    >>> plant = weeda.example()
    >>> weeda.evaluate(plant, weeda.cut(plant)).average_cost < weeda.evaluate(plant).average_cost
    True
    """
    from .stopping import fully_cut

    old = layout_of(checked(problem), strategy_of(problem, strategy))
    new = layout_of(
        problem, improve(problem, strategy) if improved is None else strategy_of(problem, improved)
    )
    plant = Plant(problem, min(old, new, key=lambda layout: layout.levels[0]))
    plant.evaluation(old)
    return written_out(problem, fully_cut(plant, old, new))

"""Policy iteration from the double-precision optimum on to any number of digits."""

from __future__ import annotations

import math
from fractions import Fraction

from ..model.layout import Layout
from ..model.problem import Problem, layout_of
from ..model.strategy import Strategy
from .anchors import find_anchors
from .balls import working_precision
from .bands import Plan, Values
from .evaluation import PreciseValues, certain_cost
from .gap import optimality_gap
from .newton import Newton, cannot_refine
from .numbers import bound_from_ball
from .refinement import Method, Progress, Refinement, checked_digits
from .thresholds import written

# Slopes by differences need this many, however few are asked for.
_LEAST_DIGITS = 16
_MOST_ITERATIONS = 24


def optimise_precisely(
    problem: Problem, optimum: Strategy, digits: int, *, method: str | None = None, progress: Progress = None
) -> list[PreciseValues]:
    """The iterates from ``optimum``, whose decisions are right and whose thresholds are right to a few digits.

    The last has thresholds rounded to ``digits`` correct digits, and an ``optimality_gap``.
    """
    digits = checked_digits(digits)
    working, chosen = max(digits, _LEAST_DIGITS), Method(problem, method)
    iterates: list[PreciseValues] = []

    def evaluate(layout: Layout, strategy: Strategy | None = None) -> tuple[Plan, Refinement[Values]]:
        plan = Plan(chosen, layout)
        solved = plan.refinement(working, progress)
        if iterates:
            iterates[-1].release()
        iterates.append(PreciseValues(chosen, strategy or layout.to_strategy(problem.rates), digits, solved))
        if progress is not None:
            progress(
                f"iterate {len(iterates)} at {digits} digits: average cost {float(iterates[-1].average_cost):.12g}"
            )
        return plan, solved

    plan, solved = evaluate(layout_of(problem, optimum), optimum)
    length = Fraction(2) ** math.floor(math.log2(min(chosen.law.mean, problem.max_stock)))
    cost = float(iterates[0].average_cost) / chosen.arrival_rate or 1.0
    anchors = find_anchors(plan, solved, length, cost)
    snapped = written(plan.layout, {}, anchors, working)
    if snapped is not None and snapped.levels != plan.layout.levels:
        plan, solved = evaluate(snapped)
    newton, seen = Newton(plan, anchors, working, length, cost), [plan.layout.levels]
    while True:
        places = newton.places(plan, solved)
        layout = written(plan.layout, places, anchors, working)
        if layout is None or len(seen) > _MOST_ITERATIONS:
            raise cannot_refine("the thresholds do not converge")
        # A root halfway between two decimals could send the iteration to and fro.
        if layout.levels in seen:
            break
        seen.append(layout.levels)
        plan, solved = evaluate(layout)
    newton.check_the_others(plan, solved)
    shorter = written(plan.layout, places, anchors, digits)
    if digits < working and shorter is not None and shorter.levels != plan.layout.levels:
        plan, solved = evaluate(shorter)
    error = certain_cost(problem, solved).rad()
    values = solved.solutions()[0]
    with working_precision(values.bits):
        iterates[-1].optimality_gap = bound_from_ball(optimality_gap(values) + error)
    solved.progress = None
    return iterates

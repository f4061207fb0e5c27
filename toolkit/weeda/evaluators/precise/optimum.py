"""Policy iteration from the double-precision optimum on to any number of digits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

from ...model.layout import Layout
from ...model.problem import Problem, layout_of
from ...model.strategy import Strategy
from .anchors import confirmed_anchors, find_anchors
from .balls import working_precision
from .bands import Plan
from .evaluation import PreciseValues, certain_cost
from .gap import optimality_gap
from .newton import Newton, cannot_refine
from .numbers import bound_from_ball
from .refinement import Method, Progress, checked_digits
from .thresholds import Anchor, Units, merged, written

# Slopes by differences need this many, however few are asked for.
_LEAST_DIGITS = 16
_MOST_ITERATIONS = 24
_MERGE_WITHIN = Fraction(1, 10**4)


class _Iteration:
    """The iterates so far, and the ``plan`` and ``solved`` values of the latest."""

    def __init__(self, method: Method, start: Strategy, digits: int, progress: Progress) -> None:
        self._method, self._digits, self._progress = method, digits, progress
        self.working_digits = max(digits, _LEAST_DIGITS)
        self.iterates: list[PreciseValues] = []
        self._evaluate(layout_of(method.problem, start), start)
        length = Fraction(2) ** math.floor(math.log2(min(method.law.mean, method.problem.max_stock)))
        self.units = Units(length, float(self.iterates[0].average_cost) / method.arrival_rate or 1.0)

    def _evaluate(self, layout: Layout, strategy: Strategy) -> None:
        self.plan = Plan(self._method, layout)
        self.solved = self.plan.refinement(self.working_digits, self._progress)
        for earlier in self.iterates[-1:]:
            earlier.release()
        self.iterates.append(PreciseValues(self._method, strategy, self._digits, self.solved))
        if self._progress is not None:
            cost = float(self.iterates[-1].average_cost)
            self._progress(f"iterate {len(self.iterates)} at {self._digits} digits: average cost {cost:.12g}")

    def _written(self, places: Mapping[int, Fraction], anchors: Mapping[int, Anchor], digits: int) -> Layout:
        layout = written(self.plan.layout, places, anchors, digits)
        if layout is None:
            raise cannot_refine("two thresholds change places")
        return layout

    def _adopt(self, layout: Layout) -> None:
        if layout.levels != self.plan.layout.levels:
            self._evaluate(layout, layout.to_strategy(self._method.problem.rates, Fraction(0)))

    def move(self, places: Mapping[int, Fraction], anchors: Mapping[int, Anchor], digits: int) -> None:
        self._adopt(self._written(places, anchors, digits))

    def merge_ties(self) -> None:
        """A free switch and its reverse share one threshold, a double root that doubles leave split in two."""
        fees = self._method.problem.switching_cost
        if any(row.count(0) > 1 for row in fees):
            self._adopt(merged(self.plan.layout, _MERGE_WITHIN * self.units.length))

    def converge(self, anchors: Mapping[int, Anchor]) -> dict[int, Fraction]:
        """Iterate until the rounded thresholds stay, and return the free ones unrounded."""
        digits = self.working_digits
        self.move({}, anchors, digits)
        newton, seen = Newton(self.plan, anchors, digits, self.units), []
        for _ in range(_MOST_ITERATIONS):
            seen.append(self.plan.layout.levels)
            places = newton.places(self.plan, self.solved)
            # A root halfway between two decimals could send the iteration to and fro.
            if self._written(places, anchors, digits).levels not in seen:
                self.move(places, anchors, digits)
            elif newton.is_complete(self.plan, self.solved):
                return places
        raise cannot_refine("the thresholds do not converge")


def optimise_precisely(
    problem: Problem, optimum: Strategy, digits: int, *, method: str | None = None, progress: Progress = None
) -> list[PreciseValues]:
    """The iterates from ``optimum``, whose decisions are right and whose thresholds are right to a few digits.

    The last has thresholds rounded to ``digits`` correct digits, and an ``optimality_gap``.
    """
    digits = checked_digits(digits)
    state = _Iteration(Method(problem, method), optimum, digits, progress)
    state.merge_ties()
    anchors = find_anchors(state.plan, state.solved, state.units)
    while True:
        places = state.converge(anchors)
        confirmed = confirmed_anchors(state.plan, state.solved, anchors, state.units, state.working_digits)
        if confirmed == anchors:
            break
        anchors = confirmed
    if digits < state.working_digits:
        state.move(places, anchors, digits)
    error = certain_cost(problem, state.solved).rad()
    if state.plan.method.name == "matrix":
        # Balls may be wide far from where the cost is settled, and that is no fault of the strategy.
        gap = state.solved.certain(optimality_gap, least=state.units.cost * state.plan.method.arrival_rate)
    else:
        values = state.solved.solutions()[0]
        with working_precision(values.bits):
            gap = optimality_gap(values)
    with working_precision(64):
        state.iterates[-1].optimality_gap = bound_from_ball(gap + error)
    state.solved.progress = None
    return state.iterates

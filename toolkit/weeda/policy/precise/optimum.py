"""Policy iteration from the double-precision optimum on to any number of digits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

from ...evaluators.choice import precise_evaluator
from ...evaluators.precise.numbers import PreciseNumber
from ...model.layout import Layout
from ...model.problem import Problem, floor_of, layout_of, tariff_of
from ...model.strategy import Strategy
from ..plant import Plant
from .anchors import confirmed_anchors, find_anchors
from .evaluation import PreciseValues, Progress
from .newton import Newton, cannot_refine
from .thresholds import Anchor, Units, merged, written

#: Slopes by differences need this many, however few are asked for.
_LEAST_DIGITS = 16
#: Each step doubles the digits, so seven reach a thousand. Many more mean that there is no root.
_MOST_ITERATIONS = 24
#: In the plant's own units: thresholds this close are one, split by the errors of double precision.
_SAME_LEVEL = Fraction(1, 10**12)
#: The same for a free switch and its reverse. They share a double root, of which doubles find half the digits.
_SAME_DOUBLE_ROOT = Fraction(1, 10**4)
#: Rounding the thresholds leaves a gap of up to a few hundred units in the last digit of the cost.
_GAP_DIGITS = 5


def shortfall_of_digits(cost: PreciseNumber, gap: PreciseNumber, digits: int) -> str | None:
    """What to warn of, if an optimum's gap is more than its rounded thresholds explain."""
    if not cost or gap.exact <= abs(cost.exact) * Fraction(10) ** (_GAP_DIGITS - digits):
        return None
    return (
        f"digits: the cost of this strategy has {digits} digits, but its optimality gap is {gap}: the optimum may have "
        "a band that double precision cannot see; trust it as the optimum no further than that"
    )


class _Polishing:
    """The iterates so far, and the ``solved`` values of the latest."""

    def __init__(self, problem: Problem, start: Strategy, digits: int, progress: Progress) -> None:
        self._problem, self._digits, self._progress = problem, digits, progress
        self.working_digits = max(digits, _LEAST_DIGITS)
        # An unlimited backlog keeps one floor throughout, so the lowest threshold needs room to move down.
        ends = [end for rule in start for end in (rule.stock.lower, rule.stock.upper) if end > -math.inf]
        self._floor = floor_of(problem, start, min(ends) - problem.order_size.mean / 100)
        self._evaluator = evaluator = precise_evaluator(problem, tariff_of(problem, start, self._floor))
        evaluator.progress = progress
        self.iterates: list[PreciseValues] = []
        self._evaluate(layout_of(problem, start, self._floor), start)
        length = Fraction(2) ** math.floor(math.log2(min(evaluator.law.mean, float(evaluator.tariff.top))))
        self.units = Units(length, float(self.iterates[0].average_cost) / evaluator.arrival_rate or 1.0)

    def _evaluate(self, layout: Layout, strategy: Strategy) -> None:
        self.solved = self._evaluator.values(layout, self.working_digits)
        for earlier in self.iterates[-1:]:
            earlier.release()
        self.iterates.append(PreciseValues(self._problem, strategy, self._digits, self.solved))
        if self._progress is not None:
            cost = float(self.iterates[-1].average_cost)
            self._progress(f"iterate {len(self.iterates)} at {self._digits} digits: average cost {cost:.12g}")

    def _written(self, places: Mapping[int, Fraction], anchors: Mapping[int, Anchor], digits: int) -> Layout:
        layout = written(self.solved.layout, places, anchors, digits, self._floor)
        if layout is None:
            raise cannot_refine("two thresholds change places")
        return layout

    def _adopt(self, layout: Layout) -> None:
        if layout.levels != self.solved.layout.levels:
            self._evaluate(layout, layout.to_strategy(self._problem.rates, self._floor))

    def move(self, places: Mapping[int, Fraction], anchors: Mapping[int, Anchor], digits: int) -> None:
        self._adopt(self._written(places, anchors, digits))

    def merge_ties(self) -> None:
        tariff = self._evaluator.tariff
        reversible = Plant(self._problem, tariff).free_both_ways.sum() > len(tariff.rates)
        within = (_SAME_DOUBLE_ROOT if reversible else _SAME_LEVEL) * self.units.length
        self._adopt(merged(self.solved.layout, within, {Fraction(0), *tariff.kinks, tariff.top}))

    def converge(self, anchors: Mapping[int, Anchor]) -> dict[int, Fraction]:
        """Iterate until the rounded thresholds stay, and return the free ones unrounded."""
        digits = self.working_digits
        self.move({}, anchors, digits)
        newton, seen = Newton(self.solved, anchors, self.units), []
        for _ in range(_MOST_ITERATIONS):
            seen.append(self.solved.layout.levels)
            places = newton.places(self.solved)
            # A root halfway between two decimals could send the iteration to and fro.
            if self._written(places, anchors, digits).levels not in seen:
                self.move(places, anchors, digits)
            elif newton.is_complete(self.solved):
                return places
        raise cannot_refine("the thresholds do not converge")

    def finish(self) -> None:
        tariff = self._evaluator.tariff
        if set(tariff.catch_up or ()) - {len(tariff.rates) - 1}:
            raise cannot_refine("a deep backlog is not served at the top rate")
        self.iterates[-1].optimality_gap = self.solved.optimality_gap()
        self._evaluator.progress = None


def optimise_precisely(
    problem: Problem, optimum: Strategy, digits: int, *, progress: Progress = None
) -> list[PreciseValues]:
    """The iterates from ``optimum``, whose decisions are right and whose thresholds are right to a few digits.

    The last has thresholds rounded to ``digits`` correct digits, and an ``optimality_gap``.
    """
    state = _Polishing(problem, optimum, digits, progress)
    state.merge_ties()
    anchors = find_anchors(state.solved, state.units)
    while True:
        places = state.converge(anchors)
        confirmed = confirmed_anchors(state.solved, anchors, state.units, state.working_digits)
        if confirmed == anchors:
            break
        anchors = confirmed
    if digits < state.working_digits:
        state.move(places, anchors, digits)
    state.finish()
    return state.iterates

"""One step of policy iteration close to the optimum, where it only moves thresholds.

The optimum minimises v in every state, so to first order one threshold does not affect another's condition.
The step is then Newton's with a diagonal matrix, and one more march gives all its slopes. Only a threshold
that is anchored to a moving one couples them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise

from ...errors import AccuracyError
from ...evaluators.precise.balls import bits_for, magnitude, solved_exactly
from ...evaluators.precise.evaluator import SettledValues
from ...evaluators.precise.optimality import Condition, conditions
from .thresholds import Anchor, Units, inner_levels, moved

#: A slope costs a march at twice its digits, and a step gains as many digits as its slope has. The first slopes
#: match what double precision knows of a threshold.
_FIRST_SLOPE_DIGITS = 9
#: With fewer, a slope is not told from 0.
_LEAST_SLOPE_DIGITS = 4
#: For a second look at a condition that seemed to be a tie.
_CLOSER_SLOPE_DIGITS = 20
#: In the plant's own units. A flatter condition is a tie, and leaves its threshold where it is.
_FLAT = 1e-5


def cannot_refine(reason: str) -> AccuracyError:
    return AccuracyError(
        f"digits: {reason}, so the optimum cannot be refined; solve without digits, "
        "and then evaluate that strategy with digits"
    )


def _stock(solved: SettledValues, condition: Condition) -> Fraction:
    return Fraction(solved.evaluator.tariff.floor + solved.layout.levels[condition.threshold])


def _residual(solved: SettledValues, condition: Condition, scale: float) -> Fraction:
    """Right to the digits asked for of ``scale``."""
    return solved.refinement.settled(condition.residual, solved.value_size, scale).value.exact


class Newton:
    """The conditions of the thresholds that are free to move, and their slopes."""

    def __init__(self, solved: SettledValues, anchors: Mapping[int, Anchor], units: Units) -> None:
        self._anchors, self._digits = anchors, solved.digits
        self._length, self._cost = units
        self._free = [index for index in inner_levels(solved) if index not in anchors]
        self._all = [condition for index in self._free for condition in conditions(solved.plan, index)]
        self._coupled = any(anchor.base in self._free for anchor in anchors.values())
        self._slopes: dict[Condition, dict[int, Fraction]] = {}
        self._chosen: list[Condition] = []
        self._slope_digits = 0.0

    def places(self, solved: SettledValues) -> dict[int, Fraction]:
        """Where the free thresholds go next."""
        if self._all and not self._slopes:
            self._measure(solved, _FIRST_SLOPE_DIGITS)
            self._choose(_FLAT)
        steps = self._steps(solved)
        # The digits that are right already. Better slopes pay only up to as many, and to those still missing.
        right = -max((magnitude(step) for step in steps), default=-math.inf) + math.log10(self._length)
        useful = min(right, self._digits + 3 - right)
        if useful > self._slope_digits + 2:
            self._measure(solved, math.ceil(useful))
            steps = self._steps(solved)
        self._slope_digits = min(self._slope_digits, right)
        places = {index: solved.layout.levels[index] for index in self._free}
        for condition, step in zip(self._chosen, steps, strict=True):
            places[condition.threshold] -= step
        return places

    def _measure(self, solved: SettledValues, digits: int) -> None:
        """The slopes to about so many digits, by differences."""
        levels = solved.layout.levels
        room = min(self._length, *(upper - lower for lower, upper in pairwise(levels)))
        # Differences must stay well within the narrowest span.
        digits = max(digits, math.ceil(math.log10(self._length / room)) + _LEAST_SLOPE_DIGITS)
        shift = self._length / 2 ** bits_for(digits)
        before = [solved.refinement.quickly(condition.residual, solved.value_size) for condition in self._all]
        self._slopes = {condition: {} for condition in self._all}
        for group in [[index] for index in self._free] if self._coupled else [self._free]:
            layout = moved(solved.layout, {index: levels[index] + shift for index in group}, self._anchors)
            if layout is None:
                raise cannot_refine("two thresholds are too close to tell apart")
            after = solved.nearby(layout, 2 * digits, (condition.residual for condition in self._all))
            for condition, old, new in zip(self._all, before, after, strict=True):
                index = group[0] if self._coupled else condition.threshold
                self._slopes[condition][index] = (new - old) / shift
        self._slope_digits = digits

    def _steepness(self, condition: Condition) -> float:
        return abs(float(self._slopes[condition][condition.threshold]))

    def _choose(self, flat: float) -> None:
        """The steepest condition of each threshold."""
        steepest = {condition.threshold: condition for condition in sorted(self._all, key=self._steepness)}
        flat *= self._cost / self._length
        self._chosen = [condition for condition in steepest.values() if self._steepness(condition) > flat]

    def _steps(self, solved: SettledValues) -> list[Fraction]:
        # A residual must be good enough for the threshold's own digits.
        residuals = [
            _residual(solved, each, self._steepness(each) * (abs(_stock(solved, each)) or self._length))
            for each in self._chosen
        ]
        slopes = [
            [self._slopes[row].get(each.threshold, Fraction(0)) for each in self._chosen]
            for row in self._chosen
        ]
        try:
            return solved_exactly(slopes, residuals) if slopes else []
        except ZeroDivisionError:
            raise cannot_refine("the conditions do not determine the thresholds") from None

    def _unmet(self, solved: SettledValues) -> list[Condition]:
        """The conditions not solved for that fail by more than rounded thresholds explain."""
        steepest = max([self._cost / self._length, *map(self._steepness, self._all)])
        unmet = []
        for condition in self._all:
            if condition not in self._chosen:
                scale = steepest * max(abs(_stock(solved, condition)), self._length)
                if magnitude(_residual(solved, condition, scale)) > math.log10(scale) + 2 - self._digits:
                    unmet.append(condition)
        return unmet

    def is_complete(self, solved: SettledValues) -> bool:
        """Whether all other conditions hold too. If one that looked like a tie does not, it is taken on."""
        unmet, before = self._unmet(solved), len(self._chosen)
        if not unmet:
            return True
        digits = min(self._digits, _CLOSER_SLOPE_DIGITS)
        self._measure(solved, digits)
        self._choose(10.0 ** (_LEAST_SLOPE_DIGITS - digits))
        if len(self._chosen) <= before:
            level = _stock(solved, unmet[0])
            raise cannot_refine(f"the conditions at the threshold {float(level):.10g} have no common root")
        return False

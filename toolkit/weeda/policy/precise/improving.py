"""The improvement step, (4.1) and (4.5), to any number of digits.

Double precision says roughly where the decisions change. Here they are taken again, on both sides of every jump
of v and between the rough thresholds. Where two neighbouring samples disagree, a separation point lies between.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from itertools import pairwise

import numpy as np
from flint import arb

from ...evaluators.choice import precise_evaluator
from ...evaluators.precise.balls import ball
from ...evaluators.precise.bands import BandSolution, cell_of
from ...evaluators.precise.evaluator import SettledValues
from ...evaluators.precise.numbers import rounded
from ...exact_numbers import Indices
from ...model.layout import Layout
from ...model.problem import Problem, tariff_of
from .thresholds import STEP_GUARD_DIGITS, Place, Row, cannot_step, jumps_near, tabulated

#: Regula falsi gains 40% more digits a step, so a thousand digits take about 25.
_MOST_STEPS = 80


def improved_precisely(
    problem: Problem, z: Layout, rough: Layout, first_step: Indices, digits: int
) -> Layout:
    """z₁, which is ``rough`` in doubles. The cheapest switches from i to j start with ``first_step[i, j]``."""
    values = precise_evaluator(problem, tariff_of(problem)).values(z, digits + STEP_GUARD_DIGITS)
    offers, rates = _Offers(values, first_step), np.arange(len(first_step))
    rows: list[Row] = [[] for _ in rates]
    samples = _samples(values, rough)
    for rate, row in enumerate(rows):
        row.append((samples[0], offers.best(rate, samples[0])))
        for low, high in pairwise(samples):
            before, after = row[-1][1], offers.best(rate, high)
            start = high
            if before != after and low[0] < high[0]:
                level = offers.separation(rate, before, after, low[0], high, digits)
                # As in the paper, the point itself belongs to the intervention.
                start = max(low, (level, int(before != rate)))
            row.append((min(start, (high[0], max(high[1], 0))), after))
    levels, target = tabulated(rows, values.layout.levels)
    # With free switches, two rates may each claim their separation point for a switch to the other.
    for cell in np.flatnonzero((np.take_along_axis(target, target, axis=0) != target).any(axis=0)):
        target[:, cell] = target[:, min(cell + 1, target.shape[1] - 1)]
    action = first_step[rates[:, None], target]
    action = np.where(Layout(levels, action).looping_cells(), target, action)
    action[0, 0] = action[0, 0] or rough.action[0, 0]
    return Layout(levels, action)


def _samples(values: SettledValues, rough: Layout) -> list[Place]:
    """All three sides of each place where v may jump, and a stock between any two rough thresholds."""
    own = [level for level in values.layout.levels if level >= 0]
    near = {level: jumps_near(values, level, own) for level in rough.levels}
    jumps = set(own).union(*near.values())
    levels = sorted(jumps | {level for level, found in near.items() if not found})
    between = [((low + high) / 2, 1) for low, high in pairwise(levels)]
    return sorted([*between, *((level, side) for level in jumps for side in (-1, 0, 1))])[1:-1]


class _Offers:
    """c_q(i, j) + v_j(s) for each rate j that runs at s under z."""

    def __init__(self, values: SettledValues, first_step: Indices) -> None:
        self._values, self._first_step = values, first_step
        self._size, self._length = values.value_size, Fraction(values.evaluator.law.mean)
        self._tie = Fraction(self._size) / 10 ** (values.digits - 1)
        self._read = cache(self._read_anew)

    def _fee(self, rate: int, target: int) -> Fraction:
        step, switching = self._first_step[rate, target], self._values.evaluator.switching
        return Fraction(0) if rate == target else switching[rate, step] + self._fee(step, target)

    def _read_anew(self, quantity: Callable[..., arb], rate: int, place: Place) -> Fraction:
        whole = self._values.whole
        whole.reach(place[0])
        return whole.settled(
            lambda solution: quantity(solution, rate, *place), self._size, self._size
        ).value.exact

    def _offer(self, rate: int, place: Place, target: int) -> Fraction:
        return self._fee(rate, target) + self._read(BandSolution.value, target, place)

    def _fall(self, place: Place, target: int) -> Fraction:
        return -self._read(BandSolution.derivative, target, place) * self._length

    def _least(self, targets: list[int], cost: Callable[[int], Fraction]) -> list[int]:
        least = min(map(cost, targets)) if len(targets) > 1 else None
        return [each for each in targets if least is None or cost(each) <= least + self._tie]

    def best(self, rate: int, place: Place) -> int:
        """A tie goes to the old decision."""
        layout = self._values.layout
        cell = cell_of(layout, *place)
        tied = self._least(
            np.flatnonzero(layout.running[:, cell]).tolist(), partial(self._offer, rate, place)
        )
        if place[1] < 0:
            # At a band's top two values meet anyway, and just below it the steeper is the less.
            tied = self._least(tied, partial(self._fall, place))
        elif not place[1]:
            # A positive rate that runs on a level, and not above it, is only a detour.
            tied = [each for each in tied if not each or layout.running[each, cell + 1]] or tied
        return next((int(old) for old in layout.final[rate, cell : cell + 2] if old in tied), tied[0])

    def separation(
        self, rate: int, below: int, above: int, lower: Fraction, high: Place, digits: int
    ) -> Fraction:
        """The height, as a stock of so many digits, at which the best target changes."""
        whole, floor, upper = self._values.whole, self._values.evaluator.tariff.floor, high[0]
        fee = self._fee(rate, below) - self._fee(rate, above)
        at_lower, at_upper = (
            self._offer(rate, place, below) - self._offer(rate, place, above) for place in ((lower, 1), high)
        )
        # Where the two meet at the top anyway, that root is divided out.
        meets = high[1] < 0 and abs(at_upper) <= self._tie
        if meets:
            at_lower *= self._length / (upper - lower)
            at_upper = self._fall(high, below) - self._fall(high, above)

        def difference(height: Fraction, least: Fraction) -> Fraction:
            scale = self._length / (upper - height) if meets else Fraction(1)
            whole.reach(height)
            answer = whole.settled(
                lambda each: each.value(below, height) - each.value(above, height) + ball(fee),
                self._size,
                least / scale,
            )
            return answer.value.exact * scale

        root = _root(
            lambda stock, least: difference(stock - floor, least),
            [(floor + lower, at_lower), (floor + upper, at_upper)],
            digits + STEP_GUARD_DIGITS - 1,
        )
        return min(max(rounded(root, digits) - floor, lower), upper)


def _root(
    function: Callable[[Fraction, Fraction], Fraction], ends: list[tuple[Fraction, Fraction]], digits: int
) -> Fraction:
    """Of a function that rises between ``ends``, by the Illinois method. Its second argument is the size that matters.

    mpmath's ``findroot`` cannot tell a function how much accuracy it needs, and stops on the value, not the bracket.
    """
    last = None
    for _ in range(_MOST_STEPS):
        (lower, low), (upper, high) = ends
        size = max(abs(lower), abs(upper))
        margin = size / 10**digits
        if low >= 0 or high <= 0 or upper - lower <= 2 * margin:
            return lower if low >= 0 else upper
        slope = (high - low) / (upper - lower)
        # The margin makes the last step fall on the far side of the root.
        point = rounded(min(max(lower - low / slope, lower + margin), upper - margin), digits + 2)
        value = function(point, slope * size)
        side = int(value > 0)
        if side == last:
            ends[1 - side] = ends[1 - side][0], ends[1 - side][1] / 2
        ends[side], last = (point, value), side
    raise cannot_step(f"v jumps near the stock {float(point):.10g}")

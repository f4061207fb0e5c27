"""Thresholds that sit on a jump.

With atoms, v or v′ jumps at other levels plus sums of atoms. A condition may change sign there without having
a root, and the threshold is then exactly that sum. Distances and residuals are in the plant's own units.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from fractions import Fraction

from ...evaluators.precise.balls import magnitude
from ...evaluators.precise.evaluator import SettledValues
from ...evaluators.precise.optimality import conditions
from .thresholds import Anchor, Units, inner_levels, moved

#: A threshold this close to a jump is tried on both sides of it. Double precision errs by less.
_SNAP_WITHIN = Fraction(1, 10**5)
#: One that agrees with a jump to so many digits is taken to be on it, until ``confirmed_anchors`` looks again.
_ON_THE_SPOT_DIGITS = 10
#: A residual below this, on both sides of a jump and of one sign, means a root close by.
_NEAR_A_ROOT = Fraction(1, 1000)
#: A residual on a real jump is seldom so small. A larger figure would miss roots that lie next to a jump.
_SUSPECT_DIGITS = 8


def _nearest(levels: Sequence[Fraction], sums: list[Fraction], index: int) -> tuple[Fraction, Anchor]:
    """The closest of the lower levels plus a sum of atoms, and its distance."""
    candidates = []
    for base, origin in enumerate(levels[:index]):
        distance = levels[index] - origin
        place = bisect_left(sums, distance)
        candidates += [
            (abs(each - distance), Anchor(base, each)) for each in sums[max(place - 1, 0) : place + 1]
        ]
    return min(candidates)


def _is_on_jump(solved: SettledValues, index: int, anchor: Anchor, units: Units, places: int) -> bool:
    """Try the threshold 10^−``places`` to either side. It is off the jump if a root lies just beyond."""
    nudge, sides = Fraction(1, 10**places), []
    for offset in (anchor.offset - nudge * units.length, anchor.offset + nudge * units.length):
        layout = moved(solved.layout, {}, {index: Anchor(anchor.base, offset)})
        if layout is None:
            return False
        found = solved.nearby(layout, 2 * places, (each.residual for each in conditions(solved.plan, index)))
        sides.append([residual / Fraction(units.cost) for residual in found])
    # A condition that ties on both sides has no say.
    deciding = [pair for pair in zip(*sides, strict=True) if max(map(abs, pair)) > nudge / 10]
    return not deciding or not all(
        low * high > 0 and nudge / 10 < min(abs(low), abs(high)) < _NEAR_A_ROOT for low, high in deciding
    )


def find_anchors(solved: SettledValues, units: Units) -> dict[int, Anchor]:
    """The anchors of a nearly optimal plan, by the index of the level."""
    levels, sums = solved.layout.levels, solved.jump_offsets[1:]
    anchors: dict[int, Anchor] = {}
    for index in inner_levels(solved) if sums else ():
        distance, anchor = _nearest(levels, sums, index)
        if distance <= units.length / 10**_ON_THE_SPOT_DIGITS or (
            distance <= _SNAP_WITHIN * units.length
            and _is_on_jump(solved, index, anchor, units, _ON_THE_SPOT_DIGITS)
        ):
            anchors[index] = anchor
    return anchors


def confirmed_anchors(
    solved: SettledValues, anchors: Mapping[int, Anchor], units: Units, digits: int
) -> dict[int, Anchor]:
    """Without those that only looked like anchors in double precision: their residual is tiny, but not 0."""
    confirmed = {}
    for index, anchor in anchors.items():
        residuals = (
            solved.refinement.quickly(condition.residual, solved.value_size)
            for condition in conditions(solved.plan, index)
        )
        zeros = math.log10(units.cost) - max(map(magnitude, residuals), default=-math.inf)
        is_suspect = _SUSPECT_DIGITS < zeros < digits - 1
        if not is_suspect or _is_on_jump(solved, index, anchor, units, math.ceil(zeros) + 3):
            confirmed[index] = anchor
    return confirmed

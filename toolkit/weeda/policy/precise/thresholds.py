"""The thresholds of a strategy as unknowns: which of them can move, and the table once they have."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

from ...evaluators.precise.evaluator import SettledValues
from ...evaluators.precise.numbers import rounded
from ...model.layout import Layout


class Units(NamedTuple):
    """A plant's own scales: about one order, and the average cost between two orders."""

    length: Fraction
    cost: float


def inner_levels(solved: SettledValues) -> list[int]:
    """The indices of the levels that can move. The floor, the top and the tariff's kinks stay put."""
    kinks = solved.evaluator.tariff.kinks
    return [
        index for index, level in enumerate(solved.layout.levels[:-1]) if level > 0 and level not in kinks
    ]


class Anchor(NamedTuple):
    """A threshold's place on a jump of v or v′: the level with index ``base`` plus a sum of atoms."""

    base: int
    offset: Fraction


def merged(layout: Layout, within: Fraction, fixed: Collection[Fraction]) -> Layout:
    """Without the spans narrower than ``within``. Of two levels the upper stays, unless the lower is ``fixed``."""
    levels, cells = [layout.levels[0]], [0, 1]
    for index, level in enumerate(layout.levels[1:], 1):
        if levels[-1] < 0 or level - levels[-1] >= within or (levels[-1] in fixed and level in fixed):
            levels.append(level)
            cells += [2 * index, 2 * index + 1]
        else:
            levels[-1], cells[-1] = levels[-1] if levels[-1] in fixed else level, 2 * index + 1
    return Layout(levels, layout.action[:, cells])


def moved(layout: Layout, places: Mapping[int, Fraction], anchors: Mapping[int, Anchor]) -> Layout | None:
    """The same decisions with some thresholds elsewhere, or None if that would change their order."""
    levels: list[Fraction] = []
    for index, level in enumerate(layout.levels):
        anchor = anchors.get(index)
        levels.append(places.get(index, level) if anchor is None else levels[anchor.base] + anchor.offset)
        if index and levels[-1] <= levels[-2]:
            return None
    return Layout(levels, layout.action)


def written(
    layout: Layout,
    places: Mapping[int, Fraction],
    anchors: Mapping[int, Anchor],
    digits: int,
    floor: Fraction,
) -> Layout | None:
    """:func:`moved` to stocks of ``digits`` decimal digits, or of more where fewer would merge two thresholds."""
    if moved(layout, places, anchors) is None:
        return None
    while not (
        result := moved(layout, {k: rounded(floor + x, digits) - floor for k, x in places.items()}, anchors)
    ):
        digits += 1
    return result

"""The thresholds of a strategy as unknowns: which of them can move, and the table once they have."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...errors import AccuracyError
from ...evaluators.precise.evaluator import SettledValues
from ...evaluators.precise.numbers import rounded
from ...exact_numbers import Indices
from ...model.layout import Layout

#: ``improve`` and ``cut`` work with so many digits more, since a condition may be flat at its root.
STEP_GUARD_DIGITS = 6
#: In mean orders. Double precision puts a threshold that sits on a jump closer to it than this.
_ON_A_JUMP = Fraction(1, 10**9)

#: A height, and a side of it as in ``tracks``.
Place = tuple[Fraction, int]
#: One rate's entries of a table, each with the place from which it holds, in order.
Row = list[tuple[Place, int]]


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


def jumps_near(solved: SettledValues, height: Fraction, levels: Iterable[Fraction]) -> set[Fraction]:
    """The ``levels``, and those plus sums of atoms, that double precision cannot tell from a height."""
    offsets, within = solved.jump_offsets, _ON_A_JUMP * Fraction(solved.evaluator.law.mean)
    return {
        level + offset
        for level in levels
        for offset in offsets[
            bisect_left(offsets, height - level - within) : bisect_right(offsets, height - level + within)
        ]
        if 0 <= level + offset <= solved.layout.levels[-1]
    }


def tabulated(rows: list[Row], levels: Iterable[Fraction]) -> tuple[list[Fraction], Indices]:
    """The rows as [rate, cell], on their own levels and these. A row's first entry holds below it too."""
    levels = sorted({*levels, *(place[0] for row in rows for place, _ in row)})
    cells = [(levels[0], -1), *((level, side) for level in levels for side in (0, 1))][:-1]
    table = np.empty((len(rows), len(cells)), dtype=np.intp)
    for entries, row in zip(table, rows, strict=True):
        entries[:] = row[0][1]
        for place, entry in row[1:]:
            entries[bisect_left(cells, place) :] = entry
    return levels, table


def cannot_step(reason: str) -> AccuracyError:
    return AccuracyError(f"digits: {reason}, so this step cannot be refined; leave out digits, or use solve")

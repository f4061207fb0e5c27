"""The thresholds of a strategy as unknowns, and the paper's conditions that an optimal one satisfies.

Where a positive rate's band ends above, v′ is continuous: smooth fit, (4.10). At every other change of
decision v itself is: value matching (4.8) at a band's lower end, indifference at a separation point.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from flint import arb

from ...model.layout import Layout
from .balls import ball, working_precision
from .bands import BandSolution, Plan
from .numbers import rounded
from .settled import SettledValues


class Units(NamedTuple):
    """A plant's own scales: about one order, and the average cost between two orders."""

    length: Fraction
    cost: float


class Condition(NamedTuple):
    """One rate's condition at the level whose index is ``threshold``."""

    threshold: int
    rate: int
    smooth_fit: bool

    def residual(self, values: BandSolution) -> arb:
        """In units of cost; 0 at the optimum."""
        layout, rate = values.plan.layout, self.rate
        level, cell = layout.levels[self.threshold], 2 * self.threshold + 1
        if not self.smooth_fit:
            return values.value(rate, level, 1) - values.value(rate, level, -1)
        target = layout.final[rate, cell + 1]
        # A target that runs through the level has one slope there, and below it no panels are graded.
        side = -1 if values.plan.passes(target, cell) else 1
        kink = values.derivative(target, level, side) - values.derivative(rate, level, -1)
        return kink * ball(Fraction(values.plan.evaluator.law.mean))


def inner_levels(plan: Plan) -> list[int]:
    """The indices of the levels that can move. The floor, the top and the tariff's kinks stay put."""
    kinks = plan.evaluator.tariff.kinks
    return [index for index, level in enumerate(plan.layout.levels[:-1]) if level > 0 and level not in kinks]


def conditions(plan: Plan, index: int) -> Iterator[Condition]:
    """The conditions of all rates that share a threshold. At an optimum they agree, or hold identically."""
    layout, cell = plan.layout, 2 * index + 1
    for rate in range(len(layout.action)):
        if plan.ends(rate, cell):
            yield Condition(index, rate, True)
        elif layout.action[rate, cell - 1] != layout.action[rate, cell + 1]:
            yield Condition(index, rate, False)


class Anchor(NamedTuple):
    """A threshold's place on a jump of v or v′: the level with index ``base`` plus a sum of atoms."""

    base: int
    offset: Fraction


def rough_residuals(
    like: SettledValues, layout: Layout, digits: int, wanted: Iterable[Condition]
) -> list[arb]:
    """From a single march with no check on its error, for a table close to the one that ``like`` has solved."""
    plan = Plan(like.plan.evaluator, layout)
    values = like.nearby(plan.outline, partial(BandSolution, plan), digits)
    with working_precision(values.bits):
        return [condition.residual(values) for condition in wanted]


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

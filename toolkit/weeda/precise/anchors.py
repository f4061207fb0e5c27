"""Thresholds that sit on a jump.

With atoms, v or v′ jumps at other levels plus sums of atoms. A condition may change sign there without having
a root, and the threshold is then exactly that sum.
"""

from __future__ import annotations

from fractions import Fraction

from ..model.layout import Layout
from .bands import Plan, Values
from .laws import PreciseLaw
from .mesh import breaks
from .refinement import Refinement
from .thresholds import Anchor, conditions, inner_levels, moved, rough_residuals

# Distances are in units of ``length``, and residuals in units of ``cost``.
_SNAP_WITHIN = Fraction(1, 10**5)
_NUDGE = Fraction(1, 10**10)
_PROBE_DIGITS = 16
_TIE = 1e-11
_NEAR_A_ROOT = 1e-3


def _nearest(layout: Layout, law: PreciseLaw, index: int, within: Fraction) -> Anchor | None:
    level = layout.levels[index]
    candidates = [
        (abs(point - level), Anchor(base, point - origin))
        for base, origin in enumerate(layout.levels[:index])
        for point in breaks(law, [origin], level + within, 0)
        if point > origin and abs(point - level) <= within
    ]
    return min(candidates)[1] if candidates else None


def _has_root_to_one_side(below: list[float], above: list[float]) -> bool:
    """From the residuals just below and just above a jump. Conditions that tie on both sides have no say."""
    deciding = [pair for pair in zip(below, above, strict=True) if max(map(abs, pair)) > _TIE]
    return bool(deciding) and all(
        low * high > 0 and _TIE < min(abs(low), abs(high)) < _NEAR_A_ROOT for low, high in deciding
    )


def find_anchors(plan: Plan, solved: Refinement[Values], length: Fraction, cost: float) -> dict[int, Anchor]:
    """The anchors of a nearly optimal plan, by the index of the level."""
    method, layout = plan.method, plan.layout
    anchors: dict[int, Anchor] = {}
    for index in inner_levels(layout) if method.law.atoms else ():
        anchor = _nearest(layout, method.law, index, _SNAP_WITHIN * length)
        if anchor is None:
            continue
        wanted = list(conditions(plan, index))
        below, on, above = (
            moved(layout, {}, {index: Anchor(anchor.base, anchor.offset + side * _NUDGE * length)})
            for side in (-1, 0, 1)
        )
        if below is None or on is None or above is None:
            continue
        residuals = (
            rough_residuals(solved, Plan(method, side), _PROBE_DIGITS, wanted) for side in (below, above)
        )
        if not _has_root_to_one_side(*([float(value) / cost for value in side] for side in residuals)):
            anchors[index], layout = anchor, on
    return anchors

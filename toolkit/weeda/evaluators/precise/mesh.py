"""Panels for collocation, and the polynomial degree that each needs.

A solution is analytic except at the outline's corners and at those plus sums of F's atoms and kinks, so
panels end there. Away from such a break they double in width. Where F is not smooth at 0 they also halve
toward it, and their degree falls as the singular part fades.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from ...errors import AccuracyError
from .balls import magnitude, working_precision
from .budget import growth_rate
from .laws import PreciseLaw
from .tracks import Outline, Stretch

MAX_PANELS = 30_000
_MOST_SUMS = 20_000_000
_DEEPEST_HALVING = 3_000
_LEAST_DEGREE = 2
# Keeps a ratio of lengths within the range of a double.
_FAR = Fraction(10**100)
# The error on [x, 2x] falls by this many digits a degree when the nearest singularity is at 0.
_DIGITS_PER_DEGREE = math.log10(3 + math.sqrt(8))


class Panel(NamedTuple):
    lower: Fraction
    width: Fraction
    #: The number of collocation nodes. A panel of width 0 and degree 1 is a single stock.
    degree: int

    @property
    def upper(self) -> Fraction:
        return self.lower + self.width


def _too_many(cause: str, remedy: str) -> AccuracyError:
    return AccuracyError(
        f"digits: {cause} would need over {MAX_PANELS:,} panels; {remedy}, or leave out digits"
    )


def breaks(
    law: PreciseLaw, corners: Iterable[Fraction], top: Fraction, most_kinks: int
) -> dict[Fraction, int]:
    """The stocks from 0 to ``top`` at which v is not smooth, each with the fewest kinks that lead to it.

    Each kink on the way makes v smoother by one derivative. An atom does not, at rate 0.
    """
    corners = list(corners)
    atoms, kinks = ([y for y in sizes if y <= top - min(corners)] for sizes in (law.sizes, law.kinks))
    unit = math.lcm(*(value.denominator for value in (*corners, *atoms, *kinks, top)))
    end, atom_steps, kink_steps = (
        int(top * unit),
        [int(y * unit) for y in atoms],
        [int(y * unit) for y in kinks],
    )
    found: dict[int, int] = {}
    newest = {int(corner * unit) for corner in corners}

    def shifted(points: set[int], steps: list[int]) -> set[int]:
        sums: set[int] = set()
        for point in points:
            sums.update(point + step for step in steps if 0 <= point + step <= end)
            if len(sums) > MAX_PANELS or len(found) > MAX_PANELS or len(found) * len(steps) > _MOST_SUMS:
                raise _too_many("the sums of the order sizes", "round the sizes to a coarser unit")
        return {point for point in sums if point not in found}

    for order in range(most_kinks + 1):
        generation: set[int] = set()
        while newest:
            found.update(dict.fromkeys(newest, order))
            generation |= newest
            newest = shifted(newest, atom_steps)
        newest = shifted(generation, kink_steps)
    return {Fraction(point, unit): order for point, order in found.items() if point >= 0}


def _power_of_two(length: Fraction | float) -> Fraction:
    """The largest one within ``length``. Panels of such widths repeat, and so share their matrices."""
    exact = Fraction(length)
    guess = Fraction(2) ** (exact.numerator.bit_length() - exact.denominator.bit_length())
    return guess if guess <= exact else guess / 2


class _Grading:
    """How much the singular part of v matters at each distance above a break."""

    def __init__(self, law: PreciseLaw, outline: Outline, digits: int) -> None:
        self._rough = [density for _, density in law.parts if density.rough]
        self._digits = digits
        self._length = _power_of_two(min(law.mean, float(outline.stretches[-1].upper)))
        # An error counts in proportion to the width that it covers, except under a density's own peak.
        self._least_power = 0 if outline.has_impulse else 1
        self._masses: dict[Fraction, float] = {}
        self._depths: dict[int, Fraction] = {}

    def __bool__(self) -> bool:
        return bool(self._rough)

    def _digits_at(self, distance: Fraction, order: int) -> float:
        distance = 2 * _power_of_two(distance)
        if distance not in self._masses:
            with working_precision(128):
                masses = [magnitude(density.moments(distance, 1)[0]) for density in self._rough]
            self._masses[distance] = min(0, max(masses))
        ratio = min(distance / self._length, Fraction(1))
        closeness = math.log10(ratio.numerator) - math.log10(ratio.denominator)
        return self._digits + self._masses[distance] + (self._least_power + order) * closeness

    def widest(self, distance: Fraction, order: int) -> Fraction:
        if order not in self._depths:
            depths = (self._length / 2**halvings for halvings in range(_DEEPEST_HALVING))
            depth = next((depth for depth in depths if self._digits_at(depth, order) <= 0), None)
            if depth is None:
                raise _too_many("a density so steep at 0", "use a larger shape")
            self._depths[order] = depth
        return max(self._depths[order], _power_of_two(distance)) if distance else self._depths[order]

    def degree(self, distance: Fraction, width: Fraction, order: int) -> float:
        if not distance:
            return 0
        gain = math.acosh(min(1 + 2 * distance / width, _FAR)) / math.log(10)
        return self._digits_at(distance + width, order) / max(gain, _DIGITS_PER_DEGREE)


class Mesh:
    """``panels[stretch]`` cover each stretch. Every panel is split in ``splits``, with its degree kept."""

    def __init__(self, law: PreciseLaw, outline: Outline, digits: int, splits: int) -> None:
        self._law, self._outline, self._digits = law, outline, digits
        self._grading = _Grading(law, outline, digits)
        self._full_degree = math.ceil(digits / _DIGITS_PER_DEGREE)
        self.breaks = breaks(law, outline.corners, outline.stretches[-1].upper, self._full_degree)
        self._latest = {0: Fraction(0)}
        self.panels: dict[Stretch, list[Panel]] = {}
        count = 0
        for stretch in outline.stretches:
            panels = self.panels[stretch] = []
            for lower, width, degree in self._cover(stretch):
                panels += [Panel(lower + k * width / splits, width / splits, degree) for k in range(splits)]
                count += splits
                if count > MAX_PANELS:
                    raise _too_many("this plant", "use a smaller store or fewer digits")

    def _cover(self, stretch: Stretch) -> Iterator[Panel]:
        law, arrival_rate = self._law, self._outline.arrival_rate
        details = [density.detail for _, density in law.parts]
        detail = min([*details, *(float(a / arrival_rate) for a in stretch.speeds if a)], default=law.mean)
        reach = min((density.reach for _, density in law.parts), default=1)
        growth = growth_rate(stretch, arrival_rate, law.mean)
        cap = max(4, self._digits / 4) / growth if growth else math.inf
        inner = sorted(point for point in self.breaks if stretch.lower < point < stretch.upper)
        for lower, upper in pairwise([stretch.lower, *inner, stretch.upper]):
            if lower in self.breaks:
                order = self.breaks[lower]
                self._latest = {k: point for k, point in self._latest.items() if k < order} | {order: lower}
            while lower < upper:
                distances = {order: lower - point for order, point in self._latest.items()}
                smooth = min(cap, max(2 * detail, reach * float(min(distances.values()))))
                width = min(_power_of_two(smooth), upper - lower)
                singular = distances.items() if self._grading else ()
                width = min([width, *(self._grading.widest(x, order) for order, x in singular)])
                # The smooth part converges as if it had a pole three details off the axis.
                gain = math.asinh(min(6 * Fraction(detail) / width, _FAR)) / math.log(10)
                degree = self._digits / max(gain, _DIGITS_PER_DEGREE)
                degree = max([degree, *(self._grading.degree(x, width, order) for order, x in singular)])
                yield Panel(lower, width, max(_LEAST_DEGREE, math.ceil(degree) + 1))
                lower += width

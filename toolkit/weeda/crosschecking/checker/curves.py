"""Piecewise polynomials. They are held in fixed point, as whole numbers, which is how mpmath sums its own series."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate, pairwise
from math import comb
from typing import Any

from .context import Context, Real


@cache
def _legendre(degree: int) -> list[int]:
    """The coefficients of 1, t, t², … in Legendre's polynomial for 0 ≤ t ≤ 1."""
    return [(-1) ** (degree + k) * comb(degree, k) * comb(degree + k, k) for k in range(degree + 1)]


class Axis:
    """The edges of the pieces. Rounded ones are put back on the exact ``levels`` that they stand for."""

    def __init__(self, mp: Context, edges: Sequence[Any], levels: Iterable[Fraction]) -> None:
        self.mp, self.shift = mp, max(mp.prec - mp.mag(edges[-1]), 0)
        self.edges = [int(edge * (1 << self.shift)) for edge in edges]
        for level in map(self.fixed, levels):
            self.edges[self.nearest(level)] = level

    def fixed(self, x: Fraction) -> int:
        return int(x * (1 << self.shift))

    def nearest(self, x: int) -> int:
        above = min(max(bisect_left(self.edges, x), 1), len(self.edges) - 1)
        return above - (x - self.edges[above - 1] < self.edges[above] - x)


class Curve:
    """A function of the stock. It may jump at an edge, and have a value of its own there.

    ``piece(k)`` holds the coefficients of 1, t, t², … as t goes from 0 to 1 across piece k, and ``points[k]`` the
    value on edge k, both in units of 2^−``shift``. Below the first edge it is the polynomial ``tail`` in the
    (negative) distance from that edge.
    """

    def __init__(
        self, axis: Axis, shift: int, piece: Callable[[int], list[int]], points: list[int], tail: list[Real]
    ) -> None:
        self.axis, self.shift, self.piece, self.points, self.tail = axis, shift, cache(piece), points, tail
        self._bits = axis.mp.prec
        #: The largest value on an edge.
        self.size = axis.mp.ldexp(max(map(abs, points)), -shift)

    def _within(self, k: int, x: int) -> Real:
        mp, edges = self.axis.mp, self.axis.edges
        if k < 0:
            return mp.polyval(self.tail[::-1], mp.ldexp(x - edges[0], -self.axis.shift))
        total, t = 0, ((x - edges[k]) << self._bits) // max(edges[k + 1] - edges[k], 1)
        for coefficient in reversed(self.piece(k)):
            total = (total * t >> self._bits) + coefficient
        return mp.ldexp(total, -self.shift)

    def left_of(self, x: int) -> Real:
        """The limit from below."""
        return self._within(bisect_left(self.axis.edges, x) - 1, x)

    def at(self, x: int, side: int = 0, snap: int = 0) -> Real:
        """The value, or for ``side`` ±1 the limit from that side. Within ``snap`` of an edge is on the edge."""
        k = self.axis.nearest(x)
        if abs(x - self.axis.edges[k]) > snap or side < 0:
            return self.left_of(x)
        return self._within(k, x) if side else self.axis.mp.ldexp(self.points[k], -self.shift)


def curve_and_primitive(
    axis: Axis, series: Sequence[Sequence[Any]], points: Sequence[Any], tail: list[Real]
) -> tuple[Curve, Curve]:
    """u, from Legendre coefficients on each piece and values on the edges, and its integral from the first edge."""
    mp, edges = axis.mp, axis.edges
    largest = max(max(map(abs, points)), max(abs(piece[0]) for piece in series))
    shift = max(mp.prec - mp.mag(largest), 0) if largest else mp.prec
    unit = 1 << shift

    def powers(k: int) -> list[int]:
        given = [int(coefficient * unit) for coefficient in series[k]]
        return [sum(c * _legendre(n)[j] for n, c in enumerate(given[j:], j)) for j in range(len(given))]

    def integrated(k: int) -> list[int]:
        return [areas[k], *(c * (edges[k + 1] - edges[k]) // n for n, c in enumerate(curve.piece(k), 1))]

    # A Legendre series has its first coefficient for its mean.
    strips = (int(piece[0] * unit) * (b - a) for piece, (a, b) in zip(series, pairwise(edges), strict=True))
    areas = list(accumulate(strips, initial=0))
    curve = Curve(axis, shift, powers, [int(value * unit) for value in points], tail)
    raised = [mp.zero, *(coefficient / n for n, coefficient in enumerate(tail, 1))]
    return curve, Curve(axis, shift + axis.shift, integrated, areas, raised)

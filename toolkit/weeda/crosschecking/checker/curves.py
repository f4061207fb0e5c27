"""Piecewise polynomials. They are held in fixed point, as whole numbers, which is how mpmath sums its own series."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate, pairwise
from math import comb
from typing import Any

from .context import Context, Real

#: The bits after the point: room for the most digits that are checked, on data as small as 1e-40.
BITS = 512
_ONE = 2**BITS


def fixed(x: Any) -> int:
    return int(x * _ONE)


def nearest(edges: Sequence[int], x: int) -> int:
    above = min(max(bisect_left(edges, x), 1), len(edges) - 1)
    return above - (x - edges[above - 1] < edges[above] - x)


class Curve:
    """``piece(k)`` holds the coefficients of 1, t, t², … as t goes from 0 to 1 between two ``edges``.

    On edge k the value is ``points[k]``. Below the first edge it is the polynomial ``tail`` in x − that edge.
    """

    def __init__(
        self,
        mp: Context,
        edges: list[int],
        piece: Callable[[int], list[int]],
        points: list[int],
        tail: list[Real],
    ) -> None:
        self.mp, self.edges, self.piece, self.points, self.tail = mp, edges, cache(piece), points, tail
        self.size, self._bits = mp.ldexp(max(map(abs, points)), -BITS), mp.prec

    def _within(self, k: int, x: int) -> Real:
        if k < 0:
            return self.mp.polyval(self.tail[::-1], self.mp.ldexp(x - self.edges[0], -BITS))
        total, t = 0, ((x - self.edges[k]) << self._bits) // max(self.edges[k + 1] - self.edges[k], 1)
        for coefficient in reversed(self.piece(k)):
            total = (total * t >> self._bits) + coefficient
        return self.mp.ldexp(total, -BITS)

    def left_of(self, x: int) -> Real:
        return self._within(bisect_left(self.edges, x) - 1, x)

    def at(self, x: int, side: int = 0, snap: int = 0) -> Real:
        """The value, or for ``side`` ±1 the limit from that side. Within ``snap`` of an edge is on the edge."""
        k = nearest(self.edges, x)
        if abs(x - self.edges[k]) > snap or side < 0:
            return self.left_of(x)
        return self._within(k, x) if side else self.mp.ldexp(self.points[k], -BITS)


@cache
def _legendre(degree: int) -> list[int]:
    """The coefficients of 1, t, t², … in Legendre's polynomial for 0 ≤ t ≤ 1."""
    return [(-1) ** (degree + k) * comb(degree, k) * comb(degree + k, k) for k in range(degree + 1)]


def curve_and_primitive(
    mp: Context, edges: list[int], series: Sequence[Sequence[Any]], points: Sequence[Any], tail: list[Real]
) -> tuple[Curve, Curve]:
    """u, from Legendre coefficients on each piece and values on the edges, and its integral from the first edge."""

    def powers(k: int) -> list[int]:
        given = list(map(fixed, series[k]))
        return [sum(c * _legendre(n)[j] for n, c in enumerate(given[j:], j)) for j in range(len(given))]

    def integrated(k: int) -> list[int]:
        return [areas[k], *(c * widths[k] // n >> BITS for n, c in enumerate(curve.piece(k), 1))]

    # A Legendre series has its first coefficient for its mean.
    widths = [high - low for low, high in pairwise(edges)]
    areas = [0, *accumulate(fixed(piece[0]) * w >> BITS for piece, w in zip(series, widths, strict=True))]
    curve = Curve(mp, edges, powers, list(map(fixed, points)), tail)
    return curve, Curve(mp, edges, integrated, areas, [mp.zero, *(c / n for n, c in enumerate(tail, 1))])

"""The continuous part of K on a large mesh, in time and memory close to linear in the panels.

What a distant panel adds to Kv is a smooth function of the stock. So on a whole stretch of panels it is worked out at
a few points only, and interpolated. The stretch is then halved, which makes nearer panels count as distant.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...exact_numbers import Floats, Indices
from ...legendre import basis
from ...order_sizes.survival_table import TEST_POINTS, SurvivalTable
from ..piecewise.mesh import Mesh
from .continuous import continuous_rows

#: A stretch of so many panels is not halved. With fewer, the bookkeeping costs more than is saved.
_LEAF = 8


class _Block(NamedTuple):
    rows: range
    columns: range
    weights: Floats
    #: The two ends of the stretch, if the weights are for a few points in it and not for its rows.
    ends: tuple[float, float] | None


class TreeKernel:
    """``reached`` is the chance that an order of this part leaves no shortage, at each node."""

    def __init__(self, table: SurvivalTable, mesh: Mesh, share: float, reached: Floats) -> None:
        self._table, self._mesh, self._share = table, mesh, share
        self._blocks = list(self._split(range(mesh.widths.size), np.arange(mesh.widths.size)))
        self._rows = np.array([(block.rows.start, block.rows.stop) for block in self._blocks])
        self._diagonal = np.zeros(mesh.size)
        # The diagonal holds the term v(s) F̄(0). Taking it from the row sums conserves probability exactly.
        self._diagonal = reached - self.product(0, mesh.size, np.ones((mesh.size, 1)))[:, 0]

    def _split(self, stretch: range, panels: Indices) -> Iterator[_Block]:
        """The blocks for what these panels add to Kv on a stretch."""
        mesh, table = self._mesh, self._table
        low, high = mesh.edges[stretch.start], mesh.edges[stretch.stop]
        rows = range(stretch.start * mesh.stride, stretch.stop * mesh.stride + (high == mesh.edges[-1]))
        panels = panels[(panels < stretch.stop) & (low - mesh.edges[panels + 1] < table.support)]
        if len(stretch) <= _LEAF:
            yield from self._blocks_at(mesh.stock[rows.start : rows.stop], rows, panels, None)
            return
        nearest, farthest = low - mesh.edges[panels + 1], high - mesh.edges[panels]
        smooth = table.difficulty(farthest) - table.difficulty(np.maximum(nearest, 0)) <= 1
        distant = smooth & (panels < stretch.start)
        yield from self._blocks_at(
            low + (high - low) * basis(TEST_POINTS).nodes, rows, panels[distant], (low, high)
        )
        for half in stretch[: len(stretch) // 2], stretch[len(stretch) // 2 :]:
            yield from self._split(half, panels[~distant])

    def _blocks_at(
        self, stock: Floats, rows: range, panels: Indices, ends: tuple[float, float] | None
    ) -> Iterator[_Block]:
        """A block for each unbroken run of panels."""
        stride = self._mesh.stride
        for run in np.split(panels, np.flatnonzero(np.diff(panels) > 1) + 1) if panels.size else ():
            weights = continuous_rows(self._table, self._mesh, stock, range(run[0], run[-1] + 1))
            yield _Block(rows, range(run[0] * stride, (run[-1] + 1) * stride), weights / self._share, ends)

    def _across(self, start: int, stop: int) -> Iterator[tuple[_Block, range]]:
        """The blocks that have any of these rows, and which."""
        for index in np.flatnonzero((self._rows[:, 0] < stop) & (self._rows[:, 1] > start)):
            block = self._blocks[index]
            yield block, range(max(start, block.rows.start), min(stop, block.rows.stop))

    def _on_rows(self, block: _Block, rows: range, found: Floats) -> Floats:
        if block.ends is None:
            return found[rows.start - block.rows.start : rows.stop - block.rows.start]
        return self._interpolation(block.ends, rows) @ found

    def _interpolation(self, ends: tuple[float, float], rows: range) -> Floats:
        return basis(TEST_POINTS).at(
            (self._mesh.stock[rows.start : rows.stop] - ends[0]) / (ends[1] - ends[0])
        )

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        total = self._diagonal[start:stop, None] * values[start:stop]
        for block, rows in self._across(start, stop):
            found = block.weights @ values[block.columns.start : block.columns.stop]
            total[rows.start - start : rows.stop - start] += self._on_rows(block, rows, found)
        return total

    def block(self, start: int, stop: int) -> Floats:
        square = np.diag(self._diagonal[start:stop])
        for block, rows in self._across(start, stop):
            first, last = max(start, block.columns.start), min(stop, block.columns.stop)
            if first < last:
                part = self._on_rows(
                    block, rows, block.weights[:, first - block.columns.start : last - block.columns.start]
                )
                square[rows.start - start : rows.stop - start, first - start : last - start] += part
        return square

    def transposed(self, start: int, stop: int, weights: Floats) -> Floats:
        total = np.zeros(self._mesh.size)
        total[start:stop] = self._diagonal[start:stop] * weights
        for block, rows in self._across(start, stop):
            own = weights[rows.start - start : rows.stop - start]
            total[block.columns.start : block.columns.stop] += (
                own @ self._interpolation(block.ends, rows) @ block.weights
                if block.ends
                else own @ self._on_rows(block, rows, block.weights)
            )
        return total[:stop]

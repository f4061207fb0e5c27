"""What one order does to a function of the stock: (Kv)(s) = E[v(s − Y); Y ≤ s], as a matrix on a mesh.

K does not depend on the rate, and is block lower triangular, a block to a panel. For the continuous part of
the law it needs no density: on a panel from l to u, by parts,

    ∫ v(x) dF̄(s − x) = v(u) F̄(s − u) − v(l) F̄(s − l) − ∫ v′(x) F̄(s − x) dx.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...legendre import basis
from ...model.numbers import Floats, Indices
from ...order_sizes.survival_table import SurvivalTable
from ..piecewise.demand import Demand
from ..piecewise.mesh import GAUSS, LIMIT, POINT, Mesh

_MOST_DENSE_NODES = 1_200
#: Work arrays of this many numbers stay in the processor's cache.
_BATCH = 60_000


class Kernel:
    """K, held densely."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        """Rows ``start`` to ``stop`` of Kv. ``stop`` must not fall among a panel's Gauss nodes."""
        return np.asarray(self._matrix[start:stop, :stop] @ values[:stop])

    def block(self, start: int, stop: int) -> Floats:
        """A copy of the square block on these nodes."""
        return np.array(self._matrix[start:stop, start:stop])


class _SparseKernel(Kernel):
    """K for a few atoms on many panels."""

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        return np.asarray(self._matrix[start:stop] @ values)

    def block(self, start: int, stop: int) -> Floats:
        # SciPy's slicing costs more than the copy.
        ends = self._matrix.indptr[start : stop + 1]
        columns, weights = self._matrix.indices[ends[0] : ends[-1]], self._matrix.data[ends[0] : ends[-1]]
        inside = np.flatnonzero((columns >= start) & (columns < stop))
        block = np.zeros((stop - start, stop - start))
        rows = np.searchsorted(ends, ends[0] + inside, side="right") - 1
        block[rows, columns[inside] - start] = weights[inside]
        return block


class _LatticeKernel(Kernel):
    """K on a mesh that repeats with the lattice of the sizes: each node reads its own kind, some periods down."""

    def __init__(self, demand: Demand, mesh: Mesh, period: float) -> None:
        self._nodes = int(np.searchsorted(mesh.edges, period - demand.snap)) * mesh.stride
        periods, atoms = mesh.size // self._nodes + 1, slice(demand.reachable_atoms)
        steps = np.rint(demand.sizes[atoms] / period).astype(int)
        self._shares = np.bincount(steps, demand.shares[atoms], periods)[:periods]
        self._longest = int(steps.max())
        padded = np.append(self._shares[::-1], np.zeros(periods - 1))
        super().__init__(sliding_window_view(padded, periods)[::-1])

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        nodes, rows = self._nodes, []
        for first in range(start // nodes, (stop - 1) // nodes + 1, 128):
            last = min(first + 127, (stop - 1) // nodes)
            lowest = max(first - self._longest, 0)
            below = values[lowest * nodes : last * nodes].reshape(last - lowest, nodes * values.shape[1])
            rows.append(np.ascontiguousarray(self._matrix[first : last + 1, lowest:last]) @ below)
        return np.concatenate(rows).reshape(-1, values.shape[1])[start % nodes :][: stop - start]

    def block(self, start: int, stop: int) -> Floats:
        size = stop - start
        spread = np.zeros(2 * size - 1)
        spread[size - 1 :: self._nodes] = self._shares[: (size - 1) // self._nodes + 1]
        return np.array(sliding_window_view(spread, size)[:, ::-1])


def build_kernel(demand: Demand, mesh: Mesh, short: Floats) -> Kernel:
    """K, given the chance of a shortage at each node."""
    if mesh.period:
        return _LatticeKernel(demand, mesh, mesh.period)
    if demand.table is None and mesh.size > max(_MOST_DENSE_NODES, 3 * mesh.order * demand.reachable_atoms):
        from scipy.sparse import csr_array

        rows, columns, weights = map(np.concatenate, zip(*_atom_entries(demand, mesh), strict=True))
        return _SparseKernel(csr_array((weights, (rows, columns)), shape=(mesh.size, mesh.size)))
    matrix = np.zeros((mesh.size, mesh.size))
    if demand.table:
        _add_continuous(matrix, demand.table, mesh)
        if demand.positive_share != 1:
            matrix /= demand.positive_share
    for rows, columns, weights in _atom_entries(demand, mesh) if demand.reachable_atoms else ():
        if rows.size:
            first = rows.min()
            sums = np.bincount((rows - first) * mesh.size + columns, weights)
            matrix.reshape(-1)[first * mesh.size :][: sums.size] += sums
    # The diagonal holds the term v(s) F̄(0). Taking it from the row sums conserves probability exactly.
    matrix.reshape(-1)[:: mesh.size + 1] += 1 - short - matrix.sum(axis=1)
    return Kernel(matrix)


def _atom_entries(demand: Demand, mesh: Mesh) -> Iterator[tuple[Indices, Indices, Floats]]:
    """Rows, columns and weights of the atoms' part, a batch of rows at a time."""
    sizes = demand.sizes[: demand.reachable_atoms]
    step = max(1, _BATCH // (4 * max(sizes.size, 1)))
    for start in range(0, mesh.size, step):
        rows = np.arange(start, min(start + step, mesh.size))
        on_edge = rows % mesh.stride < GAUSS
        row, atom = np.nonzero(sizes <= (mesh.stock[rows] + demand.snap * on_edge)[:, None])
        rows, shares = rows[row], demand.shares[atom]
        landing = mesh.stock[rows] - sizes[atom]
        columns, weights = mesh.weights_at(landing)
        # From an edge, an order may land on an edge, and then on the same side of it.
        candidates = np.flatnonzero(on_edge[row])
        edge = mesh.nearest_edge(landing[candidates])
        hit = np.abs(mesh.edges[edge] - landing[candidates]) <= demand.snap
        exact = candidates[hit]
        columns[exact] = np.minimum(edge[hit] * mesh.stride + rows[exact] % mesh.stride, rows[exact])[:, None]
        weights[exact] = np.arange(mesh.order) == 0
        yield np.repeat(rows, mesh.order), columns.ravel(), (weights * shares[:, None]).ravel()


@cache
def _by_parts(order: int) -> Floats:
    """A panel's block from F̄(s − x) − F̄(s − u) at its nodes x, if its own Gauss rule is good enough."""
    rule = basis(order)
    block = np.zeros((order + GAUSS, order + GAUSS))
    block[POINT, GAUSS:] = -rule.left
    block[GAUSS:, GAUSS:] = -rule.weights[:, None] * rule.derivative
    return block


def _add_continuous(matrix: Floats, table: SurvivalTable, mesh: Mesh) -> None:
    stride, count = mesh.stride, mesh.widths.size
    step = max(1, min(_BATCH // (stride * mesh.size), max(6, count // 6)))
    for first in range(0, count, step):
        last = min(first + step, count)
        rows = slice(first * stride, last * stride + (last == count))
        lowest = max(int(np.searchsorted(mesh.edges, mesh.edges[first] - table.support)) - 1, 0)
        columns, panels = slice(lowest * stride, last * stride), np.arange(lowest, last)
        drop = np.maximum(mesh.stock[rows, None] - mesh.stock[columns.start : columns.stop + 1], 0)
        survival = table.survival(drop)
        at_edges, edge_drop = survival[:, ::stride], drop[:, ::stride]
        differences = survival[:, :-1].reshape(-1, panels.size, stride) - at_edges[:, 1:, None]
        blocks = (differences.reshape(-1, stride) @ _by_parts(mesh.order)).reshape(-1, panels.size, stride)
        difficulty = table.difficulty(edge_drop)
        own = np.arange(rows.start, rows.stop)[:, None] // stride == panels
        near = own | (difficulty[:, :-1] - difficulty[:, 1:] > 1)
        blocks[near] = 0
        row, panel = np.nonzero(near & (differences[..., POINT] != 0))
        low, high = edge_drop[row, panel + 1], edge_drop[row, panel]
        exact = -at_edges[row, panel, None] * mesh.basis.left - _moments(
            table, mesh, low, high, panels[panel]
        )
        exact += (at_edges[row, panel + 1] * ~own[row, panel])[:, None] * mesh.basis.right
        blocks[row, panel, GAUSS:] = exact
        matrix[rows, columns] = blocks.reshape(len(blocks), -1)
    matrix[LIMIT:-1:stride] = matrix[POINT:-1:stride]


def _moments(table: SurvivalTable, mesh: Mesh, low: Floats, high: Floats, panel: Indices) -> Floats:
    """∫ v′(s − y) F̄(y) dy from ``low`` to ``high``, where s − high is the panel's left edge."""
    if not low.size:
        return np.zeros((0, mesh.order))
    owner, sizes, weights = table.rules(low, high)
    widths = mesh.widths[panel][owner, None]
    position = np.clip((high[owner, None] - sizes) / widths, 0, 1)
    sums = mesh.basis.summed(position, weights / widths)
    if owner.size > low.size:
        sums = np.add.reduceat(sums, np.searchsorted(owner, np.arange(low.size)))
    return np.asarray(sums @ mesh.basis.derivative)

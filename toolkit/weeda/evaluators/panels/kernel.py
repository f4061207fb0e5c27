"""What one order does to a function of the stock: (Kv)(s) = E[v(s − Y); Y ≤ s], as a matrix on a mesh.

K does not depend on the rate, and is block lower triangular, a block to a panel. On a small mesh it is held densely.
On a large one the atoms make a sparse matrix, and the rest of the law a ``tree``.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ...exact_numbers import Floats, Indices
from ...order_sizes.survival_table import SurvivalTable
from ..piecewise.demand import Demand
from ..piecewise.mesh import GAUSS, Mesh
from .continuous import continuous_rows
from .tree import TreeKernel

#: Up to about so many nodes, a dense matrix is the quickest. It is quicker to use than a tree, and each rate uses it.
_MOST_DENSE_NODES, _MORE_FOR_EACH_RATE = 1_200, 30
#: Work arrays of this many numbers stay in the processor's cache.
_BATCH = 60_000


class Kernel(Protocol):
    def product(self, start: int, stop: int, values: Floats) -> Floats:
        """Rows ``start`` to ``stop`` of Kv. ``stop`` must not fall among a panel's Gauss nodes."""

    def block(self, start: int, stop: int) -> Floats:
        """A copy of the square block on these nodes."""

    def transposed(self, start: int, stop: int, weights: Floats) -> Floats:
        """The sum of rows ``start`` to ``stop`` with these weights, up to column ``stop``."""


def build_kernel(demand: Demand, mesh: Mesh, short: Floats, rates: int = 1) -> Kernel:
    """K, given the chance of a shortage at each node."""
    most_dense = _MOST_DENSE_NODES + bool(demand.table) * _MORE_FOR_EACH_RATE * rates
    if mesh.size <= max(most_dense, 3 * mesh.order * demand.reachable_atoms):
        return _DenseKernel(demand, mesh, short)
    if demand.table is None:
        return _SparseKernel(demand, mesh)
    if not demand.reachable_atoms:
        return TreeKernel(demand.table, mesh, demand.positive_share, 1 - short)
    atoms = _SparseKernel(demand, mesh)
    by_atoms = atoms.product(0, mesh.size, np.ones((mesh.size, 1)))[:, 0]
    return _KernelSum(atoms, TreeKernel(demand.table, mesh, demand.positive_share, 1 - short - by_atoms))


class _DenseKernel:
    def __init__(self, demand: Demand, mesh: Mesh, short: Floats) -> None:
        matrix = self._matrix = np.zeros((mesh.size, mesh.size))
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

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        return self._matrix[start:stop, :stop] @ values[:stop]

    def block(self, start: int, stop: int) -> Floats:
        return self._matrix[start:stop, start:stop].copy()

    def transposed(self, start: int, stop: int, weights: Floats) -> Floats:
        return weights @ self._matrix[start:stop, :stop]


class _SparseKernel:
    def __init__(self, demand: Demand, mesh: Mesh) -> None:
        from scipy.sparse import csr_array

        rows, columns, weights = map(np.concatenate, zip(*_atom_entries(demand, mesh), strict=True))
        self._matrix = csr_array((weights, (rows, columns)), shape=(mesh.size, mesh.size))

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

    def transposed(self, start: int, stop: int, weights: Floats) -> Floats:
        return np.asarray(weights @ self._matrix[start:stop])[:stop]


class _KernelSum(NamedTuple):
    atoms: Kernel
    rest: Kernel

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        return self.atoms.product(start, stop, values) + self.rest.product(start, stop, values)

    def block(self, start: int, stop: int) -> Floats:
        return self.atoms.block(start, stop) + self.rest.block(start, stop)

    def transposed(self, start: int, stop: int, weights: Floats) -> Floats:
        return self.atoms.transposed(start, stop, weights) + self.rest.transposed(start, stop, weights)


def _add_continuous(matrix: Floats, table: SurvivalTable, mesh: Mesh) -> None:
    """A few panels' rows at a time, so that most of the empty upper triangle is skipped."""
    stride, count = mesh.stride, mesh.widths.size
    step = max(1, min(_BATCH // (stride * mesh.size), max(6, count // 6)))
    for first in range(0, count, step):
        last = min(first + step, count)
        rows = slice(first * stride, last * stride + (last == count))
        lowest = max(int(np.searchsorted(mesh.edges, mesh.edges[first] - table.support)) - 1, 0)
        matrix[rows, lowest * stride : last * stride] = continuous_rows(
            table, mesh, mesh.stock[rows], range(lowest, last)
        )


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

"""For many sizes with a common unit: a mesh that repeats with that unit, on which K is a convolution.

The lattice evaluator does this by FFT, which is accurate only relative to the largest value. A walk's values span
hundreds of orders of magnitude, so here the sums are taken one by one.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...exact_numbers import Floats
from ...model.levels import with_edges
from ..piecewise.demand import Demand
from ..piecewise.mesh import Mesh

#: More take over a minute.
MOST_PANELS = 30_000
#: The rows of so many periods are multiplied at once.
_PERIODS_AT_ONCE = 128


class PeriodicMesh(Mesh):
    def __init__(self, edges: Floats, order: int, period: float) -> None:
        super().__init__(edges, order)
        self.period = period

    def changed(self, edges: Floats, order: int) -> PeriodicMesh:
        return PeriodicMesh(edges, order, self.period)


def periodic_edges(demand: Demand, unit: float, levels: Floats, seeds: Floats) -> Floats | None:
    """``levels`` and ``seeds``, repeated with the unit. None if those are too many, or two levels become one."""
    offsets = with_edges(np.array([0, unit]), np.append(levels, seeds) % unit, demand.snap)[:-1]
    if offsets.size * levels[-1] > unit * MOST_PANELS:
        return None
    edges = (unit * np.arange(levels[-1] // unit + 2)[:, None] + offsets).ravel()
    edges = edges[edges < levels[-1] + demand.snap]
    nearest = np.searchsorted((edges[1:] + edges[:-1]) / 2, levels)
    edges[nearest] = levels
    return edges if np.diff(nearest).all() else None


class PeriodicKernel:
    """Each node reads its own kind, some periods down."""

    def __init__(self, demand: Demand, mesh: PeriodicMesh) -> None:
        self._nodes = int(np.searchsorted(mesh.edges, mesh.period - demand.snap)) * mesh.stride
        periods, atoms = mesh.size // self._nodes + 1, slice(demand.reachable_atoms)
        steps = np.rint(demand.sizes[atoms] / mesh.period).astype(int)
        self._shares = np.bincount(steps, demand.shares[atoms], periods)[:periods]
        self._longest = int(steps.max())
        padded = np.append(self._shares[::-1], np.zeros(periods - 1))
        self._matrix = sliding_window_view(padded, periods)[::-1]

    def product(self, start: int, stop: int, values: Floats) -> Floats:
        nodes, rows = self._nodes, []
        for first in range(start // nodes, (stop - 1) // nodes + 1, _PERIODS_AT_ONCE):
            last = min(first + _PERIODS_AT_ONCE - 1, (stop - 1) // nodes)
            lowest = max(first - self._longest, 0)
            below = values[lowest * nodes : last * nodes].reshape(last - lowest, nodes * values.shape[1])
            rows.append(np.ascontiguousarray(self._matrix[first : last + 1, lowest:last]) @ below)
        return np.concatenate(rows, dtype=float).reshape(-1, values.shape[1])[start % nodes :][: stop - start]

    def block(self, start: int, stop: int) -> Floats:
        size = stop - start
        spread = np.zeros(2 * size - 1)
        spread[size - 1 :: self._nodes] = self._shares[: (size - 1) // self._nodes + 1]
        return np.array(sliding_window_view(spread, size)[:, ::-1])

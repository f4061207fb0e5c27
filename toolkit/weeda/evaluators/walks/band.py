"""One band from stock 0 to a top, at one rate, on the solver's mesh and kernel."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ...exact_numbers import Floats, Indices
from ...model.layout import Layout
from ..panels.chunks import CHUNK_NODES, solve_band
from ..panels.grid import PanelGrid
from ..panels.merging import with_few_atoms
from ..piecewise.demand import Demand
from ..piecewise.mesh import LIMIT, Mesh
from .periodic import PeriodicKernel, PeriodicMesh

_GROWTH_PER_STRETCH = 2.5


class WalkGrid(PanelGrid):
    """Only a periodic mesh can afford every one of a great many atoms."""

    def __init__(self, demand: Demand, speeds: Floats, layout: Layout, levels: Floats, mesh: Mesh) -> None:
        super().__init__(demand_on(mesh, demand), speeds, layout, levels, mesh)
        if isinstance(mesh, PeriodicMesh):
            self.kernel = PeriodicKernel(demand, mesh)  # type: ignore[assignment]  # A walk never transposes it.


def demand_on(mesh: Mesh, demand: Demand) -> Demand:
    return demand if isinstance(mesh, PeriodicMesh) else with_few_atoms(demand)


def plain_grid(demand: Demand, mesh: Mesh) -> WalkGrid:
    """The kernel of a mesh, with no strategy on it."""
    levels = mesh.edges[[0, -1]]
    return WalkGrid(
        demand, np.zeros(1), Layout(levels.tolist(), np.zeros((1, 4), dtype=np.intp)), levels, mesh
    )


def _joins(mesh: Mesh, growth: float) -> Indices:
    """The nodes at which to cut a band, since elimination is accurate only relative to its largest unknown.

    A stretch is at most one of the solver's chunks, between which it would not update the stretches below.
    """
    stretch = np.floor(mesh.edges[:-1] * (growth / _GROWTH_PER_STRETCH))
    if not stretch.any():
        return np.empty(0, dtype=np.intp)
    within = np.arange(stretch.size) - np.searchsorted(stretch, stretch)
    return np.flatnonzero(within % max(1, CHUNK_NODES // mesh.stride) == 0) * mesh.stride


def walk_totals(
    grid: PanelGrid,
    speed: float,
    forcing: Floats,
    nodes: slice | None = None,
    below: Floats | None = None,
    growth: float = 0,
) -> tuple[Floats, Floats]:
    """Solve (a/λ)v′ + Kv − v + forcing = 0 on ``nodes``, with v = ``below`` under them and 0 at their top.

    Returns v as [node, column], and the chance of reaching the top, which is what a value there would add.
    Given Φ as ``growth``, that chance keeps its relative accuracy however small it is.
    """
    mesh, stride = grid.mesh, grid.mesh.stride
    nodes = slice(0, mesh.size) if nodes is None else nodes
    values = np.zeros((mesh.size, forcing.shape[1] + 1))
    if below is not None:
        values[: nodes.start, 1:] = below
    forcing = np.column_stack([np.zeros(mesh.size), forcing])
    joins = _joins(mesh, growth)
    joins = joins[(joins > nodes.start) & (joins < nodes.stop - 1)]
    for start, stop in pairwise([nodes.start, *joins.tolist(), nodes.stop]):
        rows = forcing[start // stride * stride : stop]
        solve_band(mesh, grid.kernel, slice(start, stop), speed / grid.demand.rate, values, rows)
        if start > nodes.start:
            lower = values[nodes.start : start]
            reaches = lower[:, :1].copy()
            lower[:, 0] = 0
            lower += reaches * values[start + LIMIT]
    return values[:, 1:], values[:, 0]

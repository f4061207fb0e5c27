"""Finer and finer meshes, until the error of r is small enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.layout import Layout
from ...model.levels import with_edges
from ...model.numbers import Floats
from ..piecewise.demand import Demand
from ..piecewise.grid import Grid, float_levels
from ..piecewise.mesh import Mesh
from .echoes import Carriers
from .grid import PanelGrid
from .meshing import NOTHING, first_mesh, lattice_mesh, panel_budget
from .values import PanelValues

_MOST_ROUNDS = 14
#: A draft is refined only if it is far off.
_DRAFT_SLACK = 300
#: An error that has stopped falling, within this many roundings of the largest value, is rounding.
_NOISY = 30


def refined_values(
    demand: Demand,
    speeds: Floats,
    layout: Layout,
    solve: Callable[[Grid], PanelValues],
    tolerance: float,
    *,
    scales: Floats | None = None,
    more_levels: Floats = NOTHING,
    draft: bool = False,
    jumps: bool = True,
) -> PanelValues:
    """Solve on finer and finer meshes until each r is within ``tolerance`` times its scale, by default itself.

    It gives up, and returns the best it has, when a finer mesh would cost too much or does not help.
    """
    levels = float_levels(layout)
    fixed = levels[layout.zero // 2 :]
    seeds, layers = _singularities(demand, speeds, layout, levels)
    if more_levels.size:
        fixed, seeds = with_edges(fixed, more_levels, demand.snap), np.union1d(seeds, more_levels)
    carriers = _carriers(demand, speeds, layout, levels, more_levels) if demand.echoing else None
    mesh = first_mesh(
        demand, fixed, seeds, tolerance, layers=layers, carriers=carriers, draft=draft, jumps=jumps
    )
    budget = max(panel_budget(demand, draft, fixed.size), mesh.widths.size) * 5 // 4
    if mesh.period:
        budget = max(budget, min(4 * mesh.widths.size, 20_000))
    values = solve(PanelGrid(demand, speeds, layout, levels, mesh))
    for _ in range(_MOST_ROUNDS):
        allowed = (
            (_DRAFT_SLACK if draft else 1)
            * tolerance
            * (np.abs(values.averages) if scales is None else scales)
        )
        cuts = values.cuts(allowed, budget - mesh.widths.size)
        edges = with_edges(mesh.edges, cuts, demand.snap / 8) if cuts.size else mesh.edges
        if edges.size == mesh.edges.size or values.grid.demand.lump:
            break
        mesh = (
            lattice_mesh(demand, fixed, edges, layers[1], tolerance)
            if mesh.period
            else Mesh(edges, mesh.order)
        )
        if mesh.widths.size > budget:
            break
        before, values = values.weighted.max(), solve(PanelGrid(demand, speeds, layout, levels, mesh))
        if before / 2 < values.weighted.max() < _NOISY * values.rounded.max():
            break
    return values


def _singularities(
    demand: Demand, speeds: Floats, layout: Layout, levels: Floats
) -> tuple[Floats, tuple[Floats, Floats]]:
    """The levels where a rate's decision changes below a band of its own, and the layers under the bands' tops."""
    runs_above = np.logical_or.accumulate(layout.running[:, ::-1], axis=1)[:, -2::-1]
    changes = ((layout.action[:, 1:] != layout.action[:, :-1]) & runs_above).any(axis=0)
    changes[layout.zero - 1] = True
    seeds = levels[np.unique(np.flatnonzero(changes) // 2)]
    # The exponent is that of exponential sizes. Other laws differ little where it is large enough to matter.
    layers = [
        (levels[band.last // 2], demand.rate / speeds[band.rate] - 1 / demand.mean)
        for band in layout.bands
        if 0 < speeds[band.rate] < demand.rate * demand.mean * (1 - 1e-6)
    ]
    tops, steepness = np.array(layers).reshape(-1, 2).T
    return seeds, (tops, steepness)


def _carriers(
    demand: Demand, speeds: Floats, layout: Layout, levels: Floats, more_levels: Floats
) -> Carriers:
    decisions = layout.action * len(speeds) + layout.final
    changes = (decisions[:, :-2:2] != decisions[:, 1:-1:2]) | (decisions[:, 1:-1:2] != decisions[:, 2::2])
    changes[:, layout.zero // 2] = True
    sources = np.union1d(levels[:-1], more_levels[more_levels < levels[-1]])
    below = np.searchsorted(levels, sources, side="right") - 1
    strengths = changes.T[below] | np.isin(sources, more_levels)[:, None]
    orders_per_size = demand.rate * demand.mean / np.maximum(speeds, demand.rate * demand.mean / 4)
    return Carriers(sources, strengths.astype(float), layout.final.T[2 * below + 2], orders_per_size / 4)

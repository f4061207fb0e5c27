"""The error of r, and the refinement that brings it down.

If the computed v leaves a residual ρ_i(s) in the running equation, the error of r is exactly the average of ρ under
the stationary distribution. The last Legendre coefficients on each panel stand for |ρ| there.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...model.layout import Layout
from ...model.numbers import Floats
from .demand import Demand
from .echoes import Carriers
from .mesh import GAUSS, LIMIT, Mesh, lean_of
from .meshing import NOTHING, first_mesh, lattice_mesh, panel_budget, with_edges
from .values import Grid, Values

EPSILON = float(np.finfo(float).eps)
_MOST_ROUNDS = 14
#: A relative error bound that is not worth another solve to lower.
_TIGHT = 2e-13
#: A draft is refined only if it is far off.
_DRAFT_SLACK = 300
#: An error that has stopped falling, within this many roundings of the largest value, is rounding.
_NOISY = 30


class CheckedValues(Values):
    """Values that know their error. The per-panel arrays are [panel, rate, column], in the units of v."""

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        return self.grid.mesh.tails(self.waiting), self.grid.mesh.tails(self.at_nodes)

    def _by_panel(self, values: Floats) -> Floats:
        return values.reshape(-1, *self.at_nodes.shape[1:])

    @cached_property
    def truncation(self) -> Floats:
        waiting, values = self._tails
        return self._by_panel((np.abs(waiting) + np.abs(values)).sum(axis=1))

    @cached_property
    def rounding(self) -> Floats:
        sizes = np.abs(self.at_nodes) + np.abs(self.waiting) + np.abs(self.averages) / self.grid.demand.rate
        table = self.grid.demand.table
        return (4 * EPSILON + (table.noise / 10 if table else 0)) * self._by_panel(
            self.grid.mesh.panels(sizes).max(axis=1)
        )

    @cached_property
    def runs(self) -> Floats:
        return self.grid.layout.running.T[self.grid.panel_cell, :, None].astype(float)

    @cached_property
    def weighted(self) -> Floats:
        """The truncation error that matters: a narrow panel holds the plant for a short while only."""
        grid, mesh = self.grid, self.grid.mesh
        # From a band's top the plant spreads downwards, more thickly near it.
        tops = np.sort(
            mesh.stock[[grid.nodes(band).stop for band in grid.layout.bands if grid.speeds[band.rate]]]
        )
        above = np.append(tops, np.inf)[np.searchsorted(tops, mesh.edges[1:])] - mesh.edges[:-1]
        share = np.minimum(1, mesh.widths / np.minimum(above, min(grid.demand.mean, mesh.edges[-1])))
        resolvable = np.maximum(self.truncation - 4 * (self.rounding + self._jitter), 0)
        return resolvable * self.runs * share[:, None, None]

    @property
    def _jitter(self) -> Floats:
        """What the rounding of the stock itself does to a steep v. No finer mesh removes it."""
        grid, mesh = self.grid, self.grid.mesh
        ends = mesh.panels(self.at_nodes)[:, [LIMIT, -1]]
        slopes = np.abs(ends[:, 1] - ends[:, 0]) / np.maximum(mesh.widths, 1e4 * grid.demand.snap)[:, None]
        return self._by_panel(EPSILON * mesh.edges[1:, None] * slopes)

    @cached_property
    def _merging(self) -> Floats:
        """A bound, by rate and column, on what merging atoms does to E v(s − Y): from v's jumps and bends."""
        demand, mesh = self.grid.demand, self.grid.mesh
        panels = mesh.panels(self.at_nodes)
        ends = mesh.basis.right @ panels[:, GAUSS:]
        jumps = np.abs(panels[:, LIMIT] - np.vstack([self.short[-1].ravel(), ends[:-1]])).sum(axis=0)
        wide = mesh.widths > 1e-7 * demand.reach
        slopes = ((ends - panels[:, LIMIT]) / mesh.widths[:, None])[wide]
        # The purchase bends the cost at 0 by no more than its price, which shows in the running cost's slope.
        price = np.abs(np.diff(self.running[:: mesh.stride], axis=0)[wide] / mesh.widths[wide, None, None])
        bends = (
            np.abs(np.diff(slopes, axis=0, prepend=0)).sum(axis=0) + price.max(axis=0).ravel() / demand.rate
        )
        return self._by_panel(demand.lump * jumps + 2 * demand.spread * bends)

    @cached_property
    def residual(self) -> Floats:
        """The size of ρ/λ on each panel."""
        residual = self.truncation + self.rounding
        return residual + self._merging if self.grid.demand.lump else residual

    @property
    def _with_margin(self) -> Floats:
        """Rounding in the kernel is systematic, and can add up to twenty times that of one value."""
        return self.residual + 10 * self.rounding

    @cached_property
    def error_bound(self) -> Floats:
        """The largest residual, for each column. It needs no further solve, but may be far too high."""
        return self.grid.demand.rate * (self._with_margin * self.runs).max(axis=(0, 1)) + self._other_errors

    @cached_property
    def error(self) -> Floats:
        """The stationary average of the residual, for each column."""
        grid = self.grid
        if (self.error_bound <= _TIGHT * np.abs(self.averages)).all():
            return self.error_bound
        residual = np.repeat(self._with_margin[:, None], grid.mesh.stride, axis=1)
        # On an edge, where rate 0 may rest, the equation itself is solved and nothing is truncated.
        residual[:, :GAUSS] -= self.truncation[:, None]
        residual = self._by_panel(residual) * grid.demand.rate
        average = Values(
            grid, np.concatenate([residual, residual[None, -grid.mesh.stride]]), 0 * self.charges
        ).averages
        return np.minimum(2 * np.abs(average) + self._other_errors, self.error_bound)

    @property
    def _other_errors(self) -> Floats:
        rounding = EPSILON * (8 + np.sqrt(self.grid.mesh.size)) * np.abs(self.averages)
        return np.asarray(rounding + self.border.doubt)

    def cuts(self, allowed: Floats, most: int) -> Floats:
        """New edges for the panels whose error, in any column, is more than ``allowed`` for r."""
        excess = self.weighted * (self.grid.demand.rate / np.maximum(allowed, 1e-200))
        if excess.max() <= 1:
            return NOTHING
        excess = excess.reshape(len(excess), -1)
        panels, worst = np.arange(len(excess)), excess.argmax(axis=1)
        waiting, values = (tails[panels, :, worst] for tails in self._tails)
        larger = np.where((np.abs(waiting) - np.abs(values)).sum(axis=1, keepdims=True) > 0, waiting, values)
        return self.grid.mesh.cuts(excess[panels, worst], lean_of(larger), most)


def float_levels(layout: Layout) -> Floats:
    """The levels as doubles, kept apart where exact levels round to the same one."""
    levels = np.array(layout.levels, dtype=float)
    for below in np.flatnonzero(levels[1:] <= levels[:-1])[::-1]:
        while below >= 0 and levels[below] >= levels[below + 1]:
            levels[below] = np.nextafter(levels[below + 1], -np.inf)
            below -= 1
    return levels


def refined_values(
    demand: Demand,
    speeds: Floats,
    layout: Layout,
    solve: Callable[[Grid], CheckedValues],
    tolerance: float,
    *,
    scales: Floats | None = None,
    more_levels: Floats = NOTHING,
    draft: bool = False,
    jumps: bool = True,
) -> CheckedValues:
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
    values = solve(Grid(demand, speeds, layout, levels, mesh))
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
        before, values = values.weighted.max(), solve(Grid(demand, speeds, layout, levels, mesh))
        if before / 2 < values.weighted.max() < _NOISY * values.rounding.max():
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

"""r and v on panels, and which panels to split."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...model.numbers import Floats
from ..piecewise.border import solve_border
from ..piecewise.mesh import GAUSS, LIMIT, lean_of
from ..piecewise.system import Costs, Elimination
from ..piecewise.values import EPSILON, NodalValues
from .meshing import NOTHING


class PanelValues(NodalValues):
    def average(self, function: Floats) -> Floats:
        costs = Costs(function, np.zeros((*self.layout.action.shape, function.shape[2])), self.costs.clock)
        return solve_border(*Elimination(self.bands, costs).border_system(), cheapest=False).averages

    @cached_property
    def truncation(self) -> float:
        return float(self.grid.demand.rate * self.weighted.max())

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
        resolvable = np.maximum(self.unresolved - 4 * (self.rounded + self._jitter), 0)
        return resolvable * self.runs * share[:, None, None]

    @property
    def _jitter(self) -> Floats:
        """What the rounding of the stock itself does to a steep v. No finer mesh removes it."""
        grid, mesh = self.grid, self.grid.mesh
        ends = mesh.panels(self.at_nodes)[:, [LIMIT, -1]]
        slopes = np.abs(ends[:, 1] - ends[:, 0]) / np.maximum(mesh.widths, 1e4 * grid.demand.snap)[:, None]
        return self.by_panel(EPSILON * mesh.edges[1:, None] * slopes)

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
        price = np.abs(
            np.diff(self.costs.running[:: mesh.stride], axis=0)[wide] / mesh.widths[wide, None, None]
        )
        bends = (
            np.abs(np.diff(slopes, axis=0, prepend=0)).sum(axis=0) + price.max(axis=0).ravel() / demand.rate
        )
        return self.by_panel(demand.lump * jumps + 2 * demand.spread * bends)

    @cached_property
    def residual(self) -> Floats:
        """The size of ρ/λ on each panel."""
        residual = self.unresolved + self.rounded
        return residual + self._merging if self.grid.demand.lump else residual

    def cuts(self, allowed: Floats, most: int) -> Floats:
        """New edges for the panels whose error, in any column, is more than ``allowed`` for r."""
        excess = self.weighted * (self.grid.demand.rate / np.maximum(allowed, 1e-200))
        if excess.max() <= 1:
            return NOTHING
        excess = excess.reshape(len(excess), -1)
        panels, worst = np.arange(len(excess)), excess.argmax(axis=1)
        waiting, values = (
            tails[panels, :, worst] for tails in map(self.grid.mesh.tails, (self.waiting, self.at_nodes))
        )
        larger = np.where((np.abs(waiting) - np.abs(values)).sum(axis=1, keepdims=True) > 0, waiting, values)
        return self.grid.mesh.cuts(excess[panels, worst], lean_of(larger), most)

"""r and v on panels, and how much of their error a finer mesh would remove. Arrays are [panel, rate, column]."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...exact_numbers import Floats
from ...model.levels import with_edges
from ..piecewise.border import solve_border
from ..piecewise.mesh import GAUSS, LIMIT, Mesh
from ..piecewise.system import Costs, Elimination
from ..piecewise.values import NodalValues
from .grid import PanelGrid
from .merging import MergedDemand
from .occupation import time_at_nodes

#: A polynomial's tail within so many roundings is rounding. With less, refinement would chase noise.
_ROUNDINGS = 4
#: Refinement spares a panel narrower than this many mean orders. It is rough if its tail is so many roundings.
_NARROW, _POINTWISE = 1e-3, 1e3
_EDGES_AT_ONCE = 200


class PanelValues(NodalValues):
    grid: PanelGrid
    #: Solves the same problem on another mesh.
    on_mesh: Callable[[Mesh], PanelValues]

    def at(self, rate: int, height: Any) -> Floats:
        """The panel next to a singularity is too narrow to matter to r, and so is left unresolved.

        A height inside it becomes an edge of another mesh. There the equation itself gives v, and no polynomial.
        """
        mesh, demand, heights = self.grid.mesh, self.grid.demand, np.ravel(height)
        found = super().at(rate, heights)
        rough = self.unresolved[:, rate, 0] > _POINTWISE * self.rounded[:, rate, 0]
        panel, snap = mesh.panel_of(heights), demand.snap if demand.sizes.size else 0
        inside = (rough & (mesh.widths < _NARROW * demand.mean))[panel] & (heights > mesh.edges[panel] + snap)
        places = np.flatnonzero(inside)
        for first in range(0, places.size, _EDGES_AT_ONCE):
            some = places[first : first + _EDGES_AT_ONCE]
            finer = self.on_mesh(Mesh(with_edges(mesh.edges, heights[some], snap), mesh.order))
            found[some] = NodalValues.at(finer, rate, heights[some])
        return found.reshape(np.shape(height))

    def average(self, function: Floats) -> Floats:
        costs = Costs(function, np.zeros((*self.layout.action.shape, function.shape[2])), self.costs.clock)
        return solve_border(*Elimination(self.bands, costs).border_system(), cheapest=False).averages

    def time_at_nodes(self) -> Floats:
        """The weights, as [rate, node], that give the average of any function that this mesh resolves."""
        return time_at_nodes(self.grid, self.bands, self.border_visits())

    @cached_property
    def truncation(self) -> float:
        return float(self.grid.demand.rate * self.removable.max())

    @cached_property
    def removable(self) -> Floats:
        """What each panel may add to the error of r/λ, without what is only rounding."""
        beyond_rounding = np.maximum(self.unresolved - _ROUNDINGS * self.rounded, 0)
        return beyond_rounding * self.runs * self._most_time()[:, None, None]

    def _most_time(self) -> Floats:
        """Roughly the largest share of time on each panel.

        Orders spread the stock over about their mean. Just under a band's top, it lies as thickly as it is near.
        """
        grid, mesh = self.grid, self.grid.mesh
        ends = [
            nodes.stop
            for band, nodes in zip(grid.layout.bands, self.bands.nodes, strict=True)
            if grid.speeds[band.rate]
        ]
        tops = np.append(np.sort(mesh.stock[ends]), np.inf)
        to_top = tops[np.searchsorted(tops, mesh.edges[1:])] - mesh.edges[:-1]
        return np.minimum(1, mesh.widths / np.minimum(to_top, min(grid.demand.mean, mesh.edges[-1])))

    @cached_property
    def residual(self) -> Floats:
        demand, residual = self.grid.demand, self.unresolved + self.rounded
        return residual + self._merging_error(demand) if isinstance(demand, MergedDemand) else residual

    def _merging_error(self, demand: MergedDemand) -> Floats:
        """A bound on what merging atoms does to E v(s − Y), from all the jumps and bends of v."""
        mesh = self.grid.mesh
        panels = mesh.panels(self.at_nodes)
        starts, ends = panels[:, LIMIT], mesh.basis.right @ panels[:, GAUSS:]
        jumps = np.abs(starts - np.vstack([self.short[-1].ravel(), ends[:-1]])).sum(axis=0)
        # On a very narrow panel a slope is mostly rounding.
        wide = mesh.widths > 1e-7 * demand.reach
        slopes = (ends - starts)[wide] / mesh.widths[wide, None]
        bends = np.abs(np.diff(slopes, axis=0, prepend=0)).sum(axis=0)
        # The purchase bends the cost at 0 by no more than its price, which shows in the running cost's slope.
        prices = np.diff(self.costs.running[:: mesh.stride], axis=0)[wide] / mesh.widths[wide, None, None]
        bends += np.abs(prices).max(axis=0).ravel() / demand.rate
        return self.by_panel(demand.lump * jumps + 2 * demand.spread * bends)

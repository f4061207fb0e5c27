"""The average cost r and the relative values v of a strategy, on one mesh.

    running:    a_i v_i′(s) + λ(Kv_i(s) + F̄(s) v_i(0−) − v_i(s)) + c_i(s) = r
    switching:  v_i(s) = c_q(i, j) + v_j(max(s, 0))

The bands are solved one by one, each in terms of r and of the border states' values. Several kinds of cost can be
accounted at once, one to a column.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import compress

import numpy as np

from ...model.layout import Band, Layout
from ...model.numbers import Floats, Indices
from .bands import solve_band
from .border import Border, solve_border
from .demand import Demand
from .kernel import build_kernel, shortage_shares
from .mesh import LIMIT, Mesh
from .ordering import Stretch, solving_order


class Grid:
    """A strategy's table on a mesh that has an edge at each of its levels, with the kernel of that mesh."""

    def __init__(self, demand: Demand, speeds: Floats, layout: Layout, levels: Floats, mesh: Mesh) -> None:
        # Only a lattice kernel is quick enough for any number of atoms.
        self.demand = demand if mesh.period else demand.merged
        self.speeds, self.layout, self.levels, self.mesh = speeds, layout, levels, mesh
        shortages = layout.zero // 2
        self.shortage = shortage_shares(self.demand, mesh, levels[: shortages + 1])
        self.kernel = build_kernel(self.demand, mesh, self.shortage.sum(axis=1))
        points = np.searchsorted(mesh.edges, levels[shortages:]) * mesh.stride
        #: The first node of each cell, and the end of the last. The cells below 0 have none.
        self.first_node: Indices = np.zeros(layout.action.shape[1] + 1, dtype=np.intp)
        self.first_node[layout.zero :: 2], self.first_node[layout.zero + 1 :: 2] = points, points + 1
        #: The cell of each node.
        self.cell = np.repeat(np.arange(layout.action.shape[1]), self.first_node[1:] - self.first_node[:-1])

    def nodes(self, band: Band) -> slice:
        return slice(int(self.first_node[band.first]), int(self.first_node[band.last + 1]))

    def lowest_reached(self, node: int) -> int:
        """No order takes the stock from this node, or a higher one, to a node below the one returned."""
        if self.demand.table:
            return 0
        lowest = self.mesh.stock[node] - self.demand.sizes[-1] - 2 * self.demand.snap
        return max(int(np.searchsorted(self.mesh.edges, lowest)) - 1, 0) * self.mesh.stride

    @cached_property
    def panel_cell(self) -> Indices:
        return self.cell[LIMIT :: self.mesh.stride]

    @cached_property
    def excess(self) -> Floats:
        """E(Y − s)⁺ at the nodes."""
        return self.demand.excess(self.mesh.stock)

    def after_order(self, values: Floats, short: Floats) -> Floats:
        """The expected value just after an order, from values at the nodes and in the cells below 0."""
        flat = values.reshape(len(values), -1)
        expected = self.kernel.product(0, len(flat), flat) + self.shortage @ short.reshape(len(short), -1)
        return expected.reshape(values.shape)


class _Bands:
    """The values on all bands, end to end in ``store``, as combinations of these columns:

    each top of a band that is unknown, each rate's restart at 0 after a shortage, the time, and the costs.
    """

    def __init__(self, grid: Grid, charges: Floats) -> None:
        self.grid, self.charges, layout = grid, charges, grid.layout
        own = np.zeros(layout.action.shape, dtype=np.intp)
        shifts, used = [], 0
        for index, band in enumerate(layout.bands):
            nodes = grid.nodes(band)
            own[band.rate, band.first : band.last + 1] = index
            shifts.append(used - nodes.start)
            used += nodes.stop - nodes.start
        #: The band that the plant is in once it has made its switches, as [node, rate].
        self.band_of: Indices = np.take_along_axis(own, layout.final, axis=0).T[grid.cell]
        #: Where in ``store`` its value is.
        self.slot: Indices = np.array(shifts)[self.band_of] + np.arange(grid.mesh.size)[:, None]
        self.paid: Floats = charges.transpose(1, 0, 2)[grid.cell]
        smallest = 0 if grid.demand.table else grid.demand.sizes[0] - 2 * grid.demand.snap
        self.order = solving_order([self._stretch(band) for band in layout.bands], smallest)
        unknown = [self.order[index] for index in range(len(layout.bands))]
        self.climbing = list(compress(layout.bands, unknown))
        #: The column of each band's top, or -1.
        self.tops: Indices = np.cumsum(unknown) * unknown - 1
        self.restarts = sorted(set(layout.final[:, : layout.zero].ravel().tolist()))
        self.restart_of = np.searchsorted(self.restarts, layout.final[:, : layout.zero]) + len(self.climbing)
        self.time = len(self.climbing) + len(self.restarts)
        self.store = np.zeros((used, self.time + 1 + charges.shape[2]))
        self._reaches = np.zeros((len(layout.bands), self.store.shape[1]), dtype=bool)
        self._reaches[:, len(self.climbing) :] = True

    def _stretch(self, band: Band) -> Stretch:
        grid, nodes, speed = self.grid, self.grid.nodes(band), self.grid.speeds[band.rate]
        bottom, top = grid.levels[(band.first - 1) // 2], grid.levels[band.last // 2]
        if not speed:
            return Stretch(bottom, top, math.inf, None)
        onward = int(self.band_of[nodes.stop, band.rate])
        return Stretch(bottom, top, (top - bottom) * grid.demand.rate / speed, onward)

    def solve(self, index: int, running: Floats) -> None:
        """One band, after all those that an order can lead to."""
        grid, band, costs = self.grid, self.grid.layout.bands[index], self.charges.shape[2]
        mesh, rate, zero, i = grid.mesh, grid.demand.rate, grid.layout.zero, band.rate
        nodes = grid.nodes(band)
        below = slice(grid.lowest_reached(nodes.start), nodes.start)
        # Among many bands, one can reach the tops of only a few.
        reaches = self._reaches[index]
        known_top = bool(grid.speeds[i]) and not self.order[index]
        reaches[self.tops[index]] = True
        if known_top:
            reaches |= self._reaches[self.band_of[nodes.stop, i]]
        reaches |= self._reaches[np.flatnonzero(np.bincount(self.band_of[below, i]))].any(axis=0)
        columns = np.flatnonzero(reaches)
        # A known top has column 0 to itself, until its value is put in.
        values = np.zeros((mesh.size, known_top + columns.size))
        values[below, known_top:] = self.store.take(self.slot[below, i], axis=0).take(columns, axis=1)
        values[below, -costs:] += self.paid[below, i]
        short = np.zeros((zero, values.shape[1]))
        short[np.arange(zero), self.restart_of[i] - reaches.size] = 1
        short[:, -costs:] = self.charges[i, :zero]
        rows = slice(nodes.start // mesh.stride * mesh.stride, nodes.stop)
        forcing = grid.shortage[rows] @ short
        forcing[:, -costs - 1] = 1 / rate
        forcing[:, -costs:] += running[rows, i] / rate
        top = int(np.searchsorted(columns, self.tops[index]))
        solve_band(mesh, grid.kernel, nodes, grid.speeds[i] / rate, values, forcing, top)
        solved = values[nodes, known_top:]
        if known_top:
            at_top = self.store[self.slot[nodes.stop, i], columns]
            at_top[-costs:] += self.paid[nodes.stop, i]
            solved += values[nodes, :1] * at_top
        self.store[self.slot[nodes.start, i] :][: len(solved), columns] = solved

    def border(self, cheapest: bool) -> Border:
        at = np.array([self.grid.nodes(band).stop for band in self.climbing] + [0] * len(self.restarts))
        rates = np.array([band.rate for band in self.climbing] + self.restarts)
        equations = self.store[self.slot[at, rates]]
        equations[:, self.time + 1 :] += self.paid[at, rates]
        # However unlikely it is, a band can be climbed to its top.
        return solve_border(
            equations, self.tops[self.band_of[at, rates], None] == np.arange(self.time), cheapest
        )


class Values:
    """The solution for costs per unit time ``running[node, rate, column]`` and ``charges[rate, cell, column]``."""

    def __init__(self, grid: Grid, running: Floats, charges: Floats, cheapest: bool = False) -> None:
        self.grid, self.running, self.charges = grid, running, charges
        bands = _Bands(grid, charges)
        for index in bands.order:
            bands.solve(index, running)
        self.border = bands.border(cheapest)
        #: r, for each column.
        self.averages = self.border.averages
        solved = bands.store @ np.vstack([self.border.values, -self.averages, np.eye(self.averages.size)])
        #: v, as [node, rate, column].
        self.at_nodes: Floats = solved[bands.slot] + bands.paid
        short = self.border.values[bands.restart_of] + charges[:, : grid.layout.zero]
        #: v in the cells below 0, as [cell, rate, column].
        self.short: Floats = short.transpose(1, 0, 2)

    @cached_property
    def waiting(self) -> Floats:
        """The value of waiting for the next order with the stock held still. If a rate runs, v − (a/λ)v′ is this."""
        after = self.grid.after_order(self.at_nodes, self.short)
        return after + (self.running - self.averages) / self.grid.demand.rate

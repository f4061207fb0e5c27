"""The average cost r and the relative values v of a strategy, on one mesh.

    running:    a_i v_i′(s) + λ(Kv_i(s) + F̄(s) v_i(0−) − v_i(s)) + c_i(s) = r
    switching:  v_i(s) = c_q(i, j) + v_j(max(s, 0))

An order only throws the plant into a band that begins lower, so the bands are solved in that order, each in terms
of r and of the border states' values. Several kinds of cost can be accounted at once, one to a column.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..model.layout import Band, Layout
from ..model.numbers import Floats, Indices
from .bands import solve_band
from .border import solve_border
from .demand import Demand
from .kernel import build_kernel, shortage_shares
from .mesh import LIMIT, Mesh


class Grid:
    """A strategy's table on a mesh that has an edge at each of its levels, with the kernel of that mesh."""

    def __init__(self, demand: Demand, speeds: Floats, layout: Layout, levels: Floats, mesh: Mesh) -> None:
        # Only a lattice kernel is quick enough for any number of atoms.
        self.demand = demand if mesh.period else demand.merged
        self.speeds, self.layout, self.mesh = speeds, layout, mesh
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


class Values:
    """The solution for costs per unit time ``running[node, rate, column]`` and ``charges[rate, cell, column]``."""

    def __init__(self, grid: Grid, running: Floats, charges: Floats, cheapest: bool = False) -> None:
        self.grid, self.running, self.charges = grid, running, charges
        layout, mesh, rate = grid.layout, grid.mesh, grid.demand.rate
        bands, zero = layout.bands, layout.zero
        climbing = [band for band in bands if grid.speeds[band.rate]]
        restarts, restart_of = np.unique(layout.final[:, :zero], return_inverse=True)
        restart_of = restart_of.reshape(-1, zero) + len(climbing)
        time = len(climbing) + restarts.size
        columns = time + 1 + charges.shape[2]

        # The bands' values lie end to end in ``store``; ``slot`` finds, for any node and rate, the one that runs.
        shift = np.zeros(layout.action.shape, dtype=np.intp)
        band_of = np.full(layout.action.shape, -1)
        used = 0
        for band in bands:
            nodes = grid.nodes(band)
            shift[band.rate, band.first : band.last + 1] = used - nodes.start
            used += nodes.stop - nodes.start
        slot = shift[layout.final, np.arange(shift.shape[1])].T[grid.cell] + np.arange(mesh.size)[:, None]
        store = np.empty((used, columns))
        paid = charges.transpose(1, 0, 2)[grid.cell]

        top, values = 0, np.zeros((mesh.size, columns))
        for band in bands:
            nodes, i = grid.nodes(band), band.rate
            below = slice(grid.lowest_reached(nodes.start), nodes.start)
            values[below] = store[slot[below, i]]
            values[below, time + 1 :] += paid[below, i]
            short = np.zeros((zero, columns))
            short[np.arange(zero), restart_of[i]] = 1
            short[:, time + 1 :] = charges[i, :zero]
            rows = slice(nodes.start // mesh.stride * mesh.stride, nodes.stop)
            forcing = grid.shortage[rows] @ short
            forcing[:, time] = 1 / rate
            forcing[:, time + 1 :] += running[rows, i] / rate
            solve_band(mesh, grid.kernel, nodes, grid.speeds[i] / rate, values, forcing, top)
            store[slot[nodes.start, i] :][: nodes.stop - nodes.start] = values[nodes]
            values[below.start : nodes.stop] = 0
            if grid.speeds[i]:
                band_of[i, band.first : band.last + 1] = top
                top += 1

        at = np.array([grid.nodes(band).stop for band in climbing] + [0] * restarts.size)
        rates = np.array([band.rate for band in climbing] + restarts.tolist())
        equations = store[slot[at, rates]]
        equations[:, time + 1 :] += paid[at, rates]
        # However unlikely it is, a band can be climbed to its top.
        leads = band_of[layout.final[rates, grid.cell[at]], grid.cell[at], None] == np.arange(time)
        self.border = solve_border(equations, leads, cheapest)
        #: r, for each column.
        self.averages = self.border.averages
        solved = store[:, :time] @ self.border.values + store[:, time + 1 :]
        solved -= store[:, time, None] * self.averages
        #: v, as [node, rate, column].
        self.at_nodes: Floats = solved[slot] + paid
        #: v in the cells below 0, as [cell, rate, column].
        self.short: Floats = (self.border.values[restart_of] + charges[:, :zero]).transpose(1, 0, 2)

    @cached_property
    def waiting(self) -> Floats:
        """The value of waiting for the next order with the stock held still. If a rate runs, v − (a/λ)v′ is this."""
        after = self.grid.after_order(self.at_nodes, self.short)
        return after + (self.running - self.averages) / self.grid.demand.rate

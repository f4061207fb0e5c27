"""The linear system for r and v on one grid.

    running:    a_i v_i′(s) + λ(Kv_i(s) + F̄(s) v_i(0−) − v_i(s)) + cost_i(s) = r·clock_i(s)
    switching:  v_i(s) = c_q(i, j) + v_j(max(s, 0))

An order only throws the plant into a band that begins lower. So the bands can be solved one by one, if a few values
are left unknown: that at the top of each band, and that of each rate which restarts at 0 after a shortage. Those are
the border states. Their own equations then make a small system, which ``border`` solves.
"""

from __future__ import annotations

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...exact_numbers import Flags, Floats, Indices
from ...model.layout import Band
from .border import Border
from .grid import Grid
from .ordering import BandOutline, solving_order

#: Rows are copied in batches, since a history's table is the largest thing in memory.
_ROWS_AT_ONCE = 30_000


class Costs(NamedTuple):
    """Several kinds of cost can be accounted at once, one to a column."""

    #: Per unit time, as [node, rate, column].
    running: Floats
    #: For the switches made on arriving in a state, as [rate, cell, column].
    charges: Floats
    #: The time that passes per unit time, as [node, rate]. See ``Tariff.above_floor``.
    clock: Floats


class Bands:
    """The bands of a grid: where each state leads, in which order to solve them, and the border states."""

    def __init__(self, grid: Grid) -> None:
        self.grid, layout = grid, grid.layout
        own = np.zeros(layout.action.shape, dtype=np.intp)
        for index, band in enumerate(layout.bands):
            own[band.rate, band.first : band.last + 1] = index
        #: The band that the plant is in once it has made its switches, as [rate, cell].
        self.entered: Indices = own[layout.final, np.arange(layout.action.shape[1])]
        self.nodes = [grid.nodes(band) for band in layout.bands]
        smallest_order = 0 if grid.demand.table else grid.demand.sizes[0] - 2 * grid.demand.snap
        #: For each band, whether its top is a border state; and the bands in solving order.
        self.top_unknown = solving_order(list(map(self._outline, layout.bands, self.nodes)), smallest_order)
        self.order = list(self.top_unknown)
        unknown = [self.top_unknown[index] for index in range(len(layout.bands))]
        climbing = list(compress(range(len(unknown)), unknown))
        restarts = sorted(set(layout.final[:, : layout.zero].ravel().tolist()))
        #: The border states, as a rate and a node each: first the tops, then the restarts.
        self.border_rates = np.array([layout.bands[index].rate for index in climbing] + restarts)
        self.border_nodes = np.array([self.nodes[index].stop for index in climbing] + [0] * len(restarts))
        self.tops = len(climbing)
        #: The border state of each band's top, or −1; and that of each (rate, cell below 0).
        self.top_state: Indices = np.cumsum(unknown) * unknown - 1
        self.restart_state = np.searchsorted(restarts, layout.final[:, : layout.zero]) + self.tops

    def _outline(self, band: Band, nodes: slice) -> BandOutline:
        grid, speed = self.grid, self.grid.speeds[band.rate]
        bottom, top = grid.levels[(band.first - 1) // 2], grid.levels[band.last // 2]
        if not speed:
            return BandOutline(bottom, top, math.inf, None)
        onward = int(self.entered[band.rate, band.last + 1])
        return BandOutline(bottom, top, (top - bottom) * grid.demand.rate / speed, onward)


class Elimination:
    """v on all the bands, as a combination of these columns: each border state's value, −r, and each cost.

    A band is solved on its live columns only. All but the tops are always live, so those are counted from the end,
    where they have the same place in any selection.
    """

    def __init__(self, bands: Bands, costs: Costs) -> None:
        self._bands, self._grid, self._costs = bands, bands.grid, costs
        #: The column of −r, which holds the expected time to the next border state; and the first cost, from the end.
        self._time, self._first_cost = bands.border_rates.size, -costs.charges.shape[2]
        lengths = [nodes.stop - nodes.start for nodes in bands.nodes]
        # The bands lie end to end in one table, where band b has its node n in row n + shift[b].
        self._shift = np.cumsum([0, *lengths[:-1]]) - [nodes.start for nodes in bands.nodes]
        self._table = np.zeros((sum(lengths), self._time + 1 + costs.charges.shape[2]))
        #: The columns that are not zero for each band. Among many bands, one can reach the tops of only a few.
        self._live = np.zeros((len(lengths), self._table.shape[1]), dtype=bool)
        self._live[:, bands.tops :] = True
        for index in bands.order:
            self._solve(index)

    def _rows(self, rates: Indices | int, nodes: Indices, columns: Indices | slice = slice(None)) -> Floats:
        """v in any states whose bands are solved, with the switches that lead there."""
        cells = self._grid.cell[nodes]
        rows = self._table.take(self._shift[self._bands.entered[rates, cells]] + nodes, axis=0)[:, columns]
        rows[:, self._first_cost :] += self._costs.charges[rates, cells]
        return rows

    def _solve(self, index: int) -> None:
        """One band, after all those that an order can lead to."""
        bands, grid, band = self._bands, self._grid, self._grid.layout.bands[index]
        nodes, rate = bands.nodes[index], band.rate
        lowest = grid.lowest_reached(nodes.start)
        top_is_known = bool(grid.speeds[rate]) and not bands.top_unknown[index]

        # The band depends on whatever the bands that it leads to depend on.
        live = self._live[index]
        live |= self._live[bands.entered[rate, grid.cell[lowest] : band.first]].any(axis=0)
        if top_is_known:
            live |= self._live[bands.entered[rate, band.last + 1]]
        columns = live.nonzero()[0]

        # One more column in front finds the chance of reaching the top, by which the value there counts.
        below, forcing = self._below(rate, lowest, nodes.start, columns), self._forcing(rate, nodes, columns)
        solved = grid.solve_band(nodes, grid.speeds[rate] / grid.demand.rate, below, forcing)
        reaches_top, own = solved[:, 0], self._table[self._shift[index] + nodes.start :][: len(solved)]
        if top_is_known:
            solved[:, 1:] += reaches_top[:, None] * self._rows(rate, np.array([nodes.stop]), columns)
        own[:, columns] = solved[:, 1:]
        if bands.top_unknown[index]:
            own[:, bands.top_state[index]], live[bands.top_state[index]] = reaches_top, True

    def _below(self, rate: int, lowest: int, stop: int, columns: Indices) -> Floats:
        """v on the nodes under a band, where an order may land."""
        below = np.zeros((stop - lowest, 1 + columns.size))
        for start in range(lowest, stop, _ROWS_AT_ONCE):
            some = np.arange(start, min(start + _ROWS_AT_ONCE, stop))
            below[start - lowest :][: some.size, 1:] = self._rows(rate, some, columns)
        return below

    def _forcing(self, rate: int, nodes: slice, columns: Indices) -> Floats:
        """What comes with each order on average: the restart if it is short, and the time and cost until it comes."""
        grid, costs, first_cost = self._grid, self._costs, self._first_cost
        restart_columns = self._bands.restart_state[rate] - self._table.shape[1]
        after_shortage = np.zeros((grid.layout.zero, 1 + columns.size))
        after_shortage[np.arange(grid.layout.zero), restart_columns] = 1
        after_shortage[:, first_cost:] = costs.charges[rate, : grid.layout.zero]

        from_first_panel = slice(nodes.start // grid.mesh.stride * grid.mesh.stride, nodes.stop)
        forcing = grid.shortage[from_first_panel] @ after_shortage
        forcing[:, first_cost - 1] = costs.clock[from_first_panel, rate] / grid.demand.rate
        forcing[:, first_cost:] += costs.running[from_first_panel, rate] / grid.demand.rate
        return np.asarray(forcing)

    def border_system(self) -> tuple[Floats, Flags]:
        """The arguments of ``solve_border``."""
        bands, grid = self._bands, self._grid
        equations = self._rows(bands.border_rates, bands.border_nodes)
        chances = equations[:, : self._time]
        chances[chances < grid.least_chance] = 0
        # However unlikely it is, a band can be climbed to its top.
        entered = bands.entered[bands.border_rates, grid.cell[bands.border_nodes]]
        return equations, bands.top_state[entered, None] == np.arange(self._time)

    def values(self, border: Border) -> tuple[Floats, Floats]:
        """v as [node, rate, column], and in the cells below 0 as [cell, rate, column]."""
        grid, charges = self._grid, self._costs.charges
        on_bands = self._table @ np.vstack([border.values, -border.averages, np.eye(border.averages.size)])
        lengths = np.diff(grid.first_node)
        rows = np.repeat(self._shift[self._bands.entered.T], lengths, axis=0)
        rows += np.arange(grid.mesh.size)[:, None]
        at_nodes = on_bands.take(rows, axis=0) + np.repeat(charges.transpose(1, 0, 2), lengths, axis=0)
        short = border.values[self._bands.restart_state] + charges[:, : grid.layout.zero]
        return at_nodes, short.transpose(1, 0, 2)

"""The stationary distribution on the lattice.

At a positive rate its density π obeys (a/λ)π′ = K*π − π + arrivals/λ, where K* looks upwards. In a mirror that is the
running equation, so the bands are solved as they are for v, but in the opposite order, each handing on what leaves it.
Arrays on the nodes hold a density at the Gauss nodes, and a point mass on and just above each edge.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ...exact_numbers import Floats
from ...legendre import legendre_values
from ..piecewise.mesh import GAUSS
from ..piecewise.system import Bands
from .grid import LatticeGrid


class Occupation:
    """``visits`` is how often the plant passes each border state, per unit time."""

    def __init__(self, grid: LatticeGrid, bands: Bands, visits: Floats) -> None:
        self._grid, self._bands, mesh = grid, bands, grid.mesh
        #: The share of time, and the arrivals per unit time after any switches, as [rate, node].
        self.density, self._arrivals = (np.zeros((grid.speeds.size, mesh.size)) for _ in range(2))
        #: The arrivals per unit time before any switches, as [rate, cell]. Those within a band are left out.
        self.entries: Floats = np.zeros(grid.layout.action.shape)
        #: What turns a density into a share of time.
        self._lengths = np.ones(mesh.size)
        mesh.panels(self._lengths)[:, GAUSS:, 0] = mesh.widths[:, None] * mesh.basis.weights
        for rate, node, flow in zip(bands.border_rates, bands.border_nodes, visits, strict=True):
            self._arrive(rate, node, np.array([flow]))
        for index in reversed(bands.order):
            self._fill(index)
        #: The share of time that each node stands for, as [rate, node]. It takes over the arrivals' memory.
        self.weights = np.multiply(self.density, self._lengths, out=self._arrivals)
        self.entries[:, : grid.layout.zero] = grid.demand.rate * self.weights @ grid.shortage

    def _arrive(self, rate: int, first: int, flow: Floats) -> None:
        """Book a flow into the nodes from ``first`` on, at the rate that runs once the switches are made."""
        nodes = np.arange(first, first + flow.size)
        cells = self._grid.cell[nodes]
        self._arrivals[self._grid.layout.final[rate, cells], nodes] += flow
        self.entries[rate] += np.bincount(cells, flow * self._lengths[nodes], self.entries.shape[1])

    def _fill(self, index: int) -> None:
        """One band's density from its arrivals. What leaves it, at its top or by an order, arrives elsewhere."""
        grid, nodes, rate = self._grid, self._bands.nodes[index], self._grid.layout.bands[index].rate
        orders, speed = grid.demand.rate, grid.speeds[rate]
        if speed:
            leaving = self._climb(rate, nodes)
            # The flow through a top that is a border state has been booked already, from ``visits``.
            if not self._bands.top_unknown[index]:
                self._arrive(rate, nodes.stop, np.array([leaving]))
        else:
            arrivals = self._arrivals[rate, nodes][::-1, None] / orders
            self.density[rate, nodes] = grid.along_cells(grid.lattice.landings, arrivals)[::-1, 0]
        lowest = grid.lowest_reached(nodes.start)
        if lowest < nodes.start:
            mirrored = np.append(self.density[rate, nodes][::-1], np.zeros(nodes.start - lowest))
            self._arrive(
                rate, lowest, orders * grid.expected(mirrored[:, None])[::-1, 0][: nodes.start - lowest]
            )

    def _climb(self, rate: int, nodes: slice) -> float:
        """Fill in a band's density, and return the flow out of its top."""
        grid, stride, speed = self._grid, self._grid.mesh.stride, self._grid.speeds[rate]
        first, end = nodes.start // stride, nodes.stop // stride
        arrivals = np.zeros((end - first + 1, stride))
        arrivals.reshape(-1)[nodes.start % stride :][: nodes.stop - nodes.start] = self._arrivals[rate, nodes]
        # The mirror reverses the panels, and the Gauss nodes within each.
        # What arrives on an edge makes the density jump there.
        masses, mirrored = arrivals[:, :GAUSS].sum(axis=1), np.zeros((end - first, stride))
        mirrored[::-1, : GAUSS - 1 : -1] = arrivals[:-1, GAUSS:] / grid.demand.rate
        grid.climb(
            range(end - 1, first - 1, -1), speed / grid.demand.rate, mirrored, masses[:-1][::-1, None] / speed
        )
        density = self.density[rate, first * stride : end * stride].reshape(-1, stride)
        density[:, GAUSS:] = mirrored[::-1, : GAUSS - 1 : -1]
        return float(masses[-1] + speed * mirrored[:1, 0].sum())

    def average(self, function: Floats) -> Floats:
        """Of a function given as [node, rate, column]."""
        return np.sum([weights @ function[:, rate] for rate, weights in enumerate(self.weights)], axis=0)

    def total(self, running: Floats, charges: Floats | None) -> float:
        """The average of what is paid per unit time, as [node, rate], and on arriving, as [rate, cell]."""
        on_arrival = 0 if charges is None else (self.entries * charges).sum()
        return float((self.weights * running.T).sum() + on_arrival)

    def shares(self, heights: Floats) -> Floats:
        """The share of time at each rate and at most each height, and in a last row that at exactly the height."""
        mesh, snap = self._grid.mesh, self._grid.demand.snap
        edge = mesh.nearest_edge(heights)
        on_edge = np.abs(mesh.edges[edge] - heights) <= snap
        panel, totals = mesh.panel_of(heights), np.cumsum(self.weights, axis=1)
        position = np.clip((heights - mesh.edges[panel]) / mesh.widths[panel], 0, 1)
        integral = legendre.legint(mesh.basis.to_series, lbnd=-1) / 2
        partial = legendre_values(position, mesh.order + 1).T @ integral * mesh.widths[panel, None]
        gauss_nodes = panel[:, None] * mesh.stride + np.arange(GAUSS, mesh.stride)
        # Inside a panel: all up to its left edge, the masses there, and the density integrated as far as the height.
        inside = totals[:, panel * mesh.stride + GAUSS - 1] + (self.density[:, gauss_nodes] * partial).sum(
            axis=2
        )
        below = np.where(on_edge, totals[:, edge * mesh.stride], inside)
        return np.vstack([below, on_edge * self.weights[0, edge * mesh.stride]])

"""r and v on the lattice, and the error that splitting sizes adds."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...exact_numbers import Floats
from ...model.tariff import Quantity, Term
from ..piecewise.mesh import GAUSS, LIMIT, POINT
from ..piecewise.values import NodalValues
from .grid import LatticeGrid
from .occupation import Occupation
from .series import Series

#: A misfit within so many times the rounding may be all rounding. With less, the degree would be raised for nothing.
_ROUNDING_IN_MISFIT = 4
#: The density's relative slope is taken to be so many times λ/a + 1/EY at most. Less, and the estimate may fall short.
_DENSITY_SLOPE = 4
#: A piece narrower than this share of the unit has a slope that is mostly rounding.
_NARROW = 1e-3


class LatticeValues(NodalValues):
    grid: LatticeGrid
    #: The terms of the cost less r times those of the clock. Their kinks and jumps add to the error of splitting.
    terms: list[Term]

    @property
    def inner_samples(self) -> int:
        """With a piece's two ends, these determine its polynomial."""
        return self.grid.mesh.order - 2

    @cached_property
    def occupation(self) -> Occupation:
        return Occupation(self.grid, self.bands, self.border_visits())

    def average(self, function: Floats) -> Floats:
        return self.occupation.average(function)

    @cached_property
    def rounded(self) -> Floats:
        """An FFT spreads the rounding of every value that it reads."""
        return 2 * np.maximum.accumulate(self._own_rounding, axis=0)

    @cached_property
    def truncation(self) -> float:
        beyond_rounding = np.maximum(self.unresolved - _ROUNDING_IN_MISFIT * self.rounded, 0)
        return float(self.grid.demand.rate * (beyond_rounding * self.runs).max())

    @cached_property
    def error(self) -> float:
        """The cost can also be had from the stationary distribution, and the two must agree."""
        occupation, costs = self.occupation, self.costs
        again = occupation.average(costs.running)[0] + (occupation.entries * costs.charges[..., 0]).sum()
        return float(self.errors[0] + abs(again - self.averages[0]) + self._splitting)

    @property
    def _splitting(self) -> float:
        """An order that is split meets the straight line through two values, a unit apart, of where it lands.

        With the split at θ, that is off by at most θ(1 − θ)·unit times the bends between the two, plus the jumps.
        """
        lattice, mesh, grid = self.grid.lattice, self.grid.mesh, self.grid
        if lattice.exact:
            return 0.0
        bends, jumps = self._roughness()
        time = mesh.panels(self.occupation.weights.T).sum(axis=1)
        # Production sweeps the stock past a jump, where the errors on its two sides cancel but for the density's slope.
        steepness = grid.demand.rate / np.maximum(grid.speeds, 1e-300) + 1 / grid.demand.mean
        uncancelled = np.minimum(_DENSITY_SLOPE * lattice.unit * steepness, 1)
        misses = (
            self._met(lattice.spread, bends) * lattice.unit + self._met(lattice.split, jumps) * uncancelled
        )
        return float(grid.demand.rate * (time * misses).sum())

    def _roughness(self) -> tuple[Floats, Floats]:
        """The changes of slope and the jumps, as [panel, rate], of v and of what an order pays for landing there."""
        mesh, demand = self.grid.mesh, self.grid.demand
        panels = mesh.panels(self.at_nodes)
        starts = panels[:, LIMIT]
        ends = mesh.combined(np.append([0, 0], mesh.basis.right)[None], self.at_nodes)[:, 0]
        before = np.vstack([self.short[-1].ravel(), ends[:-1]])
        jumps = np.abs(panels[:, POINT] - before) + np.abs(starts - panels[:, POINT])
        jumps[0] += np.abs(np.diff(self.short[..., 0], axis=0)).sum(axis=0)
        # A narrow piece takes the slope of the last wide one.
        wide = np.maximum.accumulate(
            np.arange(len(panels)) * (mesh.widths > _NARROW * self.grid.lattice.unit)
        )
        bends = np.diff(((ends - starts) / mesh.widths[:, None])[wide], axis=0, prepend=0)
        curved = np.zeros(bends.shape[1])
        for term in self.terms:
            panel = min(int(mesh.nearest_edge(np.array(float(term.level)))), len(panels) - 1)
            if term.quantity is Quantity.SHORT_UNITS:
                bends[panel] += term.prices
            elif term.quantity is Quantity.SHORT_ORDERS:
                jumps[panel] += term.prices
            elif term.quantity is Quantity.SHORT_SQUARES:
                curved += 2 * np.array(term.prices)
        bends[0] = np.abs(bends[0]) + curved * demand.mean
        return np.abs(bends), jumps

    def _met(self, shares: Floats, roughness: Floats) -> Floats:
        """For each panel, the expected roughness within a unit below where an order of these sizes lands."""
        pieces, rates = self.grid.mesh.pieces, roughness.shape[1]
        totals = np.zeros((-(-len(roughness) // pieces) * pieces, rates))
        totals[: len(roughness)] = roughness
        # A moving sum over one cell.
        totals = np.cumsum(totals, axis=0)
        totals[pieces:] -= totals[:-pieces].copy()
        met = Series(shares)(totals.reshape(-1, pieces * rates)).reshape(-1, rates)
        return np.abs(met[: len(roughness)])

    def near_levels(self, levels: Floats) -> float:
        """The share of orders that find the plant idle, and are split across one of these heights."""
        mesh = self.grid.mesh
        marks = np.zeros((mesh.widths.size, 1))
        marks[mesh.panel_of(levels)] = 1
        crossing = self._met(self.grid.lattice.split, marks)
        idle = self.occupation.weights[0]
        resting = mesh.panels(idle)[:, :GAUSS].sum(axis=1)
        # The full store is in no panel, and counts with the highest.
        return float((resting * crossing).sum() + idle[-1] * crossing[-1, 0])

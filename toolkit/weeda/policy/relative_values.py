"""The relative values of a strategy at any state, with v = 0 at rate 0 and a full store."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..errors import AccuracyError
from ..evaluators.panels.accuracy import float_levels
from ..evaluators.panels.mesh import GAUSS
from ..model.numbers import Floats
from ..model.problem import Problem, floor_of, layout_of
from ..model.strategy import Strategy
from .plant import Plant


class Pieces(NamedTuple):
    """v as polynomials between ``edges``, which are heights above ``floor``. It may jump at an edge."""

    floor: Fraction
    edges: Floats
    #: Legendre coefficients on each piece, mapped to [−1, 1], as [rate, piece, degree].
    series: Floats
    #: The value exactly on each edge, as [rate, edge].
    points: Floats


class RelativeValues:
    """The polynomials alone, without the kernel that gave them."""

    def __init__(self, problem: Problem, strategy: Strategy) -> None:
        layout = layout_of(problem, strategy)
        values = Plant(problem, layout).values(layout)
        if values.border.traps:
            raise AccuracyError(
                "relative_value: this strategy can hold the plant at some rate for so long that the values are "
                "out of the reach of double precision; evaluate it with digits"
            )
        self.floor = floor_of(problem, strategy)
        grid, origin = values.grid, values.at_nodes[-1, 0, 0]
        self._mesh, self._snap = grid.mesh, grid.demand.snap if grid.demand.sizes.size else 0
        self._at_nodes, self._short = values.at_nodes[..., 0] - origin, values.short[..., 0] - origin
        self._depths = float_levels(grid.layout)[: grid.layout.zero // 2]

    def pieces(self) -> Pieces:
        """The same polynomials as plain data, for a checker."""
        mesh = self._mesh
        series = np.einsum("kn,pnr->rpk", mesh.basis.to_series, mesh.panels(self._at_nodes)[:, GAUSS:])
        return Pieces(self.floor, mesh.edges, series, self._at_nodes[:: mesh.stride].T)

    def at(self, rate: int, stock: Floats) -> Floats:
        cell = np.searchsorted(self._depths, stock) + np.searchsorted(self._depths, stock, side="right")
        stocked = self._mesh.interpolate(self._at_nodes[:, rate], np.maximum(stock, 0), self._snap)
        return np.where(stock < 0, self._short[cell, rate], stocked)

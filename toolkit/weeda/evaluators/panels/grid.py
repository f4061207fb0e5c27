"""A grid whose K is a matrix."""

from __future__ import annotations

import numpy as np

from ...model.layout import Layout
from ...model.numbers import Floats
from ..piecewise.demand import Demand
from ..piecewise.grid import Grid
from ..piecewise.mesh import Mesh
from .chunks import solve_band
from .kernel import build_kernel


class PanelGrid(Grid):
    def __init__(self, demand: Demand, speeds: Floats, layout: Layout, levels: Floats, mesh: Mesh) -> None:
        # Only a lattice kernel is quick enough for any number of atoms.
        super().__init__(demand if mesh.period else demand.merged, speeds, layout, levels, mesh)
        self.kernel = build_kernel(self.demand, mesh, self.shortage.sum(axis=1))

    def expected(self, values: Floats) -> Floats:
        return self.kernel.product(0, len(values), values)

    def solve_band(self, nodes: slice, run: float, below: Floats, forcing: Floats) -> Floats:
        values = np.zeros((self.mesh.size, below.shape[1]))
        values[nodes.start - len(below) : nodes.start] = below
        solve_band(self.mesh, self.kernel, nodes, run, values, forcing, 0)
        return values[nodes]

    def unresolved(self, values: Floats) -> Floats:
        return np.asarray(np.abs(self.mesh.tails(values)).sum(axis=1))

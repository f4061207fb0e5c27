"""A grid whose K is a matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...exact_numbers import Floats
from ..piecewise.grid import Grid
from .chunks import solve_band
from .kernel import Kernel, build_kernel


class PanelGrid(Grid):
    @cached_property
    def kernel(self) -> Kernel:
        return build_kernel(self.demand, self.mesh, self.shortage.sum(axis=1), self.speeds.size)

    def expected(self, values: Floats) -> Floats:
        return self.kernel.product(0, len(values), values)

    def solve_band(self, nodes: slice, run: float, below: Floats, forcing: Floats) -> Floats:
        values = np.zeros((self.mesh.size, below.shape[1]))
        values[nodes.start - len(below) : nodes.start] = below
        solve_band(self.mesh, self.kernel, nodes, run, values, forcing)
        return values[nodes]

    def unresolved(self, values: Floats) -> Floats:
        return np.asarray(np.abs(self.mesh.tails(values)).sum(axis=1))

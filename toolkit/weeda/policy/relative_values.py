"""The relative values of a strategy at any state, with v = 0 at rate 0 and a full store."""

from __future__ import annotations

import numpy as np

from ..errors import AccuracyError
from ..evaluators.panels.accuracy import CheckedValues, float_levels
from ..model.numbers import Floats


class RelativeValues:
    """The polynomials alone, without the kernel that gave them."""

    def __init__(self, values: CheckedValues) -> None:
        if values.border.traps:
            raise AccuracyError(
                "relative_value: this strategy can hold the plant at some rate for so long that the values are "
                "out of the reach of double precision; evaluate it with digits"
            )
        grid, origin = values.grid, values.at_nodes[-1, 0, 0]
        self._mesh, self._snap = grid.mesh, grid.demand.snap if grid.demand.sizes.size else 0
        self._at_nodes, self._short = values.at_nodes[..., 0] - origin, values.short[..., 0] - origin
        self._depths = float_levels(grid.layout)[: grid.layout.zero // 2]

    def at(self, rate: int, stock: Floats) -> Floats:
        cell = np.searchsorted(self._depths, stock) + np.searchsorted(self._depths, stock, side="right")
        stocked = self._mesh.interpolate(self._at_nodes[:, rate], np.maximum(stock, 0), self._snap)
        return np.where(stock < 0, self._short[cell, rate], stocked)

"""Rows of K for the part of the law that has no atoms. It needs no density: on a panel from l to u, by parts,

∫ v(x) dF̄(s − x) = v(u) F̄(s − u) − v(l) F̄(s − l) − ∫ v′(x) F̄(s − x) dx.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ...exact_numbers import Floats, Indices
from ...legendre import basis
from ...order_sizes.survival_table import SurvivalTable
from ..piecewise.mesh import GAUSS, POINT, Mesh


@cache
def _by_parts(order: int) -> Floats:
    """A panel's weights from F̄(s − x) − F̄(s − u) at its nodes x, if its own Gauss rule is good enough."""
    rule = basis(order)
    block = np.zeros((order + GAUSS, order + GAUSS))
    block[POINT, GAUSS:] = -rule.left
    block[GAUSS:, GAUSS:] = -rule.weights[:, None] * rule.derivative
    return block


def continuous_rows(table: SurvivalTable, mesh: Mesh, stock: Floats, panels: range) -> Floats:
    """The weights of the nodes of these panels in Kv at each stock, but for the term v(s) F̄(0) inside a panel."""
    stride, count = mesh.stride, len(panels)
    drop = np.maximum(stock[:, None] - mesh.stock[panels.start * stride : panels.stop * stride + 1], 0)
    survival = table.survival(drop)
    # Where the density is infinite at 0, the table's first piece misses a chance of up to 1e-4. On an edge it belongs
    # to the panel below, since v may jump there.
    survival[drop == 0] = table.at_zero
    at_edges, edge_drop = survival[:, ::stride], drop[:, ::stride]
    differences = survival[:, :-1].reshape(-1, count, stride) - at_edges[:, 1:, None]
    weights = (differences.reshape(-1, stride) @ _by_parts(mesh.order)).reshape(-1, count, stride)
    # The Gauss rule fails on the stock's own panel, and on one across which F̄(s − x) is not smooth.
    edges, difficulty = mesh.edges[panels.start : panels.stop + 1], table.difficulty(edge_drop)
    own = (edges[:-1] <= stock[:, None]) & (stock[:, None] < edges[1:])
    hard = own | (difficulty[:, :-1] - difficulty[:, 1:] > 1)
    weights[hard] = 0
    row, panel = np.nonzero(hard & (differences[..., POINT] != 0))
    if row.size:
        weights[row, panel, GAUSS:] = (
            (at_edges[row, panel + 1] * ~own[row, panel])[:, None] * mesh.basis.right
            - at_edges[row, panel, None] * mesh.basis.left
            - _integrals(table, mesh, edge_drop[row, panel + 1], edge_drop[row, panel], panels.start + panel)
        )
    return weights.reshape(stock.size, -1)


def _integrals(table: SurvivalTable, mesh: Mesh, low: Floats, high: Floats, panel: Indices) -> Floats:
    """∫ v′(s − y) F̄(y) dy from ``low`` to ``high``, where s − high is the panel's left edge."""
    owner, sizes, weights = table.rules(low, high)
    widths = mesh.widths[panel][owner, None]
    position = np.clip((high[owner, None] - sizes) / widths, 0, 1)
    sums = mesh.basis.summed(position, weights / widths)
    if owner.size > low.size:
        sums = np.add.reduceat(sums, np.searchsorted(owner, np.arange(low.size)))
    return np.asarray(sums @ mesh.basis.derivative)

"""The share of time that each node stands for, which gives any number of averages from one solve.

An average is linear in the cost rate at the nodes. Its coefficients come from going through ``Elimination``
backwards, with every matrix transposed: each band in turn hands on the plant's arrivals to the bands that they lead to.
"""

from __future__ import annotations

import numpy as np

from ...exact_numbers import Floats
from ..piecewise.system import Bands
from .chunks import transposed_band
from .grid import PanelGrid


def time_at_nodes(grid: PanelGrid, bands: Bands, visits: Floats) -> Floats:
    """As [rate, node]. ``visits`` is how often the plant passes each border state, per unit time."""
    # Arrivals are counted at the rate that runs once the switches are made.
    final, orders = grid.layout.final[:, grid.cell], grid.demand.rate
    arrivals, shares = np.zeros(final.shape), np.zeros(final.shape)
    np.add.at(arrivals, (final[bands.border_rates, bands.border_nodes], bands.border_nodes), visits)
    for index in reversed(bands.order):
        nodes, rate = bands.nodes[index], grid.layout.bands[index].rate
        run, lower = grid.speeds[rate] / orders, np.arange(nodes.start)
        served, fallen, risen = transposed_band(grid.mesh, grid.kernel, nodes, run, arrivals[rate])
        shares[rate] += served / orders
        arrivals[final[rate, lower], lower] += fallen
        if run and not bands.top_unknown[index]:
            arrivals[final[rate, nodes.stop], nodes.stop] += risen
    return shares

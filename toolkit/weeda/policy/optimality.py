"""How far a strategy's cost can be above the least possible.

Take ψ, the values after improvement. No switch lowers ψ. So if running costs at least r − ε per unit time, measured
with ψ, no strategy costs less than r − ε. What (4.7) and (4.8) leave unmet adds to ε in three ways:

- an order lands where ψ is below v, at most λ times per unit time;
- the plant passes a downward jump of ψ, each at most once between two orders;
- the plant runs where g < 0, at a positive rate for no longer than it takes to cross that stretch once per order.
"""

from __future__ import annotations

import numpy as np

from ..evaluators.panels.accuracy import CheckedValues
from ..evaluators.panels.mesh import LIMIT, POINT
from .cutting import Postponement


def shortfall(values: CheckedValues, costs: Postponement, restart: float) -> float:
    """ε, without what lies within the error. ``restart`` is the least value of a shortage at rate 0."""
    profile, grid = costs.profile, values.grid
    at_zero = np.append(restart, costs.stopping[0, 0, 1:])
    above = max(
        _beyond(profile.value - costs.stopping, profile.noise).max(),
        _beyond(values.short[..., 0] - at_zero, profile.noise[0, -1]).max(),
        _beyond(
            values.at_nodes[-1, :, 0] - costs.stopping[-1, -1] - costs.jump[-1], 4 * profile.noise[-1, -1]
        ).max(),
    )
    if grid.demand.sizes.size:
        # ψ is continuous from the right, while an order may land on an edge that has a value of its own.
        panels = grid.mesh.panels(values.at_nodes)
        above += _beyond(panels[:, POINT] - panels[:, LIMIT], profile.noise.max()).max()
    gain = np.maximum(-costs.delay, 0)
    steps = np.maximum(gain[:, 1:, 1:], gain[:, :-1, 1:])
    crossing = min(steps.max(), (steps * costs.orders).max(axis=2).sum())
    falls = np.maximum(-costs.jump[:, 1:].min(axis=1), 0).sum()
    return float(grid.demand.rate * (above + falls + gain[..., 0].max() + crossing))


def optimality_gap(values: CheckedValues, costs: Postponement, unmet: float) -> float:
    """A bound on r − r*, from what ``shortfall`` found and the error. No cost is negative, so r is one too."""
    cost, error = float(values.averages[0]), float(values.error[0])
    if values.border.traps:
        return cost + error
    tied = values.grid.demand.rate * costs.profile.noise[:, 0].max()
    return float(min(unmet + tied, max(cost, 0)) + error)


def _beyond(difference: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    return np.where(difference > 2 * noise, difference, 0)

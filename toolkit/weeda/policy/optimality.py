"""How far a strategy's cost can be above the least possible.

Take ψ, the values after improvement. No switch lowers ψ. So if running costs at least r − ε per unit time, measured
with ψ, no strategy costs less than r − ε. What (4.7) and (4.8) leave unmet adds to ε in three ways:

- an order lands where ψ is below v, at most λ times per unit time;
- the plant passes a downward jump of ψ, each at most once between two orders;
- the plant runs where g < 0, at a positive rate for no longer than it takes to cross that stretch once per order.
"""

from __future__ import annotations

import numpy as np

from ..evaluators.protocol import DoubleValues
from .plant import Plant
from .postponement import Postponement


def shortfall(costs: Postponement, restart: float) -> float:
    """ε/λ, without what lies within the error. ``restart`` is the least value of a shortage at rate 0."""
    profile = costs.profile
    at_zero = np.append(restart, costs.stopping[0, 0, 1:])
    above = max(
        _beyond(profile.value - costs.stopping, profile.noise).max(),
        _beyond(profile.short - at_zero, profile.noise[0, -1]).max(),
        _beyond(profile.full - costs.stopping[-1, -1] - costs.jump[-1], 4 * profile.noise[-1, -1]).max(),
    )
    # ψ is continuous from the right, while an order may land on an edge that has a value of its own.
    above += _beyond(np.array(profile.spike), profile.noise.max())
    gain = np.maximum(-costs.delay, 0)
    steps = np.maximum(gain[:, 1:, 1:], gain[:, :-1, 1:])
    crossing = min(steps.max(), (steps * costs.orders).max(axis=2).sum())
    falls = np.maximum(-costs.jump[:, 1:].min(axis=1), 0).sum()
    return float(above + falls + gain[..., 0].max() + crossing)


def optimality_gap(plant: Plant, values: DoubleValues, costs: Postponement, unmet: float) -> float:
    """A bound on r − r*, from what is ``unmet`` and the error. No cost is negative, so r is one too."""
    if values.traps or (plant.unlimited_backlog and not _settled_below_floor(values, costs)):
        return values.cost + values.error
    tied = costs.profile.order_rate * costs.profile.noise[:, 0].max()
    return float(min(unmet + tied, values.cost) + values.error)


def _settled_below_floor(values: DoubleValues, costs: Postponement) -> bool:
    """Whether the top rate is best all the way down an unlimited backlog.

    There v is a parabola that steepens downwards, so a slower rate that does not pay at the floor pays nowhere below.
    """
    final = values.layout.final[:, 0]
    return bool((final == len(final) - 1).all() and (costs.delay[0, 0] >= 0).all())


def _beyond(difference: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    return np.where(difference > 2 * noise, difference, 0)

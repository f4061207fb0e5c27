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

#: Noise up to so many times the error of the running equation is found everywhere.
_USUAL = 10
#: Only so many of the noisier panels are looked at one by one. With fewer, the gap may be larger than need be.
_MOST_LOUD_PANELS = 1_000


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
    return float(above + _falls(costs) + gain[..., 0].max() + crossing)


def _falls(costs: Postponement) -> float:
    """The most that the downward jumps of ψ passed between two orders add up to, on average.

    In that time production covers one stretch of length a/λ on average, and begins one more.
    """
    falls, tops = np.maximum(-costs.jump[:, 1:].min(axis=1), 0), costs.profile.edges[1:]
    if not falls.any():
        return 0.0
    total = np.append(0, np.cumsum(falls))
    stretches = total[np.searchsorted(tops, tops + costs.profile.runs.max(), "right")] - total[:-1]
    return float(min(total[-1], 2 * stretches.max()))


def optimality_gap(plant: Plant, values: DoubleValues, costs: Postponement, unmet: float) -> float:
    """A bound on r − r*, from what is ``unmet`` and the error. No cost is negative, so r is one too."""
    if values.traps or (plant.unlimited_backlog and not _settled_below_floor(values, costs)):
        return values.cost + values.error
    tied = costs.profile.order_rate * _hidden_by_ties(plant, values, costs)
    return float(min(unmet + tied, values.cost) + values.error)


def _hidden_by_ties(plant: Plant, values: DoubleValues, costs: Postponement) -> float:
    """The most that a decision can lose by being taken for a tie: the noise of v, where a decision is that close.

    Next to a singularity the noise is large on a very narrow panel, but seldom is anything close there.
    """
    profile, (route_cost, _) = costs.profile, plant.routes
    noise, usual = (
        profile.noise[:, 0, 0].copy(),
        _USUAL * (values.truncation + values.rounding) / profile.order_rate,
    )
    loudest = float(noise.max())
    if loudest <= usual:
        return loudest
    for panel in np.argsort(-noise)[: min(_MOST_LOUD_PANELS, np.count_nonzero(noise > usual))]:
        offers = np.where(profile.running[panel], profile.value[panel], np.inf)[:, None] + route_cost
        close = offers <= costs.stopping[panel, ..., None] + 2 * profile.noise[panel].max()
        if (close.sum(axis=2) == 1).all() and (costs.null[panel] | (costs.delay[panel] > 0)).all():
            noise[panel] = 0
    # After a shortage and on the edges, no polynomial is involved, and what is lost can be read off.
    at_zero = costs.stopping[0, 0, 1:]
    short = profile.short - np.append((plant.switching[0, 1:] + at_zero).min(), at_zero)
    return min(loudest, max(usual, noise.max(), short.max(), profile.spike))


def _settled_below_floor(values: DoubleValues, costs: Postponement) -> bool:
    """Whether the top rate is best all the way down an unlimited backlog.

    There v is a parabola that steepens downwards, so a slower rate that does not pay at the floor pays nowhere below.
    """
    final = values.layout.final[:, 0]
    return bool((final == len(final) - 1).all() and (costs.delay[0, 0] >= 0).all())


def _beyond(difference: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    return np.where(difference > 2 * noise, difference, 0)

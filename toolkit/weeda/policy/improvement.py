"""The improvement step, (4.1) and (4.5): in each state, the best decision if the old strategy takes over after it.

In terms of relative values, c(d.z; i, s) − c(z; i, s) = c_q(i, j) + v_j(s) − v_i(s), so the step compares the
rates that run at s, each reached by its cheapest chain of switches. A tie goes to the old decision.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..evaluators.profile import Profile
from ..evaluators.protocol import DoubleValues
from ..model.numbers import Flags, Floats, Indices
from .optimality import optimality_gap, shortfall
from .plant import Plant
from .postponement import Postponement
from .stretches import admitted, changes, stitched

#: Rates are compared in batches of so many numbers, which bounds the memory that many rates take.
_BATCH = 2_000_000
#: A step in v of fewer errors than this is no jump.
_SMOOTH = 100


class Improvement:
    """z₁: rate i goes to ``target[panel, i]`` between ``edges``, and after a shortage rate 0 goes to ``restart``.

    Each rate gets at most ``allowance`` new stretches. ``rough`` values are those of a draft.
    """

    def __init__(
        self, plant: Plant, values: DoubleValues, allowance: int | None = None, rough: bool = False
    ) -> None:
        self.plant, self.values, self.allowance, self.rough = plant, values, allowance, rough
        profile, (route_cost, _) = values.profile, plant.routes
        self.edges, self.target = improved_targets(profile, route_cost, allowance)
        self.postponement = Postponement.of(
            profile.restricted(self.edges),
            self.target,
            route_cost[np.arange(len(route_cost)), self.target],
            route_cost[:, 0] + profile.full[0],
            plant.speeds / plant.order_rate,
        )
        # After a shortage rate 0 must change, even if the rate that it picks switches straight back.
        restarts = plant.switching[0, 1:] + self.postponement.stopping[0, 0, 1:]
        tied = restarts <= restarts.min() + profile.noise[0, 0, 0]
        old = values.layout.action[0, values.layout.zero - 1]
        self.restart = int(old if tied[old - 1] else tied.argmax() + 1)
        #: What z leaves unmet of (4.7) and (4.8), per unit time.
        self.unmet = plant.order_rate * shortfall(self.postponement, restarts.min())

    @property
    def optimal(self) -> bool:
        """Whether z satisfies (4.7) and (4.8), as far as its errors let anyone tell."""
        return not (self.unmet or self.rough or self.allowance is not None)

    @cached_property
    def gap(self) -> float:
        if self.allowance is not None:
            return Improvement(self.plant, self.values).gap
        return optimality_gap(self.plant, self.values, self.postponement, self.unmet)

    def smooth_levels(self) -> Flags:
        """The levels of z at which no value jumps, so that it does not matter which side they belong to."""
        profile = self.postponement.profile
        above = np.searchsorted(profile.edges, np.array(self.values.layout.levels, dtype=float)) % len(
            profile.value
        )
        jumps = np.abs(profile.value[above, 0] - profile.value[above - 1, -1]).max(axis=1)
        return np.asarray(jumps <= _SMOOTH * profile.noise[above - 1, -1, 0])


def improved_targets(
    profile: Profile, route_cost: Floats, allowance: int | None = None
) -> tuple[Floats, Indices]:
    """The strategy z₁: edges that include its separation points, and the rate to go to, as [panel, rate]."""
    rates = np.arange(len(route_cost))
    offers = np.where(profile.running[:, None], profile.value, np.inf)
    batch = max(1, _BATCH // offers.size)
    choice = np.concatenate(
        [_best(profile, offers, route_cost, rates[start : start + batch]) for start in rates[::batch]], axis=2
    )
    if allowance is not None:
        gain = profile.value - np.take_along_axis(profile.value, choice, axis=2) - route_cost[rates, choice]
        choice = admitted(choice, profile.final, gain, allowance)
    panel, step, rate = where = changes(choice)
    if not panel.size:
        return profile.edges, choice[:, 0]
    before, after = choice[panel, step, rate], choice[panel, step + 1, rate]
    difference = profile.value[panel, :, before] - profile.value[panel, :, after]
    difference += (route_cost[rate, before] - route_cost[rate, after])[:, None]
    # At a band's top the two values meet anyway. Dividing that root out leaves the one that is wanted.
    meeting = (step == difference.shape[1] - 2) & (np.abs(difference[:, -1]) <= profile.noise[panel, -1, 0])
    for row in np.flatnonzero(meeting):
        slopes, width = profile.slope[panel[row], -1], np.diff(profile.edges[panel[row] :][:2])[0]
        rise = (slopes[before[row]] - slopes[after[row]]) * width
        difference[row] = profile.sampling.deflated(difference[row], rise)
    return stitched(profile.edges, choice, where, profile.sampling.roots(difference, step))


def _best(profile: Profile, offers: Floats, route_cost: Floats, rates: Indices) -> Indices:
    """The best target for each of ``rates`` at each sample."""
    cost = offers[:, :, None, :] + route_cost[rates]
    tied = cost <= (cost.min(axis=3) + profile.noise)[..., None]
    old = profile.final[:, rates]
    panel, column = np.arange(len(old))[:, None], np.arange(rates.size)
    keeps = tied[panel, :, column, old].transpose(0, 2, 1)
    choice = np.where(keeps, old[:, None], tied.argmax(axis=3))
    # Just below a panel's top, the steepest of the tied values is the least.
    slope, doubt = profile.slope[:, -1], profile.slope_noise[:, -1]
    steepness = np.where(tied[:, -1], (slope - doubt)[:, None], -np.inf)
    steeper = steepness.max(axis=2) > (slope + doubt)[panel, choice[:, -1]]
    choice[:, -1] = np.where(steeper, steepness.argmax(axis=2), choice[:, -1])
    return choice

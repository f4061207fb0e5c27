"""The improvement step, (4.1) and (4.5): in each state, the best decision if the old strategy takes over after it.

In terms of relative values, c(d.z; i, s) − c(z; i, s) = c_q(i, j) + v_j(s) − v_i(s), so the step compares the
rates that run at s, each reached by its cheapest chain of switches. A tie goes to the old decision.
"""

from __future__ import annotations

import numpy as np

from ..model.numbers import Floats, Indices
from .profile import Profile, admitted, changes, stitched

_BATCH = 2_000_000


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

"""The cutting step, (4.2)–(4.10): drop each intervention of z₁ that it pays to postpone.

Let ψ be the value of following z₁ at once. Postponing for a moment at rate i costs, per unit time,

    g = a_i ψ′ + λ(Kv − ψ) + c_i − r,

and the gain e ≤ 0 of postponing for as long as is best, up to the next order, solves a_i e′ − λe + g = 0 wherever
it is negative. So a band ends above at a root of g, which is smooth fit (4.10), or at a jump, and begins at a root
of e, which is value matching (4.8). At rate 0 the stock stands still, and e is simply g/λ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..evaluators.panels.mesh import GAUSS
from ..model.numbers import Flags, Floats, Indices
from .profile import Profile, admitted, changes, stitched

_BARELY = -1e-300


@dataclass(frozen=True)
class Postponement:
    """What postponing costs, with whatever lies within the error set to zero. Arrays are [panel, sample, rate]."""

    profile: Profile
    #: The rates that z₁ lets run, as [panel, rate].
    null: Flags
    #: ψ.
    stopping: Floats
    #: g/λ.
    delay: Floats
    #: A smooth function with the same roots.
    smooth_delay: Floats
    #: The jump of ψ at each panel's top, as [panel, rate].
    jump: Floats
    #: The expected number of orders while each positive rate crosses from one sample to the next.
    orders: Floats

    @classmethod
    def of(
        cls, profile: Profile, target: Indices, charge: Floats, full: Floats, runs: Floats
    ) -> Postponement:
        """Rate i goes to ``target[panel, i]`` at ``charge[panel, i]``; ``full`` is ψ at M, ``runs`` is a/λ."""
        panel = np.arange(len(target))[:, None]

        def of_target(function: Floats) -> Floats:
            return function[panel, :, target].transpose(0, 2, 1)

        rates = target.shape[1]
        null = target == np.arange(rates)
        stopping = of_target(profile.value) + charge[:, None]
        delay = runs * of_target(profile.slope) + profile.waiting[..., :rates] - stopping
        doubt = 2 * profile.noise + runs * of_target(profile.slope_noise)
        jump = np.vstack([stopping[1:, 0], full]) - stopping[:, -1]
        jump[np.abs(jump) <= 2 * profile.noise[:, -1]] = 0
        steps = (profile.edges[1:] - profile.edges[:-1])[:, None] * profile.sampling.steps
        clear = np.where((np.abs(delay) <= doubt) | null[:, None], 0, delay)
        # Under free switching, g at rate 0 vanishes where its band begins, and may dip unseen just below.
        samples = profile.sampling
        for row in np.flatnonzero((clear[:, -1, 0] == 0) & (clear[:, -2, 0] > 0)):
            rise = float(samples.slope_of_nodes[-1, GAUSS:] @ delay[row, 1:-1, 0])
            if rise > doubt[row, -1, 0] * samples.nodes.size**2:
                clear[row, -1, 0] = -rise * samples.steps[-1] / 4
                delay[row, :, 0] = samples.deflated(delay[row, :, 0], rise)
        return cls(profile, null, stopping, clear, delay, jump, steps[..., None] / runs[1:])


def running_after_cut(
    costs: Postponement, allowance: int | None = None, pointwise: Flags | bool = False
) -> tuple[Floats, Flags]:
    """The complement of the set A′ of (4.4): edges that include its boundary, and [panel, rate] flags.

    Where ``pointwise[panel, rate]``, a rate runs only while g < 0, and never for the sake of a gain higher up.
    That is always so at rate 0.
    """
    pointwise = np.broadcast_to(pointwise, costs.null.shape) | (np.arange(costs.null.shape[1]) == 0)
    gain, reached = np.zeros((2, *costs.delay.shape))
    gain[..., 1:], reached[:, :-1, 1:] = _sweep(costs)
    gain = np.where(pointwise[:, None], np.minimum(costs.delay, 0), gain)
    runs = (gain < 0) | costs.null[:, None]
    if allowance is not None:
        runs = admitted(runs, costs.null, -gain, allowance)
    panel, step, rate = where = changes(runs)
    if not panel.size:
        return costs.profile.edges, runs[:, 0]
    samples = costs.profile.sampling
    position = samples.nodes[step]
    local = pointwise[panel, rate]
    begins = runs[panel, step + 1, rate] & ~local
    # An end with g < 0 on both sides stops short of an upward jump of ψ.
    fitted = ~begins & ((costs.delay[panel, step + 1, rate] >= 0) | local)
    if fitted.any():
        position[fitted] = samples.roots(costs.smooth_delay[panel[fitted], :, rate[fitted]], step[fitted])
    if begins.any():
        p, k, i = panel[begins], step[begins], rate[begins]
        start = gain[p, k + 1, i]
        slope = costs.orders[p, k, i - 1] * (costs.delay[p, k + 1, i] - start)
        position[begins] += samples.steps[k] * (1 - _parabola_root(start, slope, reached[p, k, i]))
    return stitched(costs.profile.edges, runs, where, position)


def _sweep(costs: Postponement) -> tuple[Floats, Floats]:
    """e for the positive rates, from M downwards, and what it would be at each sample if the rate had to run on."""
    delay, jump, orders = costs.delay[..., 1:], costs.jump[:, 1:], costs.orders
    here, above = delay[:, :-1], delay[:, 1:]
    decay, added, ceiling = np.ones(delay.shape), np.empty(delay.shape), np.zeros(delay.shape)
    # With g linear between samples, the equation for e integrates exactly.
    ordered = -np.expm1(-orders)
    decay[:, :-1] -= ordered
    late = np.clip(ordered / np.maximum(orders, 1e-300) - decay[:, :-1], 0, ordered / 2)
    added[:, :-1], added[:, -1] = here * (ordered - late) + above * late, jump
    # Wherever g < 0 the rate gains by running a little, if only to a root before the next sample.
    ceiling[delay < 0] = _BARELY
    ceiling[:, -1][jump > 0] = 0
    gain = np.zeros(delay.shape)
    for rate in np.flatnonzero(((ceiling < 0) | (added < 0)).any(axis=(0, 1))):
        e, found = 0.0, []
        columns = (array[::-1, ::-1, rate].ravel().tolist() for array in (decay, added, ceiling))
        for factor, term, most in zip(*columns, strict=True):
            e = e * factor + term
            e = e if e < most else most
            found.append(e)
        gain[::-1, ::-1, rate] = np.array(found).reshape(delay.shape[:2])
    return gain, decay[:, :-1] * gain[:, 1:] + added[:, :-1]


def _parabola_root(start: Floats, slope: Floats, end: Floats) -> Floats:
    """Where the parabola that is ``start`` ≤ 0 with this slope at 0, and ``end`` ≥ 0 at 1, rises through zero."""
    size = np.abs(start) + np.abs(slope) + np.abs(end) + 1e-300
    start, slope, bend = start / size, slope / size, (end - start - slope) / size
    root = np.sqrt(np.maximum(slope**2 - 4 * bend * start, 0))
    top, bottom = np.where(slope > 0, -2 * start, root - slope), np.where(slope > 0, slope + root, 2 * bend)
    return np.clip(top / np.maximum(bottom, 1e-300), 0, 1)

"""What it costs to postpone an intervention of z₁ for a moment, (4.2).

Let ψ be the value of following z₁ at once. Running on at rate i instead costs, per unit time,

    g = a_i ψ′ + λ(Kv − ψ) + c_i − r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..evaluators.profile import Profile
from ..model.numbers import Flags, Floats, Indices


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
            rise = float(samples.slope_at_top @ delay[row, 1:-1, 0])
            if rise > doubt[row, -1, 0] * samples.nodes.size**2:
                clear[row, -1, 0] = -rise * samples.steps[-1] / 4
                delay[row, :, 0] = samples.deflated(delay[row, :, 0], rise)
        return cls(profile, null, stopping, clear, delay, jump, steps[..., None] / runs[1:])

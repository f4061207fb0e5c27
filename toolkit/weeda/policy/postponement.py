"""What it costs to postpone an intervention of z₁ for a moment, (4.2).

Let ψ be the value of following z₁ at once. Running on at rate i instead costs, per unit time,

    g = a_i ψ′ + λ(Kv − ψ) + c_i − r.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..evaluators.profile import Profile
from ..exact_numbers import Flags, Floats, Indices
from .stretches import stretch_starts

#: A gain that counts as negative and adds nothing.
_BARELY = -1e-300
#: A recursion of at most so many steps is quicker as a plain loop.
_SHORT = 200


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
    def of(cls, profile: Profile, target: Indices, charge: Floats, full: Floats) -> Postponement:
        """Rate i goes to ``target[panel, i]`` at ``charge[panel, i]``; ``full`` is ψ at M."""
        runs, starts = profile.runs, stretch_starts(target).tolist()

        def of_target(function: Floats) -> Floats:
            chosen = np.empty((*function.shape[:2], target.shape[1]), order="F")
            for start, stop in zip(starts, [*starts[1:], None], strict=True):
                chosen[start:stop] = function.T[target[start], :, start:stop].T
            return chosen

        rates = target.shape[1]
        null = target == np.arange(rates)
        stopping = of_target(profile.value) + charge[:, None]
        delay = runs * of_target(profile.slope) + profile.waiting[..., :rates] - stopping
        doubt = 2 * profile.noise + runs * of_target(profile.slope_noise)
        jump = np.column_stack([stopping[1:, 0].T, full]).T - stopping[:, -1]
        jump[np.abs(jump) <= 2 * profile.noise[:, -1]] = 0
        orders = (np.diff(profile.edges) * (profile.sampling.steps / runs[1:, None])[..., None]).T
        clear = np.where((np.abs(delay) <= doubt) | null[:, None], 0, delay)
        # Under free switching, g at rate 0 vanishes where its band begins, and may dip unseen just below.
        samples = profile.sampling
        for row in np.flatnonzero((clear[:, -1, 0] == 0) & (clear[:, -2, 0] > 0)):
            rise = float(samples.slope_at_top @ delay[row, :, 0])
            if rise > doubt[row, -1, 0] * samples.nodes.size**2:
                clear[row, -1, 0] = -rise * samples.steps[-1] / 4
                delay[row, :, 0] = samples.deflated(delay[row, :, 0], rise)
        return cls(profile, null, stopping, clear, delay, jump, orders)

    @cached_property
    def gain(self) -> tuple[Floats, Floats]:
        """e for the positive rates, from M downwards, and what it would be at each sample if the rate had to run on."""
        delay, jump, orders = self.delay[..., 1:], self.jump[:, 1:], self.orders
        here, above = delay[:, :-1], delay[:, 1:]
        decay, added, ceiling = np.ones_like(delay), np.empty_like(delay), np.zeros_like(delay)
        # With g linear between samples, the equation for e integrates exactly.
        ordered = -np.expm1(-orders)
        decay[:, :-1] -= ordered
        late = np.clip(ordered / np.maximum(orders, 1e-300) - decay[:, :-1], 0, ordered / 2)
        added[:, :-1], added[:, -1] = here * (ordered - late) + above * late, jump
        # Wherever g < 0 the rate gains by running a little, if only to a root before the next sample.
        ceiling[delay < 0] = _BARELY
        ceiling[:, -1][jump > 0] = 0
        gain = np.zeros_like(delay)
        for rate in range(jump.shape[1]):
            # Nothing is gained above the highest place where something starts to pay.
            (pays,) = np.nonzero(((ceiling[..., rate] < 0) | (added[..., rate] < 0)).any(axis=1))
            if pays.size:
                downwards = (array[pays[-1] :: -1, ::-1, rate].ravel() for array in (decay, added, ceiling))
                gain[pays[-1] :: -1, ::-1, rate] = _capped_recursion(*downwards).reshape(-1, delay.shape[1])
        return gain, decay[:, :-1] * gain[:, 1:] + added[:, :-1]


def _capped_recursion(factor: Floats, term: Floats, cap: Floats) -> Floats:
    """e[k] = min(factor[k]·e[k − 1] + term[k], cap[k]) from e = 0.

    Two such steps make one of the same form, so the odd entries are a recursion of half the length.
    """
    if len(term) <= _SHORT:
        steps = zip(factor.tolist(), term.tolist(), cap.tolist(), strict=True)
        e = 0.0
        return np.array(
            [e := most if (free := times * e + plus) > most else free for times, plus, most in steps]
        )
    found, first, second = np.minimum(term, cap), slice(0, -1, 2), slice(1, None, 2)
    found[second] = _capped_recursion(
        factor[second] * factor[first],
        factor[second] * term[first] + term[second],
        np.minimum(factor[second] * cap[first] + term[second], cap[second]),
    )
    found[2::2] = np.minimum(factor[2::2] * found[1:-1:2] + term[2::2], cap[2::2])
    return found

"""Where theory says that the values are not smooth, before anything is solved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...exact_numbers import Floats
from ...model.layout import Layout
from ..piecewise.demand import Demand
from .echoes import Carriers

NOTHING = np.empty(0)


class Singularities(NamedTuple):
    #: The levels at which a function has a jump or a kink. Right of each, one order gives it the shape of F near 0.
    seeds: Floats
    #: Whether to expect jumps there. An optimum has only kinks, which need fewer panels.
    jumps: bool
    #: Left of each of these levels, a function goes like e^(Φs), with Φ the ``steepness``.
    layer_tops: Floats
    steepness: Floats
    #: Who passes singularities on to higher levels, if the law has atoms or kinks.
    carriers: Carriers | None

    @classmethod
    def of_walk(cls, demand: Demand, levels: Floats, seeds: Floats, growth: float) -> Singularities:
        """For one rate that runs everywhere. ``growth`` is Φ, or 0."""
        carriers = Carriers.of_one_rate(np.union1d(levels[:-1], seeds)) if demand.echoing else None
        tops, steepness = (levels[-1:], np.array([growth])) if growth else (NOTHING, NOTHING)
        return cls(seeds, True, tops, steepness, carriers)

    @classmethod
    def of_strategy(
        cls, demand: Demand, speeds: Floats, layout: Layout, levels: Floats, bends: Floats, jumps: bool
    ) -> Singularities:
        """``levels`` are the layout's. At ``bends`` the cost rate is not smooth."""
        # A change of decision matters only if an order can take that rate down across it.
        runs_above = np.logical_or.accumulate(layout.running[:, ::-1], axis=1)[:, -2::-1]
        changes = ((layout.action[:, 1:] != layout.action[:, :-1]) & runs_above).any(axis=0)
        changes[layout.zero - 1] = True
        seeds = np.union1d(levels[np.flatnonzero(changes) // 2], bends)
        # A rate below mean demand reaches its band's top only from close by. Φ is that of exponential sizes: other
        # laws differ little where it is large enough to matter.
        layers = [
            (levels[band.last // 2], demand.rate / speeds[band.rate] - 1 / demand.mean)
            for band in layout.bands
            if 0 < speeds[band.rate] < demand.rate * demand.mean * (1 - 1e-6)
        ]
        tops, steepness = np.array(layers).reshape(-1, 2).T
        carriers = Carriers.of_strategy(demand, speeds, layout, levels, bends) if demand.echoing else None
        # A shortage ends the idling, so if rate 0 idles down to 0 its value jumps there even at an optimum.
        jumps = jumps or bool(layout.running[0, layout.zero + 1])
        return cls(seeds, jumps, tops, steepness, carriers)

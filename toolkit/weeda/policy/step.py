"""One turn of the iteration cycle: from the values of z to z₁, and to the next strategy (4.6)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..evaluators.panels.accuracy import CheckedValues
from ..model.layout import Layout
from ..model.numbers import Flags
from .cutting import Postponement, running_after_cut
from .improvement import improved_targets
from .optimality import optimality_gap, shortfall
from .plant import Plant
from .profile import Profile
from .tables import by_way_of, layout_of_targets


class Step:
    """Improvement and cutting from ``values``. ``unmet`` is what z leaves unmet of (4.7) and (4.8)."""

    def __init__(
        self, plant: Plant, values: CheckedValues, draft: bool = False, allowance: int | None = None
    ) -> None:
        self.plant, self.values, self.draft, self.allowance = plant, values, draft, allowance
        self.layout, self.cost = values.grid.layout, max(float(values.averages[0]), 0.0)
        route_cost, _ = plant.routes
        profile = Profile.of(values)
        self.edges, self.target = improved_targets(profile, route_cost, allowance)
        self.costs = Postponement.of(
            profile.restricted(self.edges),
            self.target,
            route_cost[np.arange(len(route_cost)), self.target],
            route_cost[:, 0] + profile.full,
            plant.speeds / plant.demand.rate,
        )
        # After a shortage rate 0 must change, even if the rate that it picks switches straight back.
        restarts = plant.switching[0, 1:] + self.costs.stopping[0, 0, 1:]
        tied = restarts <= restarts.min() + profile.noise[0, 0, 0]
        old = self.layout.action[0, self.layout.zero - 1]
        self.restart = int(old if tied[old - 1] else tied.argmax() + 1)
        self.unmet = shortfall(values, self.costs, restarts.min())

    @cached_property
    def gap(self) -> float:
        if self.allowance is not None:
            return Step(self.plant, self.values).gap
        return optimality_gap(self.values, self.costs, self.unmet)

    def smooth_levels(self) -> Flags:
        """The levels of z at which no value jumps, so that it does not matter which side they belong to."""
        profile = self.costs.profile
        above = np.searchsorted(profile.edges, np.array(self.layout.levels, dtype=float)) % len(profile.value)
        jumps = np.abs(profile.value[above, 0] - profile.value[above - 1, -1]).max(axis=1)
        return np.asarray(jumps <= 100 * profile.noise[above - 1, -1, 0])

    @cached_property
    def improved(self) -> Layout:
        """z₁."""
        return layout_of_targets(self.plant, self.edges, self.target, self.restart)

    @cached_property
    def following(self) -> Layout:
        """z₁ with its interventions cut."""
        rates = np.arange(len(self.plant.speeds))
        # Positive rates with free switches between them yield to each other, so none can count on running on.
        pointwise = self.plant.free_both_ways[rates, self.target] & (self.target > 0)
        edges, runs = running_after_cut(self.costs, self.allowance, pointwise)
        target = self.target[np.searchsorted(self.edges, edges[:-1], side="right") - 1]
        freed = runs & (target != rates)
        target = np.where(runs, rates, target)
        changed = np.flatnonzero(freed.any(axis=1))
        for batch in range(0, changed.size, 500):
            panels = changed[batch : batch + 500]
            target[panels] = by_way_of(self.plant, target[panels], freed[panels])
        return layout_of_targets(self.plant, edges, target, self.restart)

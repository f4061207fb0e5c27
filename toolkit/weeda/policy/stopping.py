"""The cutting step in full: (4.2)–(4.4) as an optimal stopping problem.

The plant may postpone z₁ for as long as it likes. Then it follows z₁ once, and z for ever. That is an ordinary
strategy of a plant with three copies of each rate:

    postponing   runs on where a table says so, and else passes to the next copy;
    deciding     makes the switches of z₁, and then passes to the last copy;
    following    is z.

The usual evaluation gives the values of that plant, and the usual improvement and cutting, allowed to change the
first copy only, give a better table. Repeating both ends at the set A′ of (4.4).
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..errors import AccuracyError
from ..evaluators.protocol import DoubleValues
from ..model.layout import Layout
from ..model.levels import with_edges
from ..model.numbers import Flags, Floats, Indices
from .cutting import running_after_cut
from .improvement import improved_targets
from .plant import Plant
from .postponement import Postponement
from .tables import guarded, tidied, without_slivers

_POSTPONING, _DECIDING, _FOLLOWING = range(3)
#: Each pass about squares the boundary's error, so after a move this small, in orders, only rounding is left.
_SETTLED = 1e-7
#: A handful of passes is usual. This many mean that ties are cycling.
_MOST_PASSES = 100


class _Postponed(NamedTuple):
    """``runs[panel, rate]`` is 1 where the rate postpones z₁."""

    edges: Floats
    runs: Indices

    def distance(self, other: _Postponed) -> float:
        """The length of stock on which the two differ."""
        edges = np.union1d(self.edges, other.edges)
        ours, theirs = (
            table.runs[np.searchsorted(table.edges, edges[:-1], side="right") - 1] for table in (self, other)
        )
        return float(np.diff(edges) @ (ours != theirs).any(axis=1))


def fully_cut(plant: Plant, z: Layout, z1: Layout) -> Layout:
    """z₁ without the interventions that it pays to postpone."""
    tripled = _tripled(plant)
    postponed = _Postponed(np.array([0, plant.top]), np.zeros((1, len(plant.speeds)), dtype=np.intp))
    for _ in range(_MOST_PASSES):
        before = postponed
        postponed = _better_table(plant, tripled.values(_tripled_strategy(plant, z, z1, postponed)))
        if postponed.distance(before) < _SETTLED * plant.length:
            # (4.6): the null decision where z₁ is postponed.
            levels = _all_levels(plant, postponed, z1)
            levels = levels[levels >= 0]
            decisions = _on_levels(plant, z1, levels)
            null = _runs_on(plant, decisions, levels, postponed)
            return tidied(plant, levels, np.where(null, np.arange(len(null))[:, None], decisions))
    raise AccuracyError(
        f"cut: the boundary still moves after {_MOST_PASSES} passes; use solve, which needs one"
    )


def _tripled(plant: Plant) -> Plant:
    """Passing from one copy to the next is free."""
    terms = tuple(term._replace(prices=3 * term.prices) for term in plant.tariff.terms)
    tariff = dataclasses.replace(plant.tariff, rates=3 * plant.tariff.rates, terms=terms)
    return Plant(plant.problem, tariff, np.kron(np.eye(3), plant.switching))


def _tripled_strategy(plant: Plant, z: Layout, z1: Layout, postponed: _Postponed) -> Layout:
    count, levels = len(plant.speeds), _all_levels(plant, postponed, z, z1)
    rates, decisions = np.arange(count)[:, None], _on_levels(plant, z1, levels)
    runs, inner = _runs_on(plant, decisions, levels, postponed), 2 * np.flatnonzero(levels[:-1] > 0) + 1
    # A rate that rises to a level stops just above it, since the cut knows only the values between levels.
    runs[1:, inner] |= runs[1:, inner - 1]
    postponing = np.where(runs, rates, rates + _DECIDING * count)
    if plant.unlimited_backlog:
        # Below the floor no table could say when to stop postponing.
        postponing[:, :3] = rates + _DECIDING * count
    deciding = np.where(decisions == rates, rates + _FOLLOWING * count, decisions + _DECIDING * count)
    following = _on_levels(plant, z, levels) + _FOLLOWING * count
    return Layout(levels.tolist(), np.vstack([postponing, deciding, following]))


def _better_table(plant: Plant, values: DoubleValues) -> _Postponed:
    """One improvement and one cut, in which a postponing rate may only run on or pass to its deciding copy."""
    count, profile = len(plant.speeds), values.profile
    rates = np.arange(count)
    deciders = rates + _DECIDING * count
    # Improvement offers only rates that run. So the deciders pose as running, with the slopes of where they lead,
    # wherever z₁ intervenes. Where it is null there is nothing to postpone.
    cell = 2 * np.searchsorted(np.array(values.layout.levels), profile.edges[:-1], side="right")
    intervenes = values.layout.action[deciders].T[cell] < _FOLLOWING * count
    posing = profile.final.copy()
    posing[:, rates] = np.where(profile.running[:, rates], rates, deciders)
    posing[:, deciders] = np.where(intervenes, deciders, rates)
    slope, slope_noise = (
        np.take_along_axis(own, profile.final[:, None], axis=2)
        for own in (profile.slope, profile.slope_noise)
    )
    profile = dataclasses.replace(
        profile, final=posing, slope=slope, slope_noise=slope_noise, runs=profile.runs[rates]
    )

    # A rate reaches itself and its deciding copy for free, and nothing else.
    route_cost = np.where(np.kron([1, 1, 0], np.eye(count)), 0, np.inf)
    edges, target, _ = improved_targets(profile, route_cost)
    costs = Postponement.of(profile.restricted(edges), target, np.zeros(target.shape), profile.full[deciders])
    edges, running = running_after_cut(costs)
    return _Postponed(*guarded(plant, *without_slivers(plant, edges, running.astype(np.intp)), 0))


def _all_levels(plant: Plant, postponed: _Postponed, *layouts: Layout) -> Floats:
    levels = np.unique(np.concatenate([np.array(layout.levels, dtype=float) for layout in layouts]))
    return with_edges(levels, postponed.edges, plant.snap)


def _on_levels(plant: Plant, layout: Layout, levels: Floats) -> Indices:
    """A layout's decisions on a finer set of levels."""
    own = np.array(layout.levels, dtype=float)
    at_or_below = np.searchsorted(own, levels + plant.snap, side="right")
    on_own_level = (at_or_below > 0) & (own[at_or_below - 1] >= levels - plant.snap)
    # Each new level, and the interval above it, lie in these old cells.
    cells = np.column_stack([2 * at_or_below - on_own_level, 2 * at_or_below])
    return layout.action[:, np.append(0, cells.ravel()[:-1])]


def _runs_on(plant: Plant, decisions: Indices, levels: Floats, postponed: _Postponed) -> Flags:
    """The (rate, cell) pairs in which z₁ is null or is postponed."""
    panel = np.searchsorted(postponed.edges, levels[:-1] + plant.snap, side="right") - 1
    flags = np.zeros(decisions.shape, dtype=bool)
    flags[:, 1:-1] = np.repeat((postponed.runs[panel] > 0) & (panel >= 0)[:, None], 2, axis=0).T
    # After a shortage a positive rate does as it does at 0. Rate 0 must restart.
    zero = 2 * int(np.searchsorted(levels, 0)) + 1
    flags[1:, :zero] = flags[1:, zero, None]
    return np.asarray(flags | (decisions == np.arange(len(decisions))[:, None]))

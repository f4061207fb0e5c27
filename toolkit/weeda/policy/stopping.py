"""The cutting step in full: (4.2)–(4.4) as an optimal stopping problem.

The plant may postpone z₁ for as long as it likes; then it follows z₁ once, and z for ever. That is a plant with
three copies of each rate, which postpone, decide as z₁, and follow z. Policy iteration on the first copy, with the
usual evaluation, ends at the set A′.
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from ..errors import AccuracyError
from ..evaluators.panels.accuracy import CheckedValues
from ..evaluators.panels.meshing import with_edges
from ..model.layout import Layout
from ..model.numbers import Flags, Floats, Indices
from .cutting import Postponement, running_after_cut
from .improvement import improved_targets
from .plant import Plant
from .profile import Profile
from .tables import compressed, tidied, without_slivers

_MOST_PASSES = 100


def fully_cut(plant: Plant, old: Layout, improved: Layout) -> Layout:
    """z₁ without the interventions that it pays to postpone."""
    count = len(plant.speeds)
    tripled = copy.copy(plant)
    tripled.speeds, tripled.production = np.tile(plant.speeds, 3), np.tile(plant.production, 3)
    tripled.switching = np.kron(np.eye(3), plant.switching)
    edges, runs = np.array([0, plant.max_stock]), np.zeros((1, count), dtype=np.intp)
    for _ in range(_MOST_PASSES):
        values = tripled.values(_three_copies(plant, old, improved, edges, runs))
        before = edges, runs
        edges, runs = without_slivers(plant, *_better_stopping(plant, values))
        # Each pass about squares the error, down to a floor where ties are decided by rounding.
        if _difference(*before, edges, runs) < 1e-7 * plant.length:
            return _with_nulls(plant, improved, edges, runs)
    raise AccuracyError(
        f"cut: the boundary still moves after {_MOST_PASSES} passes; use solve, which needs one"
    )


def _difference(edges: Floats, table: Indices, other_edges: Floats, other: Indices) -> float:
    """The length of stock on which two tables differ."""
    both = np.union1d(edges, other_edges)
    rows, other_rows = (np.searchsorted(own, both[:-1], side="right") - 1 for own in (edges, other_edges))
    return float(np.diff(both) @ (table[rows] != other[other_rows]).any(axis=1))


def _on_levels(layout: Layout, levels: Floats, snap: float) -> Indices:
    """The table of decisions on a finer set of levels."""
    own = np.array(layout.levels, dtype=float)
    above = np.searchsorted(own, levels + snap, side="right")
    cells = np.column_stack([2 * above - (own[above - 1] >= levels - snap) * (above > 0), 2 * above])
    return layout.action[:, np.append(0, cells.ravel()[:-1])]


def _joined(plant: Plant, edges: Floats, *layouts: Layout) -> Floats:
    levels = np.unique(np.concatenate([np.array(layout.levels, dtype=float) for layout in layouts]))
    return with_edges(levels, edges, plant.demand.snap)


def _postponing(plant: Plant, improved: Indices, levels: Floats, edges: Floats, runs: Indices) -> Flags:
    """The (rate, cell) pairs in which z₁ is null or is postponed."""
    panel = np.searchsorted(edges, levels[:-1] + plant.demand.snap, side="right") - 1
    flags = np.zeros(improved.shape, dtype=bool)
    flags[:, 1:-1] = np.repeat((runs[panel] > 0) & (panel >= 0)[:, None], 2, axis=0).T
    zero = 2 * int(np.searchsorted(levels, 0)) + 1
    flags[1:, :zero] = flags[1:, zero, None]
    return np.asarray(flags | (improved == np.arange(len(improved))[:, None]))


def _three_copies(plant: Plant, old: Layout, improved: Layout, edges: Floats, runs: Indices) -> Layout:
    count, levels = len(plant.speeds), _joined(plant, edges, old, improved)
    rates, decisions = np.arange(count)[:, None], _on_levels(improved, levels, plant.demand.snap)
    postpone = np.where(_postponing(plant, decisions, levels, edges, runs), rates, rates + count)
    decide = np.where(decisions == rates, rates + 2 * count, decisions + count)
    follow = _on_levels(old, levels, plant.demand.snap) + 2 * count
    return Layout(levels.tolist(), np.vstack([postpone, decide, follow]))


def _better_stopping(plant: Plant, values: CheckedValues) -> tuple[Floats, Indices]:
    """One improvement and one pass of cutting, in which a rate may only run on or decide as z₁."""
    count, profile = len(plant.speeds), Profile.of(values)
    rates, final = np.arange(count), profile.final.copy()
    final[:, :count] = np.where(profile.running[:, :count], rates, rates + count)
    # Where z₁ is null there is nothing to postpone, so deciding is not on offer.
    null = values.grid.layout.action.T[values.grid.panel_cell, count : 2 * count] >= 2 * count
    final[:, count : 2 * count] = np.where(null, rates, rates + count)
    profile = dataclasses.replace(
        profile,
        final=final,
        slope=np.take_along_axis(profile.slope, profile.final[:, None], axis=2),
        slope_noise=np.take_along_axis(profile.slope_noise, profile.final[:, None], axis=2),
    )
    routes = np.where(np.kron([1, 1, 0], np.eye(count)), 0, np.inf)
    edges, target = improved_targets(profile, routes)
    full, runs = values.at_nodes[-1, count : 2 * count, 0], plant.speeds / plant.demand.rate
    costs = Postponement.of(profile.restricted(edges), target, np.zeros(target.shape), full, runs)
    edges, running = running_after_cut(costs)
    return compressed(edges, running.astype(np.intp))


def _with_nulls(plant: Plant, improved: Layout, edges: Floats, runs: Indices) -> Layout:
    """(4.6)."""
    levels = _joined(plant, edges, improved)
    levels = levels[levels >= 0]
    decisions = _on_levels(improved, levels, plant.demand.snap)
    action = np.where(
        _postponing(plant, decisions, levels, edges, runs), np.arange(len(decisions))[:, None], decisions
    )
    return tidied(plant, levels, action)

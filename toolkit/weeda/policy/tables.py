"""From the decisions on panels to a strategy's table, and on to rules that a person would write."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from ..exact_numbers import Flags, Floats, Indices
from ..model.layout import Layout
from ..model.strategy import Strategy
from .plant import ROUTE_ROUNDING, Plant
from .stretches import stretch_starts

#: Two thresholds this close, relative to the scale of the values, differ by their errors only.
_SAME_LEVEL = 1e-10
#: A level within this share of the store from a short decimal is that decimal, but for rounding.
_ROUNDING = 1e-14
#: The share of the lowest interval that stays with the top rate under an unlimited backlog. Any would do.
_GUARD = 1 / 64


def compressed(edges: Floats, table: Indices) -> tuple[Floats, Indices]:
    """Without the edges at which no decision changes."""
    starts = stretch_starts(table)
    return np.append(edges[starts], edges[-1]), table[starts]


def without_slivers(
    plant: Plant, edges: Floats, table: Indices, narrowest: float = _SAME_LEVEL
) -> tuple[Floats, Indices]:
    edges, table = compressed(edges, table)
    wide = edges[1:] - edges[:-1] > narrowest * plant.length + 10 * plant.snap
    if wide.all():
        return edges, table
    return compressed(np.concatenate([[0], edges[:-1][wide][1:], edges[-1:]]), table[wide])


def guarded(plant: Plant, edges: Floats, table: Indices, entry: int) -> tuple[Floats, Indices]:
    """The table with ``entry`` just above an unlimited backlog's floor: what holds there holds all the way down."""
    if not plant.unlimited_backlog or (table[0] == entry).all():
        return edges, table
    return np.insert(edges, 1, _GUARD * min(edges[1], plant.length)), np.insert(table, 0, entry, axis=0)


def on_lower_floor(layout: Layout, by: float, top: float) -> Layout:
    return Layout([0.0, *(level + by for level in layout.levels[1:-1]), top], layout.action)


def by_way_of(plant: Plant, target: Indices, freed: Flags) -> Indices:
    """Stop at a rate that the cut has just freed to run, if it lies on the way to the target at no extra cost.

    A rate that runs is its own target, so where switches are free it yields to the freed one.
    """
    cost, _ = plant.routes
    rates = np.arange(len(cost))
    onward = cost.T[target]
    on_the_way = freed[:, None] & (cost + onward <= cost[rates, target][..., None] * (1 + ROUTE_ROUNDING))
    return np.where(on_the_way.any(axis=2) & ~freed, on_the_way.argmax(axis=2), target)


def layout_of_targets(plant: Plant, edges: Floats, target: Indices, restart: int) -> Layout:
    """The table in which each level belongs to the interval above it. ``restart`` is rate 0's choice if short."""
    edges, target = guarded(plant, *without_slivers(plant, edges, target), len(plant.speeds) - 1)
    _, step = plant.routes
    rates = np.arange(len(step))
    action = np.empty((len(step), 2 * edges.size), dtype=np.intp)
    action[:, 1:-1] = np.repeat(step[rates, target].T, 2, axis=1)
    action[:, -1] = step[:, 0]
    action[:, 0] = action[:, 1]
    action[0, 0] = action[0, 1] or restart
    layout = Layout(edges.tolist(), action)
    looping = np.flatnonzero(layout.looping_cells()[1:]) + 1
    if looping.size:
        # Free switches let equally cheap detours chase each other. Going straight never loops.
        action[:, looping] = np.vstack([np.repeat(target, 2, axis=0), 0 * rates])[looping - 1].T
        action[1:, 0] = action[1:, 1]
        layout = Layout(edges.tolist(), action)
    return layout


def tidied(plant: Plant, levels: Floats, action: Indices, narrowest: float = _SAME_LEVEL) -> Layout:
    """A table whose levels belong to the interval above, without intervals narrower than this share of the scale."""
    levels, table = without_slivers(plant, levels, action[:, 2::2].T, narrowest)
    short = np.append(table[0, 0] or action[0, 0], table[0, 1:])
    return Layout(levels.tolist(), np.column_stack([short, np.repeat(table, 2, axis=0).T, action[:, -1]]))


def same_layout(plant: Plant, one: Layout, other: Layout, slack: float) -> bool:
    """Whether the two differ at most by levels that have moved less than ``slack`` times the scale."""
    if one.action.shape != other.action.shape or (one.action != other.action).any():
        return False
    moves = np.array(one.levels, dtype=float) - np.array(other.levels, dtype=float)
    return bool(np.abs(moves).max() <= slack * plant.length + plant.snap)


def written_out(plant: Plant, layout: Layout, smooth: Flags | None = None) -> Strategy:
    """The rules of a table that the iteration made, with "or less" for a lower threshold, as the paper has it.

    Where the law has atoms, that changes only the levels that ``smooth`` marks as having no jump in the values.
    """
    atoms, floor = plant.has_atoms, plant.tariff.floor
    inner = [_exact_height(level, floor, atoms * _ROUNDING * plant.top) for level in layout.levels[1:-1]]
    action = layout.action.copy()
    tops = {band.last + 1 for band in layout.bands if band.rate}
    for level in range(1, len(layout.levels) - 1):
        if 2 * level + 1 not in tops and (not atoms or (smooth is not None and smooth[level])):
            action[:, 2 * level + 1] = action[:, 2 * level]
    return Layout([Fraction(0), *inner, plant.tariff.top], action).to_strategy(plant.problem.rates, floor)


def _exact_height(height: float, floor: Fraction, rounding: float) -> Fraction:
    """A level that is a sum of order sizes must be so exactly, or an order would miss it by a rounding error."""
    stock = float(height) + float(floor)
    if rounding:
        for simple in (Fraction(0), Fraction(f"{stock:.10g}"), Fraction(stock).limit_denominator(10_000)):
            if abs(simple - stock) <= rounding:
                return simple - floor
    return Fraction(repr(stock)) - floor

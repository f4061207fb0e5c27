"""Finer and finer meshes, until the error of r is small enough."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...exact_numbers import Floats
from ...model.levels import with_edges
from ..piecewise.mesh import Mesh, lean_of
from .merging import MergedDemand
from .values import PanelValues

#: A round gains a digit or more, so this many reach rounding from any start.
_MOST_ROUNDS = 14
#: An error that has stopped falling, within this many roundings of the largest value, is rounding. Without this
#: guard, a large store or a very slow rate spends the whole budget on noise.
_NOISY = 30
#: A solve on more panels than this takes seconds, and each may add so many times what is allowed. The error of r is
#: an average over the panels, and was seen to be a hundredth of the largest; with more slack, it could miss its aim.
_MANY_PANELS, _SLACK_WHEN_MANY = 300, 30
#: A last round is not worth its solve if less than this share of the budget is left.
_LEFT_OVER = 0.05


def refined(
    solve: Callable[[Mesh], PanelValues], mesh: Mesh, allowed: Callable[[PanelValues], Floats], budget: int
) -> PanelValues:
    """Split panels until none adds more than is ``allowed`` to the error of each average.

    When the ``budget`` of panels is spent it returns what it has, whose error estimate then says so.
    """
    values, budget = solve(mesh), max(budget, mesh.widths.size) * 5 // 4
    demand = values.grid.demand
    # No mesh undoes the merging of atoms.
    for _ in range(0 if isinstance(demand, MergedDemand) else _MOST_ROUNDS):
        room, slack = (
            budget - mesh.widths.size,
            _SLACK_WHEN_MANY if demand.table and mesh.widths.size > _MANY_PANELS else 1,
        )
        cuts = _cuts(values, slack * allowed(values), room)
        edges = with_edges(mesh.edges, cuts, demand.snap / 8) if cuts.size else mesh.edges
        if edges.size == mesh.edges.size or room < _LEFT_OVER * budget:
            break
        mesh = Mesh(edges, mesh.order)
        before, values = values.removable.max(), solve(mesh)
        if before / 2 < values.removable.max() < _NOISY * values.rounded.max():
            break
    values.on_mesh = solve
    return values


def _cuts(values: PanelValues, allowed: Floats, most: int) -> Floats:
    """At ``most`` so many new edges, for the panels whose error is too large at any rate and in any column."""
    mesh = values.grid.mesh
    excess = (values.removable * (values.grid.demand.rate / np.maximum(allowed, 1e-200))).reshape(
        mesh.widths.size, -1
    )
    if excess.max() <= 1:
        return np.empty(0)
    # The worst function on each panel says where to cut it.
    panels, worst = np.arange(len(excess)), excess.argmax(axis=1)
    of_waiting, of_value = (mesh.tails(each)[panels, :, worst] for each in (values.waiting, values.at_nodes))
    larger = np.where(
        (np.abs(of_waiting) - np.abs(of_value)).sum(axis=1, keepdims=True) > 0, of_waiting, of_value
    )
    return mesh.cuts(excess[panels, worst], lean_of(larger), most)

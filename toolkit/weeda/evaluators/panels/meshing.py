"""Where to put the edges before anything is solved: wherever theory says that the solution is not smooth."""

from __future__ import annotations

import math

import numpy as np

from ...model.levels import distance_to, with_edges
from ...model.numbers import Floats
from ..piecewise.demand import Demand
from ..piecewise.mesh import Mesh, no_wider
from .echoes import Carriers, echoes

FULL_ORDER = 16
_LAYER_DEPTHS = np.array([3.0, 8.0, 16.0, 28.0])
_RATIOS = np.array([0, 0.03, 0.06, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6])
_MOST_LATTICE_PANELS = 26_000
_MOST_SPARSE_PANELS = 6_000
_DRAFT_PANELS = 48
_FEW_ATOMS = 30
NOTHING = np.empty(0)


def panel_budget(demand: Demand, draft: bool = False, levels: int = 0) -> int:
    """How many panels keep a kernel within about a second and a few hundred megabytes.

    With a few sizes, a strategy with very many ``levels`` gets up to three times that, for their echoes.
    """
    most = 220 if demand.table else _MOST_SPARSE_PANELS
    budget = min(most, max(200, 100_000 // max(demand.merged.reachable_atoms, 1)))
    if demand.table is None and demand.reachable_atoms <= _FEW_ATOMS:
        budget = min(max(budget, 12 * levels), 3 * budget)
    # A few sizes on a lattice make jumps too large for even a draft to miss.
    thrifty = draft and not (demand.unit and demand.reachable_atoms <= _FEW_ATOMS)
    return max(_DRAFT_PANELS, budget // 6) if thrifty else budget


def first_mesh(
    demand: Demand,
    levels: Floats,
    seeds: Floats,
    tolerance: float,
    *,
    layers: tuple[Floats, Floats] = (NOTHING, NOTHING),
    carriers: Carriers | None = None,
    draft: bool = False,
    jumps: bool = True,
) -> Mesh:
    """A mesh with an edge at each of ``levels``, which run from 0 to the top.

    Right of each seed the function has a jump or a kink, which the law echoes upwards. ``layers`` holds levels
    and rates Φ: left of each such level the function goes like e^{Φs}. A draft is a cheap mesh.
    Without ``jumps`` the seeds are taken for kinks, as they are at an optimum.
    """
    top, budget = levels[-1], panel_budget(demand, draft, levels.size)
    edges, complete = levels, True
    if demand.echoing:
        carriers = carriers or Carriers.of_one_rate(np.union1d(levels[:-1], seeds))
        repeats, complete = echoes(demand.merged, carriers, top, tolerance, budget)
        complete = complete and not demand.merged.lump
        if not complete and demand.unit and top < demand.unit * budget / 4:
            # The jump at 0 is in every strategy's values, and outweighs any threshold's kink.
            repeats = np.append(demand.unit * np.arange(1, top / demand.unit), repeats)
        edges = with_edges(levels, repeats if complete else repeats[: budget * 3 // 4], demand.snap)
        if demand.unit and (not complete or edges.size * demand.reachable_atoms > 2_000):
            most = _MOST_LATTICE_PANELS * budget // panel_budget(demand, False, levels.size)
            pattern = np.append(carriers.sources, levels)
            panels = _offsets(demand, pattern).size * top / demand.unit
            if panels < (min(demand.reachable_atoms, 4) * edges.size if complete else most):
                return lattice_mesh(demand, levels, pattern, layers[1], tolerance)
    graded = _right_of(seeds[seeds >= 0], _grading(demand, tolerance, jumps), top, budget)
    tops, steepness = layers
    depths = _LAYER_DEPTHS / steepness[:, None]
    wishes = np.append(graded[0], tops[:, None] - depths), np.append(graded[1], depths)
    edges = _with_wishes(edges, *wishes)
    if demand.table:
        edges = no_wider(edges, demand.mean * (8 if top < 800 * demand.mean else 16))
        return Mesh(edges if complete else no_wider(edges, 4 * top / budget), FULL_ORDER)
    edges = no_wider(edges, 2 * demand.mean if complete else min(2 * demand.mean, 4 * top / budget))
    return Mesh(edges, _order(demand, edges, steepness, tolerance) if complete else 6)


def lattice_mesh(demand: Demand, levels: Floats, edges: Floats, steepness: Floats, tolerance: float) -> Mesh:
    """The mesh that repeats ``edges`` along the lattice of the order sizes."""
    unit, top = demand.unit or math.nan, levels[-1]
    repeats = (unit * np.arange(top // unit + 2)[:, None] + _offsets(demand, edges)).ravel()
    repeats = repeats[repeats < top + demand.snap]
    nearest = Mesh(repeats, 2).nearest_edge(levels)
    repeats[nearest] = levels
    if not np.diff(nearest).all():
        # Two levels share an edge, so the pattern breaks.
        return Mesh(np.union1d(repeats, levels), 6)
    return Mesh(repeats, _order(demand, repeats, steepness, tolerance), unit)


def _offsets(demand: Demand, edges: Floats) -> Floats:
    unit = demand.unit or math.nan
    return with_edges(np.array([0, unit]), edges % unit, demand.snap)[:-1]


def _with_wishes(edges: Floats, wishes: Floats, scales: Floats) -> Floats:
    """Add each wished edge unless one is already near, on the wish's own scale."""
    keep = distance_to(edges, wishes) > 0.25 * scales
    return np.union1d(edges, wishes[keep]) if keep.any() else edges


def _order(demand: Demand, edges: Floats, steepness: Floats, tolerance: float) -> int:
    """Atoms make many narrow panels, which need few nodes."""
    span = np.quantile(np.diff(edges), 0.9) * (steepness.max(initial=0) + 1 / demand.mean)
    enough = (n for n in (6, 8, 10, 12) if (span / 2) ** (n - 2) / math.factorial(n - 2) < 0.1 * tolerance)
    return next(enough, FULL_ORDER if edges.size < 3_000 else 10)


def _right_of(seeds: Floats, offsets: Floats, top: float, budget: int) -> tuple[Floats, Floats]:
    """Edges that crowd towards each seed as F does towards 0, up to the next seed, and their offsets."""
    if not offsets.size:
        return NOTHING, NOTHING
    seed, offset = np.nonzero(offsets < np.diff(seeds, append=top)[:, None])
    widest = np.argsort(-offset, kind="stable")[: budget * 4 // 5]
    return seeds[seed[widest]] + offsets[offset[widest]], offsets[offset[widest]]


def _grading(demand: Demand, tolerance: float, jumps: bool) -> Floats:
    """The fewest edges that resolve what one order makes of a jump, which is F̄, or of a kink, which is ∫₀^y F̄."""
    table = demand.table
    if table and (tolerance, jumps) not in demand.gradings:
        scale, unit = min(demand.mean, demand.reach), Mesh(np.array([0.0, 1.0]), FULL_ORDER)
        edges = [min(demand.reach, 4 * demand.mean, *table.kinks[:1])]
        while table.breaks[1] < edges[-1] and len(edges) < 60:
            widths = edges[-1] * (1 - _RATIOS)
            sizes = edges[-1] * (_RATIOS + (1 - _RATIOS) * unit.stock[:, None])
            shape = table.survival(sizes) if jumps else table.integral(sizes) / scale
            error = np.abs(unit.tails(shape)[0]).sum(axis=0) * np.minimum(1, widths / scale)
            resolved = np.append(error[:-1] < max(tolerance / 10, 1e-14), True)
            if resolved[0]:
                break
            edges.append(edges[-1] * _RATIOS[resolved.argmax()])
        demand.gradings[tolerance, jumps] = np.array(edges[::-1]) if len(edges) > 1 else NOTHING
    return demand.gradings.get((tolerance, jumps), NOTHING)

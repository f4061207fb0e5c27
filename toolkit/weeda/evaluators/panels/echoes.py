"""Where atoms and kinks of the law repeat a singularity of the values.

If v_i has a jump or a kink at x, then Kv_i has one at x + y for each atom or kink y. If rate i runs there, v_i
takes it over, as does every rate that switches to i, and so on upwards. A positive rate smooths it a little.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.numbers import Floats, Indices
from ..piecewise.demand import Demand

#: A kink of F passes on a weaker singularity than an atom does.
_KINK_WEIGHT = 0.02
_BATCH = 150_000


class Carriers(NamedTuple):
    """Who passes singularities on."""

    #: Where they start, in order, and whose values have them, as [source, rate].
    sources: Floats
    strengths: Floats
    #: The rate that runs just above each source, as [source, rate].
    final: Indices
    #: The share that each rate passes on.
    damping: Floats

    @classmethod
    def of_one_rate(cls, sources: Floats) -> Carriers:
        return cls(
            sources, np.ones((sources.size, 1)), np.zeros((sources.size, 1), dtype=np.intp), np.ones(1)
        )


def echoes(demand: Demand, carriers: Carriers, top: float, faintest: float, most: int) -> tuple[Floats, bool]:
    """At ``most`` so many levels between 0 and ``top``, the strongest first, and whether those are all."""
    kinks = demand.table.kinks if demand.table else np.empty(0)
    steps = np.append(demand.sizes[: demand.reachable_atoms], kinks)
    shares = demand.shares[: demand.reachable_atoms]
    meeting: np.ufunc = np.add
    if demand.unit:
        # On a lattice countless sums meet at each level, so even a rare atom passes all on.
        shares, meeting = np.full(shares.size, 0.999 * shares.sum()), np.maximum
    shares = np.append(shares, np.full(kinks.size, _KINK_WEIGHT))
    shares = (shares[:, None] * carriers.damping)[:, None]
    stock, strengths, complete = carriers.sources, carriers.strengths, True
    found, found_strengths = stock, strengths
    room = max(1, _BATCH // max(shares.size, 1))
    while stock.size and steps.size and found.size < 8 * most:
        if stock.size > room:
            strongest, complete = np.argsort(-strengths.max(axis=1))[:room], False
            stock, strengths = stock[strongest], strengths[strongest]
        stock, strengths = (steps[:, None] + stock).ravel(), (shares * strengths).reshape(-1, shares.shape[2])
        final = carriers.final[np.searchsorted(carriers.sources, stock + demand.snap) - 1]
        strengths = strengths[np.arange(stock.size)[:, None], final]
        keep = np.flatnonzero((stock > 0) & (stock < top) & (strengths.max(axis=1) > faintest))
        if not keep.size:
            stock = stock[keep]
            break
        stock = np.concatenate([found, stock[keep]])
        order = np.argsort(stock, kind="stable")
        starts = np.flatnonzero(np.append(True, np.diff(stock[order]) > demand.snap))
        strengths, old = np.vstack([found_strengths, strengths[keep]])[order], (order < found.size)[:, None]
        before, fresh = (meeting.reduceat(strengths * part, starts) for part in (old, ~old))
        found, found_strengths = stock[order[starts]], np.maximum(before, fresh)
        # A level that has been passed on already is passed on again only if it has grown much stronger.
        grown = (fresh > 4 * before + faintest).any(axis=1)
        stock, strengths = found[grown], fresh[grown]
    ranked = found[np.argsort(-found_strengths.max(axis=1), kind="stable")]
    complete = complete and not (stock.size and steps.size) and ranked.size <= most
    # Cutting also looks at Kv where a rate does not run.
    overheard = (steps[:, None] + carriers.sources).ravel()
    ranked = np.append(ranked, overheard) if ranked.size + overheard.size <= most else ranked[:most]
    return ranked[(ranked > 0) & (ranked < top)], complete

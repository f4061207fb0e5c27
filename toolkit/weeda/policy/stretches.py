"""From a choice at each sample to stretches of stock on which it holds."""

from __future__ import annotations

import numpy as np

from ..exact_numbers import Floats, Indices
from ..model.levels import with_edges


def stretch_starts(table: np.ndarray) -> Indices:
    """The rows of a [panel, rate] table that differ from the one before, and the first."""
    starts = np.empty(len(table), dtype=bool)
    starts[0], starts[1:] = True, (table[1:] != table[:-1]).any(axis=1)
    return starts.nonzero()[0]


def changes(choice: np.ndarray) -> tuple[Indices, Indices, Indices]:
    """Panel, step and rate wherever ``choice[panel, sample, rate]`` changes inside a panel."""
    differs = choice[:, 1:] != choice[:, :-1]
    panels = np.flatnonzero(differs.any(axis=(1, 2)))
    panel, step, rate = np.nonzero(differs[panels])
    return panels[panel], step, rate


def stitched(
    edges: Floats, choice: np.ndarray, where: tuple[Indices, Indices, Indices], position: Floats
) -> tuple[Floats, np.ndarray]:
    """New edges at the ``position`` of each change, and the choice on each new panel."""
    panel, step, rate = where
    stock = edges[panel] + (edges[panel + 1] - edges[panel]) * position
    finer = with_edges(edges, stock, 4e-15 * edges[-1])
    middles = (finer[:-1] + finer[1:]) / 2
    table = choice[:, 0].T.take(np.searchsorted(edges, finer[:-1], side="right") - 1, axis=1).T
    starts, stops = np.searchsorted(middles, stock), np.searchsorted(finer, edges[panel + 1])
    for start, stop, column, entry in zip(starts, stops, rate, choice[panel, step + 1, rate], strict=True):
        table[start:stop, column] = entry
    return finer, table


def admitted(choice: np.ndarray, old: np.ndarray, gain: Floats, allowance: int) -> np.ndarray:
    """``choice``, with only so many new stretches for each rate, those of most ``gain``. The others stay ``old``.

    Any part of a step still lowers the cost. A stretch that only moves an old threshold is not new.
    """
    count = choice.shape[2]
    if (choice == old[:, None]).all():
        return choice
    new, before = choice.transpose(2, 0, 1).reshape(count, -1), old.T.repeat(choice.shape[1], axis=1)
    begins = np.ones(new.shape, dtype=bool)
    begins[:, 1:] = (new[:, 1:] != new[:, :-1]) | (before[:, 1:] != before[:, :-1])
    if (begins & (new != before)).sum(axis=1).max() <= allowance:
        return choice
    starts = np.flatnonzero(begins)
    rate, wanted, had = starts // new.shape[1], new.ravel()[starts], before.ravel()[starts]
    fresh = wanted != had
    fresh[1:] &= (wanted[1:] != had[:-1]) | (rate[1:] != rate[:-1])
    fresh[:-1] &= (wanted[:-1] != had[1:]) | (rate[1:] != rate[:-1])
    strength = np.maximum.reduceat(gain.transpose(2, 0, 1).ravel(), starts)
    ranked = np.flatnonzero(fresh)[np.lexsort((-strength[fresh], rate[fresh]))]
    dropped = ranked[np.arange(ranked.size) - np.searchsorted(rate[ranked], rate[ranked]) >= allowance]
    if not dropped.size:
        return choice
    wanted[dropped] = had[dropped]
    kept = np.repeat(wanted, np.diff(starts, append=new.size)).reshape(count, *choice.shape[:2])
    return np.asfortranarray(kept.transpose(1, 2, 0))

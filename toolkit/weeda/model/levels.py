"""Sorted stock levels in doubles, where two that differ by rounding are one."""

from __future__ import annotations

import numpy as np

from ..exact_numbers import Floats

#: Levels this close, as a share of the store, are one level, so that 0.3 − 0.1 − 0.1 − 0.1 is no shortage.
SAME_LEVEL = 2e-13


def with_edges(edges: Floats, more: Floats, snap: float) -> Floats:
    """``edges``, and those of ``more`` that are not within ``snap`` of these or of each other."""
    more = np.sort(more)
    keep = distance_to(edges, more) > snap
    keep[1:] &= more[1:] - more[:-1] > snap
    return np.sort(np.concatenate([edges, more[keep]]))


def distance_to(edges: Floats, stock: Floats) -> Floats:
    """To the nearest edge; negative outside them all."""
    above = np.searchsorted(edges[1:-1], stock) + 1
    return np.minimum(edges[above] - stock, stock - edges[above - 1])

"""Thresholds that move by the same few orders at every step.

The cut looks one order ahead. So where a band ought to be hundreds of orders longer, each step adds only the stretch
from which one order falls back into it.
"""

from __future__ import annotations

import numpy as np

from ..model.layout import Layout
from .plant import Plant

#: A threshold crawls if it moves by more than this many orders, and by as much as last time within this share. Laxer,
#: and a threshold that is about to arrive would be thrown past its place.
_LEAST_MOVE, _STEADY = 0.3, 0.2
#: Each stride is so many times the last. With more, it overshoots so far that finding the way back takes as long.
_GROWTH = 3
#: A stride takes at most this share of the room up to the next threshold, so that the two keep their order.
_MOST_ROOM = 0.9


class Crawl:
    def __init__(self) -> None:
        self._moves, self._stride = np.empty(0), 1

    def hastened(self, plant: Plant, z: Layout, following: Layout) -> Layout:
        """``following``, with the thresholds that crawl moved further."""
        before, stride, self._moves, self._stride = self._moves, self._stride, np.empty(0), 1
        if not np.array_equal(z.action, following.action):
            return following
        levels = np.array(following.levels, dtype=float)
        moves = self._moves = levels - np.array(z.levels, dtype=float)
        if before.size != moves.size:
            return following
        crawling = (np.abs(moves) > _LEAST_MOVE * plant.length) & (
            np.abs(moves - before) < _STEADY * np.abs(moves)
        )
        if not crawling.any():
            return following
        self._stride, moves = _GROWTH * stride, moves * crawling
        gaps, closing = np.diff(levels), -np.diff(moves)
        steps = (_MOST_ROOM * gaps[closing > 0] / closing[closing > 0]).min(initial=self._stride)
        return Layout((levels + steps * moves).tolist(), following.action)

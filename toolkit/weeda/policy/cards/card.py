"""A strategy as its thresholds, in a form that is easy to change."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...model.problem import Problem, floor_of, layout_of
from ...model.strategy import Interval, Rule, Strategy

#: A stock level, and 0 for "from that level on" or 1 for "from just above it". The level may be infinite.
Edge = tuple[Any, int]
#: The index of a rate, and of one of its edges.
Slot = tuple[int, int]
BOTTOM, TOP = (-math.inf, 1), (math.inf, 0)


class CardRow(NamedTuple):
    """One rate's decisions from the lowest stock up, as indices of rates, and the edges between them."""

    decisions: tuple[int, ...]
    edges: tuple[Edge, ...]

    @classmethod
    def of(cls, decisions: Iterable[int], edges: Iterable[Edge]) -> CardRow:
        """Without empty stretches or idle edges. An edge that has passed the next one pushes it along."""
        kept: list[int] = []
        starts: list[Edge] = []
        ends = pairwise(accumulate([BOTTOM, *edges, TOP], max))
        for decision, (lower, upper) in zip(decisions, ends, strict=True):
            if lower < upper and kept[-1:] != [decision]:
                kept.append(decision)
                starts.append(lower)
        return cls(tuple(kept), tuple(starts[1:]))

    def stretches(self) -> Iterator[tuple[int, Edge, Edge]]:
        return zip(self.decisions, (BOTTOM, *self.edges), (*self.edges, TOP), strict=True)

    def surplus(self, rate: int) -> int:
        """How many of this rate's rules repeat the switch of another."""
        switches = [decision for decision in self.decisions if decision != rate]
        return len(switches) - len(set(switches))


class Card(NamedTuple):
    """One row for each rate. It need not be a strategy that the plant can follow."""

    rows: tuple[CardRow, ...]

    @classmethod
    def of(cls, problem: Problem, strategy: Strategy) -> Card:
        layout, floor = layout_of(problem, strategy), floor_of(problem, strategy)
        rows = []
        for row in layout.action:
            last_cells = np.flatnonzero(np.diff(row)).tolist()
            edges = tuple((floor + layout.levels[cell // 2], cell % 2) for cell in last_cells)
            rows.append(CardRow((*row[last_cells].tolist(), int(row[-1])), edges))
        return cls(tuple(rows))

    def strategy(self, problem: Problem) -> Strategy:
        return Strategy(
            Rule(rate, Interval(lower[0], upper[0], not lower[1], bool(upper[1])), problem.rates[decision])
            for index, (rate, row) in enumerate(zip(problem.rates, self.rows, strict=True))
            for decision, lower, upper in row.stretches()
            if decision != index
        )

    def edges(self) -> dict[Slot, Edge]:
        return {(rate, k): edge for rate, row in enumerate(self.rows) for k, edge in enumerate(row.edges)}

    def beside(self, slot: Slot) -> tuple[int, ...]:
        """The decisions below and above an edge."""
        return self.rows[slot[0]].decisions[slot[1] : slot[1] + 2]

    def idle_slots(self) -> list[Slot]:
        """The edges that stop or restart the plant. Under atoms, an idle plant rests at fixed distances from a stop."""
        return [slot for slot in self.edges() if not slot[0] or 0 in self.beside(slot)]

    def moved(self, moves: Mapping[Slot, Edge]) -> Card:
        return Card(
            tuple(
                CardRow.of(row.decisions, (moves.get((rate, k), edge) for k, edge in enumerate(row.edges)))
                for rate, row in enumerate(self.rows)
            )
        )

    def painted(self, rate: int, lower: Edge, upper: Edge, decision: int) -> Card:
        """With one decision of one rate from ``lower`` up to ``upper``."""
        decisions, edges = self.rows[rate]
        row = CardRow.of(
            (*decisions, decision, *decisions), (*(min(edge, lower) for edge in edges), lower, upper, *edges)
        )
        return Card((*self.rows[:rate], row, *self.rows[rate + 1 :]))

    def surplus(self) -> int:
        return sum(row.surplus(rate) for rate, row in enumerate(self.rows))


def by_level(edges: Mapping[Slot, Edge]) -> list[list[Slot]]:
    """The slots in groups that a reader sees as one threshold."""
    groups: dict[Fraction, list[Slot]] = {}
    for slot, (level, _) in edges.items():
        groups.setdefault(level, []).append(slot)
    return list(groups.values())


def stock_range(problem: Problem) -> tuple[Any, Fraction]:
    """The lowest and the highest level at which an edge can matter."""
    return -math.inf if problem.max_backlog == math.inf else floor_of(problem), problem.max_stock.exact


def two_level_card(problem: Problem, restart: Fraction, stop: Fraction) -> Card:
    """The top rate from below one level up to another. Every plant can follow it."""
    top = len(problem.rates) - 1
    rows = [CardRow.of((top, rate, 0), [(restart, 0), (stop, 0)]) for rate in range(top + 1)]
    return Card(tuple(rows))

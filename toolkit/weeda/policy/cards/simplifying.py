"""From a card with many rules to cards with fewer."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator
from fractions import Fraction
from itertools import product

from ...model.problem import Problem
from ...model.strategy import Strategy
from .card import Card, CardRow
from .trials import CardTrials

#: With more surplus rules than this, the narrowest go without an evaluation.
MOST_WEIGHED = 6
#: A band narrower than this share of an order is a sliver. A wider one is worth knowing, even if it is never reached.
_SLIVER = Fraction(1, 4)
#: Bands are thinned out at widths that double, from an order over this figure to an order times it: all that occur.
_WIDTH_RANGE = 2**20


def without_idle_slivers(problem: Problem, strategy: Strategy, error: float) -> Strategy:
    """Without the narrow bands that change the cost by less than ``error``: mostly those never reached."""
    trials, full = CardTrials(problem, None, error, None), Card.of(problem, strategy)
    card, narrow = full, _SLIVER * Fraction(trials.length)
    crowded = [rate for rate, row in enumerate(full.rows) if row.surplus(rate)]
    # First the gaps between two rules, and then the rules that are still narrow.
    for gaps_only, rates in product((True, False), [crowded, *([rate] for rate in crowded[:MOST_WEIGHED])]):
        shorter = Card(
            tuple(
                _thinned(row, narrow, [rate] if gaps_only else row.decisions) if rate in rates else row
                for rate, row in enumerate(card.rows)
            )
        )
        if shorter.surplus() < card.surplus() and abs(trials(shorter).cost - trials(full).cost) <= error:
            card = shorter
    return strategy if card is full else card.strategy(problem)


def simplified(trials: CardTrials, card: Card) -> list[Card]:
    """Simple cards near this one. Each surplus rule in turn goes in the way that costs least."""
    narrow = Fraction(trials.length) / _WIDTH_RANGE
    while card.surplus() > MOST_WEIGHED and narrow < _WIDTH_RANGE * trials.length:
        rows = (
            _thinned(row, narrow, row.decisions) if row.surplus(rate) else row
            for rate, row in enumerate(card.rows)
        )
        card, narrow = Card(tuple(rows)), 2 * narrow
    simple: list[Card] = []
    while card.surplus() and not trials.spent:
        found = [trials(shorter) for shorter in _merges(card) if shorter.surplus() < card.surplus()]
        found = [trial for trial in found if trial.cost < math.inf]
        simple += [trial.card for trial in found if not trial.card.surplus()]
        if not found:
            break
        card = min(found, key=lambda trial: trials.priced(trial.cost, trial.lack)).card
    return simple if card.surplus() else [card, *simple]


def _thinned(row: CardRow, narrow: Fraction, decisions: Container[int]) -> CardRow:
    """Each narrow stretch with one of these decisions goes to the stretch below it."""
    wide = [
        (to, lower)
        for to, lower, upper in row.stretches()
        if to not in decisions or upper[0] - lower[0] >= narrow
    ]
    return CardRow.of([decision for decision, _ in wide], [lower for _, lower in wide[1:]])


def _merges(card: Card) -> Iterator[Card]:
    """For two rules of one pair of rates: join them, or give one's stretch to a neighbour or to running on."""
    rate, row = next((rate, row) for rate, row in enumerate(card.rows) if row.surplus(rate))
    stretches = list(row.stretches())
    repeated = next(to for to in row.decisions if to != rate and row.decisions.count(to) > 1)
    first, second, *_ = (k for k, to in enumerate(row.decisions) if to == repeated)
    yield card.painted(rate, stretches[first][2], stretches[second][1], repeated)
    for k in (first, second):
        for decision in sorted({rate, *row.decisions[max(k - 1, 0) : k + 2]} - {repeated}):
            yield card.painted(rate, *stretches[k][1:], decision)

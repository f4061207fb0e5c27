"""From a card with many rules to cards with one for each pair of rates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

from .card import Card, CardRow
from .trials import CardTrials

#: With more surplus rules than this, the narrowest go without an evaluation.
MOST_WEIGHED = 6


def simplified(trials: CardTrials, card: Card) -> list[Card]:
    """Simple cards near this one. Each surplus rule in turn goes in the way that costs least."""
    narrow = Fraction(trials.length) / 2**20
    while card.surplus() > MOST_WEIGHED and narrow < 2**20 * trials.length:
        rows = (_thinned(row, narrow) if row.surplus(rate) else row for rate, row in enumerate(card.rows))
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


def _thinned(row: CardRow, narrow: Fraction) -> CardRow:
    wide = [(decision, lower) for decision, lower, upper in row.stretches() if upper[0] - lower[0] >= narrow]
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

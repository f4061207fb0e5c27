"""Meeting a fill rate exactly with a card that nearly does, by the cheapest slide of its thresholds."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

from .card import Card, Slot, by_level, stock_range
from .descent import Descent, StockGrid
from .simplifying import simplified
from .trials import CardTrial, CardTrials, feasible_first

#: In units of the trials' length. A shorter probe drowns in rounding, and a longer one meets more kinks.
_PROBE = 0.003
#: Evaluations for closing in on the goal along one direction.
_MOST_STEPS = 14
#: If sliding leaves a relative loss above this, a whole descent under the goal is worth its evaluations.
_LARGE_LOSS = 1e-4


def meet_exactly(trials: CardTrials, starts: list[Card]) -> None:
    """Leave among the trials the cheapest card found that meets the goal. The starts are best at the goal's price."""
    # Two optima tie at a jump, and leave bands that are never reached but would stand in the way of a slide.
    starts = list(
        dict.fromkeys([*starts, *(card for start in starts for card in simplified(trials, start)[:1])])
    )
    for start in starts:
        _slide(trials, start)
    best, ideal = trials.best(), trials.best(trials.priced)
    if best.cost - trials.priced(ideal.cost, ideal.lack)[1] > _LARGE_LOSS * best.cost:
        for start in dict.fromkeys([best.card, *starts]):
            _slide(trials, Descent(trials, feasible_first, lambda card: ()).freely(start).card)


def _slide(trials: CardTrials, start: Card) -> None:
    """Try for a card near ``start`` that meets the goal with nothing to spare.

    A threshold that moves by x gains g·x in fill rate and loses h·x² in priced cost. The least total loss for a
    given gain moves each in proportion to g/h.
    """
    assert trials.goal is not None
    origin, window, edges = trials(start), trials.goal.window, start.edges()
    if origin.cost == math.inf or -window <= origin.lack <= 0:
        return
    grid = StockGrid(Fraction(f"{_PROBE * trials.length:.0e}"), *stock_range(trials.problem))

    def moved(distances: dict[Slot, float]) -> CardTrial:
        shifts = {slot: Fraction(f"{distance:.12g}") for slot, distance in distances.items()}
        return trials(
            start.moved({s: grid.within((edges[s][0] + x, edges[s][1])) for s, x in shifts.items()})
        )

    direction: dict[Slot, float] = {}
    gain = 0.0
    for group in _smooth_groups(trials, start):
        probes = {x: moved(dict.fromkeys(group, x)) for x in (-float(grid.step), float(grid.step))}
        probes = {x: probe for x, probe in probes.items() if probe.cost < math.inf}
        gains = {x: (origin.lack - probe.lack) * math.copysign(1, origin.lack) for x, probe in probes.items()}
        x = max(gains, key=gains.__getitem__, default=0)
        if x and gains[x] > window / 10:
            loss = sum(trials.priced(p.cost - origin.cost, p.lack - origin.lack)[1] for p in probes.values())
            weight = gains[x] / max(loss, trials.tolerance / 1000)
            direction |= dict.fromkeys(group, weight * x)
            gain += weight * gains[x]
    if gain:
        _close_in(
            lambda t: moved({slot: t * x for slot, x in direction.items()}),
            origin,
            abs(origin.lack) / gain,
            window,
        )


def _smooth_groups(trials: CardTrials, card: Card) -> list[list[Slot]]:
    """Under atoms the fill rate jumps when a restart passes a resting level, so stops and restarts move as one."""
    idle = card.idle_slots() if trials.has_atoms else []
    others = by_level({slot: edge for slot, edge in card.edges().items() if slot not in idle})
    return [*others, idle] if idle else others


def _close_in(trial_at: Callable[[float], CardTrial], origin: CardTrial, guess: float, window: float) -> None:
    """The secant method, kept between the last point short of the goal and the first beyond it."""
    short, beyond = 0.0, math.inf
    last, last_miss = 0.0, origin.lack + window / 2
    sign = math.copysign(1, last_miss)
    for _ in range(_MOST_STEPS):
        trial = trial_at(guess)
        miss = trial.lack + window / 2
        if abs(miss) <= window / 2 or (miss == last_miss and beyond == math.inf):
            return
        if trial.cost == math.inf:
            beyond, guess = guess, (short + guess) / 2
            continue
        short, beyond = (guess, beyond) if sign * miss > 0 else (short, guess)
        following = guess - miss * (guess - last) / (miss - last_miss) if miss != last_miss else short
        last, last_miss = guess, miss
        limit = 4 * short if beyond == math.inf else beyond
        guess = following if short < following < limit else (short + limit) / 2

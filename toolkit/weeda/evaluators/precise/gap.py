"""How far a strategy may be from optimal, from what is left of the optimality inequalities.

A strategy is optimal when no switch lowers v, and when keeping a rate where the strategy leaves it costs at
least r per unit time. Both are sampled at every threshold, from both sides, and evenly in between.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction

from flint import arb

from .balls import ball
from .bands import BandSolution, Plan, cell_of

#: Each span is halved so often, and sampled at the ends of the parts.
SAMPLED_HALVINGS = 4
_SAMPLES_PER_SPAN = 2**SAMPLED_HALVINGS


def _states(plan: Plan) -> Iterator[tuple[Fraction, int]]:
    for lower, upper, _ in plan.outline.spans:
        yield from ((lower, 0), (lower, 1))
        for k in range(1, _SAMPLES_PER_SPAN):
            yield lower + (upper - lower) * k / _SAMPLES_PER_SPAN, 1
        yield upper, -1
    yield plan.layout.levels[-1], 0


def _gain_by_running(values: BandSolution, rate: int, stock: Fraction, side: int) -> arb:
    """Per unit time. A positive rate spends none at a single level."""
    plan, track = values.plan, values.tracks[rate]
    if plan.layout.running[rate, cell_of(plan.layout, stock, side)] or (rate and not side):
        return arb(0)
    gain = -values.number(track.drain(stock, side))
    return gain - ball(plan.speeds[rate]) * values.derivative(rate, stock, side) if rate else gain


def optimality_gap(values: BandSolution) -> arb:
    """A bound on r − r*, as far as the samples show."""
    plan = values.plan
    rates, top = range(len(plan.speeds)), plan.layout.levels[-1]
    fees = [list(map(ball, row)) for row in plan.evaluator.switching]
    by_running = by_switching = arb(0)
    at_zero = [values.value(rate, Fraction(0)) for rate in rates]
    for stock, side in [(Fraction(0), -1), *_states(plan)]:
        here = [values.value(rate, stock, side) for rate in rates]
        short = (stock, side) < (0, 0)
        after = at_zero if short else here
        for i in rates:
            # Rate 0 may not stay after a shortage, by (1.2).
            gains = [here[i] - fees[i][j] - after[j] for j in rates if j != i or (short and i)]
            if not short:
                by_running = by_running.max(_gain_by_running(values, i, stock, side))
                if i and (side < 0 or (not side and stock < top)):
                    gains.append(here[i] - values.value(i, stock, side + 1))
            for gain in gains:
                by_switching = by_switching.max(gain)
    # Between two orders the stock only rises, so it passes each level at most once.
    switches = ball(plan.evaluator.arrival_rate) * len(plan.cells)
    return by_running + by_switching * switches

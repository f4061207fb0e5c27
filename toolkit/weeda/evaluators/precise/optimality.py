"""What is left of the paper's conditions for an optimum, as read from one solution.

A strategy is optimal when no switch lowers v, and when keeping a rate where the strategy leaves it costs at
least r per unit time. Both are sampled at every threshold, from both sides, and evenly in between.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from flint import arb

from .balls import ball
from .bands import BandSolution, Plan, cell_of

#: Each span is halved so often, and sampled at the ends of the parts.
SAMPLED_HALVINGS = 4
_SAMPLES_PER_SPAN = 2**SAMPLED_HALVINGS


class Condition(NamedTuple):
    """One rate's condition at the level whose index is ``threshold``.

    Where a positive rate's band ends above, v′ is continuous: smooth fit, (4.10). At every other change of
    decision v itself is: value matching (4.8) at a band's lower end, indifference at a separation point.
    """

    threshold: int
    rate: int
    smooth_fit: bool

    def residual(self, values: BandSolution) -> arb:
        """In units of cost. It is 0 at the optimum, and positive if the threshold should move up."""
        plan, rate = values.plan, self.rate
        level, cell = plan.layout.levels[self.threshold], 2 * self.threshold + 1
        if not self.smooth_fit:
            return values.value(rate, level, 1) - values.value(rate, level, -1)
        target = plan.layout.final[rate, cell + 1]
        # A target that runs through the level has one slope there, and below it no panels are graded.
        side = -1 if plan.passes(target, cell) else 1
        kink = values.derivative(rate, level, -1) - values.derivative(target, level, side)
        return kink * ball(Fraction(plan.law.mean))


def conditions(plan: Plan, index: int) -> Iterator[Condition]:
    """The conditions of all rates that share a threshold. At an optimum they agree, or hold identically."""
    layout, cell = plan.layout, 2 * index + 1
    for rate in range(len(layout.action)):
        if plan.ends(rate, cell):
            yield Condition(index, rate, True)
        elif layout.action[rate, cell - 1] != layout.action[rate, cell + 1]:
            yield Condition(index, rate, False)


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


def sampled_gap(values: BandSolution) -> arb:
    """A bound on r − r*, as far as the samples show."""
    plan = values.plan
    rates, top = range(len(plan.speeds)), plan.layout.levels[-1]
    fees = [list(map(ball, row)) for row in plan.switching]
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
    switches = ball(plan.outline.arrival_rate) * len(plan.cells)
    return by_running + by_switching * switches

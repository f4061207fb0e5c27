"""The price of a fill-rate target, and the optimum at that price, to any number of digits."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

from ...errors import AccuracyError, InputError
from ...evaluators.precise.balls import bits_for, working_precision
from ...evaluators.precise.laws import PreciseLaw
from ...evaluators.precise.numbers import from_ball, rounded
from ...exact_numbers import exact_value, number
from ...limits import MAX_DIGITS
from ...model.problem import Problem, with_fill_rate_price
from ..fill_rate_target import TargetMet
from .evaluation import PreciseValues, Progress, evaluate_precisely
from .optimum import optimise_precisely

#: The fill rate is aimed so many digits past those asked for above the target, and found to as many more again.
_SPARE_DIGITS = 4
#: The secant method gains 60% more digits a step, so a thousand digits take about a dozen.
_MOST_PRICES = 20
#: The second price differs by this share, which is about the error of the first.
_FIRST_STEP = Fraction(1, 10**9)


class PreciseTarget(NamedTuple):
    price: Fraction
    #: The iteration at that price, charge included, and the cost of its last strategy without the charge.
    steps: list[PreciseValues]
    unpriced: PreciseValues
    #: No strategy that meets the target costs less.
    bound: Fraction


def meet_target_precisely(problem: Problem, met: TargetMet, digits: int, progress: Progress) -> PreciseTarget:
    """The secant method on the price. The charge that an optimum pays, over the price, is its shortage."""
    assert problem.min_fill_rate is not None
    allowed = 1 - problem.min_fill_rate.exact
    # The charge is a difference of two costs, and its size relative to them says how many digits cancel.
    lost = math.ceil(abs(math.log10(met.goal.worth * allowed / (met.at_price.cost or 1))))
    spare = Fraction(1, 10 ** (max(digits, 10) + _SPARE_DIGITS + lost))
    working = max(digits, 10) + 2 * (_SPARE_DIGITS + lost)
    if working > MAX_DIGITS:
        raise InputError(f"digits: with this min_fill_rate, give at most {MAX_DIGITS - working + digits}")
    with working_precision(bits_for(working)):
        law = PreciseLaw(problem.order_size)
        demand = problem.arrival_rate.exact * law.share * from_ball(law.shortage(0, 1), working).exact
    price, strategy = number("price", met.at_price.price).exact, met.strategy
    known: list[tuple[Fraction, Fraction]] = []
    for _ in range(_MOST_PRICES):
        steps = optimise_precisely(with_fill_rate_price(problem, price), strategy, working, progress=progress)
        strategy, priced = steps[-1].strategy, steps[-1].average_cost.exact
        unpriced = evaluate_precisely(with_fill_rate_price(problem, 0), strategy, working)
        miss = (priced - unpriced.average_cost.exact) / (price * demand * allowed) - (1 - spare)
        if abs(miss) < spare / 2:
            bound = priced - exact_value(steps[-1].optimality_gap) - price * demand * allowed
            return PreciseTarget(price, steps, unpriced, bound)
        known.append((price, miss))
        if len(known) == 1:
            price *= 1 + _FIRST_STEP
        elif miss != known[-2][1]:
            price = rounded(price - miss * (price - known[-2][0]) / (miss - known[-2][1]), working)
        if not known[0][0] / 2 < price < 2 * known[0][0] or price == known[-1][0]:
            break
    raise AccuracyError(
        "digits: the fill rate does not move smoothly with its price at this target, so the price cannot be "
        "refined; leave out digits, or evaluate the strategy with them"
    )

"""A ``Solution`` in doubles, made into one with ``digits``."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import Any

from ...evaluators.precise.numbers import PreciseNumber, to_mpf
from ...exact_numbers import number
from ...model.strategy import Strategy
from ..fill_rate_target import TargetMet
from ..history import History, Iteration
from ..results import Solution
from .evaluation import PreciseValues, Progress, evaluate_precisely
from .optimum import optimise_precisely, shortfall_of_digits
from .target import meet_target_precisely

#: An error or a gap shows so many digits, and a gap is raised by this factor so that it is still a bound as printed.
_BOUND_DIGITS, _ROUNDED_UP = 3, Fraction(101, 100)
#: Where the fill rate jumps, the price comes from the search in doubles, and shows no more digits than this.
_DIGITS_OF_A_ROUGH_PRICE = 6
#: ``to_mpf`` keeps at least so many digits beyond those shown.
_HIDDEN_DIGITS = 6


def solution_with_digits(
    rough: Solution[Any], free: Strategy, met: TargetMet | None, digits: int, progress: Progress
) -> tuple[Solution[Any], str | None]:
    """The solution, and what to warn of. ``free`` is the optimum without the target, which ``met`` meets."""
    steps = optimise_precisely(rough.problem, free, digits, progress=progress)
    last, best = steps[-1], replace(rough, digits=digits)
    if met:
        best = replace(
            best, fill_rate_price=to_mpf(Fraction(0), digits), cost_without_target=last.average_cost
        )

    if met is None or met.strategy is free:
        best = replace(best, _history=_polished(best._history, steps))
        best = _with_values(best, last, last.optimality_gap)._knowing(last)
    elif rough._remarks:
        # The fill rate jumps, as the remark says. Only the cost of the strategy found can have more digits.
        price = to_mpf(number("price", met.at_price.price).exact, min(digits, _DIGITS_OF_A_ROUGH_PRICE))
        return evaluated_above(
            replace(best, fill_rate_price=price), Fraction(met.bound), digits, progress
        ), None
    else:
        best = _at_exact_price(best, met, digits, progress)
    return best, shortfall_of_digits(best.average_cost, best.optimality_gap, digits)


def evaluated_above(
    solution: Solution[Any], bound: Fraction, digits: int, progress: Progress
) -> Solution[Any]:
    """With the cost of its strategy as it stands, and the gap down to a ``bound`` on the least cost."""
    values = evaluate_precisely(solution.problem, solution.strategy, digits, progress=progress)
    return _with_values(solution, values, _gap(values, bound))


def _at_exact_price(best: Solution[Any], met: TargetMet, digits: int, progress: Progress) -> Solution[Any]:
    """The search for the price works with more digits. The cost is rounded back, which adds to its error."""
    price, steps, values, bound = meet_target_precisely(best.problem, met, digits, progress)
    cost = values.average_cost.exact
    error = values.error_estimate.exact + cost / 10 ** (digits + _HIDDEN_DIGITS)
    return replace(
        _with_values(best, values, _gap(values, bound)),
        average_cost=to_mpf(cost, digits),
        error_estimate=to_mpf(error, _BOUND_DIGITS),
        fill_rate_price=to_mpf(price, digits),
        _history=_polished(best._history, steps),
    )


def _with_values(solution: Solution[Any], values: PreciseValues, gap: PreciseNumber | None) -> Solution[Any]:
    cost, error = values.average_cost, values.error_estimate
    return replace(
        solution, strategy=values.strategy, average_cost=cost, error_estimate=error, optimality_gap=gap
    )


def _gap(values: PreciseValues, bound: Fraction) -> PreciseNumber:
    gap = max(values.average_cost.exact - bound, Fraction(0)) + values.error_estimate.exact
    return to_mpf(gap * _ROUNDED_UP, _BOUND_DIGITS)


def _polished(history: History, steps: list[PreciseValues]) -> History:
    """By now the structure is settled, and each step only moves thresholds."""
    polished = tuple(
        Iteration(old.average_cost, old.error_estimate, old.strategy, new.strategy)
        for old, new in zip(steps, [*steps[1:], steps[-1]], strict=True)
    )
    return replace(history, polished=polished)

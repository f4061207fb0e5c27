"""A certificate without its claim, from the solvers. Nothing here has to be trusted."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

from ..model.numbers import Number, number
from ..model.problem import Problem, floor_of, with_fill_rate_price
from ..model.strategy import Strategy
from ..policy.relative_values import RelativeValues
from ..policy.results import Solution
from ..policy.routes import cost_of
from ..policy.solving import SolveRequest
from .checker.certificate import FORMAT_VERSION, LEAST_COST, STRATEGY_COST
from .witnesses import witness

Progress = Callable[[str], None] | None
# Doubles are good for a proof of about so many digits.
_DOUBLE_DIGITS = 10
# The tolerance of the solver in doubles, as a share of the width asked for and at most. Less makes histories slow.
_TOLERANCE_IN_WIDTH, _USUAL_TOLERANCE = 1e-4, 1e-10
# The checker spends its tolerance some six times, on two functions if there is a target.
_TOLERANCES_IN_WIDTH = 50
# A strategy must beat its target by more than the width of the bounds on its fill rate. That costs this share of
# the width asked for.
_MARGIN = Fraction(1, 2)


class Aim(NamedTuple):
    """The digits to aim at, and those of the solvers, for which None is double precision."""

    digits: int
    of_thresholds: int | None = None
    of_values: int | None = None


def attempts(digits: int) -> list[Aim]:
    """From the cheapest to the dearest. The last is for a tiny switching cost, which magnifies every error."""
    if digits <= _DOUBLE_DIGITS:
        first = [Aim(digits), Aim(digits, None, digits + 1)]
    else:
        first = [Aim(digits, digits + 3, digits + 1)]
    return [*first, Aim(digits, digits + 10, digits + 8)]


def proposed(problem: Problem, strategy: Strategy | None, attempt: Aim, progress: Progress) -> dict[str, Any]:
    """A certificate for a strategy, or else for the optimum."""
    width, prices = Fraction(1, 10**attempt.digits), [Fraction(0)]
    given = strategy is not None
    if strategy is None:
        strategy, prices = _optimum(problem, width, attempt.of_thresholds, progress)
    solved = {
        price: _values(with_fill_rate_price(problem, price), strategy, attempt.of_values, given, progress)
        for price in prices
    }
    tolerance = width * (solved[Fraction(0)][0] or 1) / _TOLERANCES_IN_WIDTH
    return {
        "format_version": FORMAT_VERSION,
        "problem": problem.replace(strategy=None).to_dict(),
        "claim": STRATEGY_COST if given else LEAST_COST,
        "lower": "0",
        "upper": "0",
        "strategy": strategy.to_list(),
        "test_functions": [
            {"fill_rate_price": repr(Number(price))}
            | witness(problem, strategy, values, cost, tolerance, optimal=not given and price == prices[0])
            for price, (cost, values) in solved.items()
        ],
    }


def _optimum(
    problem: Problem, width: Fraction, digits: int | None, progress: Progress
) -> tuple[Strategy, list[Fraction]]:
    """The strategy, and the fill-rate prices to bound its cost at. It is optimal at the first."""

    def solve(problem: Problem, start: Strategy | None, digits: int | None) -> Solution[Any]:
        # Unlike ``weeda.solve`` this never warns: the checker settles all doubts.
        tolerance = None if digits else _solver_tolerance(width)
        return SolveRequest(problem, digits, tolerance, progress).solved(start)

    if not problem.min_fill_rate:
        return solve(problem, problem.strategy, digits).strategy, [Fraction(0)]
    best = solve(problem, problem.strategy, None)
    per_unit = number("cost", best.average_cost / (problem.arrival_rate * problem.order_size.mean)).exact
    if best.fill_rate_price:
        margin = _MARGIN * width * per_unit / number("price", best.fill_rate_price).exact
        problem = problem.replace(min_fill_rate=min(problem.min_fill_rate.exact + margin, 1))
    best = solve(problem, best.strategy, digits)
    price = number("price", best.fill_rate_price).exact
    # Where the target does not bind, any second price shows the fill rate.
    return best.strategy, [price, Fraction(0)] if price else [Fraction(0), per_unit or Fraction(1)]


def _solver_tolerance(width: Fraction) -> float:
    """A threshold's error moves the cost by its square, but the lower bound by a multiple of itself."""
    return min(float(width) * _TOLERANCE_IN_WIDTH, _USUAL_TOLERANCE)


def _values(
    problem: Problem, strategy: Strategy, digits: int | None, given: bool, progress: Progress
) -> tuple[Fraction, Any]:
    """r, and v in pieces."""
    if digits is None:
        return Fraction(cost_of(problem, strategy)[0]), RelativeValues(problem, strategy).pieces()
    from ..policy.precise import evaluate_precisely

    # Just above a jump, idle v rises as steeply as F does from 0, and needs far finer pieces. An optimum can jump
    # only at the floor, and where a fee sets in.
    places = [floor_of(problem, strategy), *([0] if problem.shortage_fee else [])]
    steep = given or any(strategy.decision(0, stock) == 0 for stock in places)
    values = evaluate_precisely(problem, strategy, digits, progress=progress)
    return number("cost", values.average_cost).exact, values.pieces(pointwise=steep)

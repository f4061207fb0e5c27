"""``evaluate`` and ``solve``."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..errors import AccuracyError, InputError, WeedaWarning, check_progress
from ..limits import MAX_DIGITS
from ..model.numbers import count, number, positive
from ..model.problem import Problem, checked, strategy_of
from ..order_sizes.base import BuiltInLaw
from .history import Iteration
from .results import Evaluation, Solution
from .routes import DEFAULT_TOLERANCE, assessed, optimised

_WARN_ERROR, _WARN_GAP = 1e-10, 1e-7
Result = TypeVar("Result", bound=Evaluation)
Progress = Callable[[str], None]


def evaluate(
    problem: Problem,
    strategy: Iterable[Any] | None = None,
    *,
    digits: int | None = None,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """The long-run average cost r(z) of a strategy, by default the problem's own.

    By default the relative error aimed at is 1e-12, with a :class:`WeedaWarning` if the estimate is above 1e-10.
    A ``tolerance`` is a relative error that must be met, or else :class:`AccuracyError` is raised.
    With ``digits``, that many digits are correct. ``progress`` is called with a line of text now and then.

    >>> import weeda
    >>> round(weeda.evaluate(weeda.example()).average_cost, 10)
    71.4694580167
    """
    rules, aim = strategy_of(checked(problem), strategy), _aim(digits, tolerance, progress)
    found = assessed(problem, rules, aim)
    if digits is None:
        result = Evaluation(*found, rules, problem, None, None)
        return _vouched_for(result, tolerance)
    from ..evaluators.precise import evaluate_precisely, to_mpf

    digits = int(digits)
    exact = evaluate_precisely(problem, rules, digits, progress=progress)
    gap = to_mpf(
        number("gap", found.gap + abs(float(exact.average_cost) - found.cost)).exact, min(digits, 15)
    )
    return Evaluation(exact.average_cost, exact.error_estimate, gap, rules, problem, digits, exact)


def solve(
    problem: Problem,
    start: Iterable[Any] | None = None,
    *,
    digits: int | None = None,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> Solution:
    """The optimal strategy, by De Leve's iteration (section 4), with its cost and the evidence for both.

    It starts from ``start``, or the problem's own strategy, or else one of its choosing. The other arguments are
    those of :func:`evaluate`; ``digits`` holds for the thresholds too.

    >>> import weeda
    >>> best = weeda.solve(weeda.example())
    >>> round(best.average_cost, 10), [round(level, 6) for level in best.thresholds]
    (38.8859578732, [12.035654, 17.728518, 18.963506])
    """
    aim = _aim(digits, tolerance, progress)
    rules = checked(problem).strategy if start is None else strategy_of(checked(problem), start)
    optimum, best, history = optimised(problem, rules, aim, progress)
    if digits is None:
        found = Solution(*best, optimum, problem, None, None, history)
        return _vouched_for(found, tolerance)
    from ..evaluators.precise import optimise_precisely

    digits = int(digits)
    steps = optimise_precisely(problem, optimum, digits, progress=progress)
    # By now the structure is settled, and each step only moves thresholds.
    polished = tuple(
        Iteration(old.average_cost, old.error_estimate, old.strategy, new.strategy)
        for old, new in zip(steps, [*steps[1:], steps[-1]], strict=True)
    )
    exact = steps[-1]
    numbers = exact.average_cost, exact.error_estimate, exact.optimality_gap
    return Solution(*numbers, exact.strategy, problem, digits, exact, replace(history, polished=polished))


def _aim(digits: int | None, tolerance: float | None, progress: Progress | None) -> float:
    """The error allowed on each panel, once the options are checked."""
    check_progress(progress)
    if digits is not None:
        count("digits", digits, 1, MAX_DIGITS)
        if tolerance is not None:
            raise InputError("tolerance: digits already sets the accuracy; give only one of the two")
    if tolerance is None:
        return DEFAULT_TOLERANCE
    return min(max(positive("tolerance", tolerance) / 100, 1e-15), 1e-6)


def _vouched_for(result: Result, tolerance: float | None) -> Result:
    """The result, unless it falls short in silence."""
    cost, error = abs(result.average_cost), result.error_estimate
    wanted = _WARN_ERROR if tolerance is None else positive("tolerance", tolerance)
    if not error <= wanted * cost and not _is_free(result):
        message = (
            f"the average cost {cost:.13g} has an error estimate of {error:.1e}, above {wanted:g} of itself"
        )
    elif (
        isinstance(result, Solution)
        and not result.optimality_gap <= max(_WARN_GAP, 100 * wanted) * cost + 2 * error
    ):
        message = f"the iteration ended with an optimality gap of {result.optimality_gap:.1e} on a cost of {cost:.13g}"
    else:
        return result
    law = result.problem.order_size
    remedy = "ask for digits" if isinstance(law, BuiltInLaw) else "use a built-in law"
    if np.size(law.atoms[0]) > 10:
        remedy = "round the order sizes to a coarser unit"
    if tolerance is not None:
        raise AccuracyError(f"tolerance: {message}; allow a larger tolerance, or {remedy}", result)
    warnings.warn(f"{message}; give a tolerance to accept this, or {remedy}", WeedaWarning, stacklevel=3)
    return result


def _is_free(result: Evaluation) -> bool:
    """Whether the cost is zero to rounding, so that it has no relative error to speak of."""
    problem = result.problem
    per_order = problem.purchase_cost * problem.order_size.mean + max(map(max, problem.switching_cost))
    dearest = (
        problem.arrival_rate * per_order
        + problem.holding_cost * problem.max_stock
        + max(problem.production_cost)
    )
    return bool(result.average_cost <= result.error_estimate <= 1e-13 * dearest)

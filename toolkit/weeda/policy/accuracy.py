"""The accuracy that a user asks for, and what to say when a result falls short of it."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..limits import MAX_DIGITS
from ..model.numbers import count, positive
from ..model.problem import Problem, floor_of
from ..order_sizes.base import BuiltInLaw
from .routes import DEFAULT_TOLERANCE

#: Without a tolerance, a relative error or gap above these is worth a warning.
_WARN_ERROR, _WARN_GAP = 1e-10, 1e-7
#: Up to so many mean orders in the store, and so many rates, high precision ends within minutes.
_PRECISE_STORE, _PRECISE_RATES = 100, 10


def aim_of(digits: int | None, tolerance: float | None) -> float:
    """The relative error that the double-precision solver aims at, once the options are checked."""
    if digits is not None:
        count("digits", digits, 1, MAX_DIGITS)
        if tolerance is not None:
            raise InputError("tolerance: digits already sets the accuracy; give only one of the two")
    if tolerance is None:
        return DEFAULT_TOLERANCE
    return min(max(positive("tolerance", tolerance) / 100, 1e-15), 1e-6)


def shortfall_of(
    problem: Problem, cost: float, error: float, gap: float, tolerance: float | None
) -> str | None:
    """What was reached, if that is less than was wanted, and the remedies that work."""
    wanted = _WARN_ERROR if tolerance is None else positive("tolerance", tolerance)
    if not error <= wanted * abs(cost) and not _is_free(problem, cost, error):
        reached = f"the average cost {cost:.13g} has an error estimate of {error:.1e}"
        reached += f", which is {error / abs(cost):.1e} of itself" if cost else ""
    elif not gap <= max(_WARN_GAP, 100 * wanted) * abs(cost) + 2 * error:
        reached = f"the iteration ended with an optimality gap of {gap:.1e} on a cost of {cost:.13g}"
    else:
        return None
    remedy = "give a tolerance to accept this" if tolerance is None else "allow a larger tolerance"
    return f"{reached}; {remedy}{', or ask for digits' * digits_can_help(problem)}"


def digits_can_help(problem: Problem) -> bool:
    """High precision needs an exact law. With atoms it cuts at every sum of sizes, and may never finish."""
    law = problem.order_size
    return (
        isinstance(law, BuiltInLaw)
        and not np.size(law.atoms[0])
        and problem.max_stock - floor_of(problem) <= _PRECISE_STORE * law.mean
        and len(problem.rates) <= _PRECISE_RATES
    )


def _is_free(problem: Problem, cost: float, error: float) -> bool:
    """Whether the cost is zero to rounding, so that it has no relative error to speak of."""
    per_order = problem.purchase_cost * problem.order_size.mean + max(map(max, problem.switching_cost))
    dearest = (
        problem.arrival_rate * (per_order + problem.shortage_fee)
        + problem.holding_cost * problem.max_stock
        - problem.backlog_cost * floor_of(problem)
        + max(problem.production_cost)
    )
    return bool(cost <= error <= 1e-13 * dearest)

"""The stationary distribution of (rate, stock)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..evaluators.protocol import Account
from ..exact_numbers import Floats, Number
from ..model.layout import Layout
from ..model.problem import Problem
from ..model.strategy import Strategy
from ..model.tariff import Quantity, Term
from ..pickling import pickled_by_name
from ..threads import one_thread
from .plant import Plant


@pickled_by_name
@dataclass(frozen=True, eq=False)
class StationaryDistribution:
    """Where the plant is in the long run."""

    rates: tuple[Number, ...]
    stock: Floats
    #: ``cumulative[i, k]`` is the share of time at ``rates[i]`` with the stock at most ``stock[k]``.
    cumulative: Floats
    #: The share of time with the stock exactly ``stock[k]``. Only at rate 0 can it rest.
    resting: Floats
    #: The largest absolute error of these shares.
    error_estimate: float


@one_thread()
def stationary_distribution(
    problem: Problem, strategy: Strategy, stock: Floats, tolerance: float
) -> StationaryDistribution:
    plant, layout = Plant.following(problem, strategy, stock.min())
    heights = stock - float(plant.tariff.floor)
    levels, place = np.unique(np.clip(heights, 0, plant.top), return_inverse=True)
    shares, error = plant.evaluator(layout).shares(layout, levels, tolerance)
    shares = np.clip(shares, 0, 1)[:, place] * (heights >= 0)
    if plant.unlimited_backlog:
        fallen, more = _time_below_floor(plant, layout, tolerance)
        shares[:-1], error = shares[:-1] + fallen[:, None], error + more
    return StationaryDistribution(
        problem.rates, stock, shares[:-1], shares[-1] * (stock <= problem.max_stock), error
    )


def _time_below_floor(plant: Plant, layout: Layout, tolerance: float) -> tuple[Floats, float]:
    """By rate, and its error. It is not on the evaluator's stock axis."""
    accounts = [Account(1, (Term("", Quantity.OWING, tuple(row)),)) for row in np.eye(len(plant.speeds))]
    shares, errors = plant.evaluator(layout).averages(layout, accounts, tolerance)
    return shares, float(errors.max())

"""Seeded random problems and strategies, for the stress run and the property tests."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator

import weeda

LAWS = (
    *("exponential", "gamma", "erlang", "weibull", "lomax", "lognormal", "uniform", "deterministic"),
    *("discrete", "hyperexponential", "phase_type", "mixture", "empirical"),
)


def _short(value: float, figures: int = 3) -> float:
    return float(f"{value:.{figures}g}")


def _between(draw: Generator, low: float, high: float) -> float:
    """Evenly spread over the orders of magnitude."""
    return _short(np.exp(draw.uniform(np.log(low), np.log(high))))


def _shares(draw: Generator, count: int) -> list[str]:
    parts = draw.integers(1, 20, count)
    return [f"{part}/{parts.sum()}" for part in parts]


def random_law(draw: Generator, name: str) -> weeda.OrderSize:
    mean, count = _between(draw, 0.5, 20), int(draw.integers(2, 5))
    match name:
        case "exponential":
            return weeda.Exponential(mean)
        case "gamma":
            return weeda.Gamma(_between(draw, 0.2, 30), mean)
        case "erlang":
            return weeda.Gamma(count, mean)
        case "weibull":
            return weeda.Weibull(_between(draw, 0.4, 6), mean)
        case "lomax":
            return weeda.Lomax(_short(1 + _between(draw, 0.1, 10)), mean)
        case "lognormal":
            return weeda.Lognormal(_between(draw, 0.15, 2), mean)
        case "uniform":
            return weeda.Uniform(_short(mean * draw.choice([0, draw.random()]), 2), _short(2 * mean, 2))
        case "deterministic":
            return weeda.Deterministic(mean)
        case "discrete":
            return weeda.Discrete((1 + draw.choice(15, count, replace=False)) / 2, _shares(draw, count))
        case "hyperexponential":
            return weeda.Hyperexponential(
                _shares(draw, count), [_between(draw, 0.5, 20) for _ in range(count)]
            )
        case "phase_type":
            generator = draw.integers(0, 4, (count, count)) * (1 - np.eye(count, dtype=int))
            generator -= np.diag(generator.sum(axis=1) + draw.integers(1, 4, count))
            return weeda.PhaseType(_shares(draw, count), generator)
        case "mixture":
            parts = draw.choice(
                ["exponential", "gamma", "uniform", "deterministic", "lognormal"], 2, replace=False
            )
            return weeda.Mixture(_shares(draw, 2), [random_law(draw, part) for part in parts])
    return weeda.Empirical(draw.poisson(draw.gamma(2, (1 + mean) / 2, 40)))


def _cost(draw: Generator, usual: float) -> float:
    """Mostly near the usual size, and sometimes zero or lopsided."""
    spread = draw.choice([0, 1e3, 5], p=[0.1, 0.15, 0.75])
    return _between(draw, usual / spread, usual * spread) if spread else 0


def random_problem(seed: int, largest_store: float = 100, most_rates: int = 8) -> weeda.Problem:
    """The laws take turns. Mean demand is 0.05 to 20 times the top rate; the store, 0.1 mean orders or more."""
    draw = np.random.default_rng(seed)
    law, arrival_rate = random_law(draw, LAWS[seed % len(LAWS)]), _between(draw, 0.1, 10)
    demand = arrival_rate * law.mean
    load = _between(draw, 0.05, 20) if draw.random() < 0.5 else _between(draw, 0.3, 1.2)
    others = int(draw.integers(0, most_rates - 1))
    rates = [_short(demand / load * share) for share in (1, *draw.uniform(0.05, 1, others))]
    if others and draw.random() < 0.2:
        rates[-1] = _short(rates[-2] * (1 - _between(draw, 1e-9, 1e-2)), 12)
    if load < 1 and draw.random() < 0.2:
        rates[int(others > 0)] = _short(demand * (1 + draw.choice([0, 1e-9, -1e-6, 1e-3])), 15)
    speeds = np.unique([0, *rates])
    count, price = speeds.size, _between(draw, 0.5, 50)
    production = _cost(draw, 0.2 * price) * demand * (speeds / demand) ** draw.choice([0.5, 1, 1, 1.5, 2])
    production += (draw.random() < 0.2) * price * demand * draw.uniform(0, 0.1, count)
    fee = _cost(draw, 0.1 * price * law.mean)
    distance = np.abs(np.arange(count)[:, None] - np.arange(count))
    switching: Any = (
        fee,
        [[_short(fee * steps, 10) for steps in row] for row in distance],
        [[_cost(draw, fee) if fee and steps else 0 for steps in row] for row in distance],
    )[draw.integers(3)]
    return weeda.Problem(
        rates=speeds,
        production_cost=[_short(cost, 6) for cost in production],
        switching_cost=switching,
        arrival_rate=arrival_rate,
        max_stock=_short(law.mean * _between(draw, 0.1, largest_store), 2),
        holding_cost=_cost(draw, 0.02 * price * arrival_rate),
        purchase_cost=_cost(draw, price),
        order_size=law,
    )


def random_strategy(problem: weeda.Problem, seed: int) -> weeda.Strategy:
    """Several bands a rate, slow-downs, open and closed ends. All restart at the top rate, and stop at M."""
    draw, rates, top = np.random.default_rng(seed), problem.rates, problem.max_stock
    levels = np.unique([_short(top * share, 2) for share in draw.uniform(0.05, 0.94, draw.integers(1, 5))])
    closed = [False, *(draw.random(levels.size) < 0.5), True]
    ends = [-np.inf, *levels, top]
    rules = [weeda.Rule(rate, f"[{top}, inf)", 0) for rate in rates[1:]]
    for piece in range(len(ends) - 1):
        stock = weeda.Interval(ends[piece], ends[piece + 1], bool(closed[piece]), not closed[piece + 1])
        # A rate only switches to one that is earlier in this order, so no switches loop.
        order = list(draw.permutation(len(rates))) if piece else [-1, *range(len(rates) - 1)]
        for place in range(1, len(order)):
            if not piece or draw.random() < 0.5:
                rules.append(weeda.Rule(rates[order[place]], stock, rates[order[draw.integers(place)]]))
    return weeda.Strategy(rules)

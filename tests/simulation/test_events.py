"""The simulated plant does exactly what the strategy says."""

from fractions import Fraction
from itertools import groupby

import numpy as np
import pytest

import weeda
from cases import EVALUATIONS, PAPER_STRATEGIES, plant


def two_rates(law, store, rate=8):
    return plant(rates=[0, rate], production_cost=[0, 16], switching_cost=3, max_stock=store, order_size=law)


def idle_spells(problem, strategy):
    """How many orders each whole spell at rate 0 lasts."""
    path = weeda.simulate(problem, strategy, orders=6_000, path_orders=6_000).path
    spells = [len(list(legs)) for rate, legs in groupby(path.rates[::2]) if rate == 0]
    return set(spells[1:-1])


@pytest.mark.parametrize(
    ("size", "top", "restart", "orders"),
    [
        (0.1, "[0.3", "0]", 3),
        (0.1, "[0.3", "0)", 4),
        (0.1, "[0.7", "0.4]", 3),
        (0.1, "[0.7", "0.4)", 4),
        (0.1, "[0.8", "0.5]", 3),
        (0.1, "[0.8", "0.5)", 4),
        # Stopping just above 0.3 leaves the stock just above 0.
        (0.1, "(0.3", "0]", 4),
        ("1/3", "[1", "0]", 3),
        ("1/3", "[1", "0)", 4),
        # One double stands for both thresholds.
        (0.1, "[0.3", "0.10000000000000000000001)", 2),
        (0.1, "[0.3", "0.09999999999999999999999]", 3),
    ],
)
def test_an_idle_plant_lands_where_exact_arithmetic_says(size, top, restart, orders):
    strategy = [(0, f"(-inf, {restart}", 8), (8, f"{top}, inf)", 0)]
    assert idle_spells(two_rates(weeda.Deterministic(size), 1), strategy) == {orders}


@pytest.mark.parametrize(
    "law",
    [
        lambda unit: weeda.Discrete([0, unit, 3 * unit], [0.2, 0.5, 0.3]),
        lambda unit: weeda.Empirical([float(unit), float(2 * unit), float(2 * unit)]),
        lambda unit: weeda.Mixture([0.8, 0.2], [weeda.Deterministic(unit), weeda.Uniform(0, 2 * unit)]),
    ],
)
def test_tenths_behave_like_whole_numbers(law):
    def run(unit):
        strategy = [(0, f"(-inf, {2 * unit}]", 8 * unit), (8 * unit, f"[{7 * unit}, inf)", 0)]
        return weeda.simulate(two_rates(law(unit), 7 * unit, 8 * unit), strategy, orders=5_000).measures

    whole, tenths = run(1), run(Fraction(1, 10))
    assert tenths.switch_frequency.value == pytest.approx(whole.switch_frequency.value, rel=1e-10)
    assert tenths.short_orders.value == whole.short_orders.value


def test_a_chain_of_switches_pays_for_each():
    problem = plant(switching_cost=[[0, 1, 10], [100, 0, 0], [1e6, 1000, 0]])
    strategy = [(0, "(-inf, 5]", 8), (8, "[20, inf)", 4), (4, "(-inf, inf)", 0)]
    measures = weeda.simulate(problem, strategy, orders=20_000).measures
    assert measures.switching_cost.value / measures.switch_frequency.value == pytest.approx(
        1110 / 3, rel=1e-3
    )
    assert measures.time_shares[4].value == 0


def test_a_plant_that_never_runs_buys_everything():
    strategy = [(0, "(-inf, 0)", 4), (4, "[0, inf)", 0), (8, "[0, inf)", 0)]
    result = weeda.simulate(plant(), strategy, orders=20_000, confidence=0.999)
    assert 35 * 5 + 5 + 5 in result._cost
    assert (result.measures.fill_rate.value, result.measures.short_orders.value) == (0, 1)


def test_idling_at_one_point_is_a_finite_dam():
    # The deficit M − s is the work in an M/M/1 dam, which is empty for the share 1/W(M) of the time.
    strategy = [(0, "(-inf, 20)", 8), (8, "[20, inf)", 0)]
    result = weeda.simulate(two_rates(weeda.Exponential(5), 20), strategy, orders=100_000, confidence=0.999)
    load = 5 / 8
    assert (1 - load) / (1 - load * np.exp(-(1 / 5 - 1 / 8) * 20)) in result.measures.time_shares[0]


def test_the_size_of_a_shortage_can_choose_the_rate():
    strategy = [(0, "(-inf, -5]", 8), (0, "(-5, 0)", 4), (4, "[10, inf)", 0), (8, "[10, inf)", 0)]
    path = weeda.simulate(plant(), strategy, orders=40_000, path_orders=40_000).path
    restarts = path.rates[1:][(path.rates[:-1] == 0) & (path.rates[1:] > 0)]
    assert np.mean(restarts == 8) == pytest.approx(np.exp(-1), abs=4 * 0.5 / np.sqrt(restarts.size))


@pytest.mark.parametrize(
    "strategy",
    [PAPER_STRATEGIES[5], EVALUATIONS["several running bands, and a slow-down at low stock"]["strategy"]],
)
def test_the_path_obeys_the_strategy(strategy):
    result = weeda.simulate(plant(), strategy, orders=5_000, path_orders=500)
    times, stocks, rates = (array.reshape(-1, 2) for array in vars(result.path).values())
    assert np.allclose(np.diff(stocks), rates[:, :1] * np.diff(times), atol=1e-10)
    assert np.count_nonzero(stocks[1:, 0] != stocks[:-1, 1]) in range(490, 500)
    assert (stocks[1:, 0] <= stocks[:-1, 1]).all()
    assert stocks.min() == 0 and stocks.max() <= 20
    for rate, (start, end) in zip(rates[:, 0], stocks, strict=True):
        assert all(
            result.strategy.decision(rate, start + share * (end - start)) == rate for share in (0.01, 0.99)
        )

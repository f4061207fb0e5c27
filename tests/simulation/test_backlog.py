"""Backlog and fees, simulated."""

from fractions import Fraction

import pytest

import weeda
from cases import EXTENSIONS, PAPER_STRATEGIES, plant


def queue(law, **changes):
    """One speed, made to order: the stock is minus the workload of an M/G/1 queue."""
    data = {"rates": [0, 8], "production_cost": [0, 16], "switching_cost": 0, "max_stock": 0}
    strategy = [(0, "(-inf, 0)", 8), (8, "[0, inf)", 0)]
    return plant(**data | changes, max_backlog="inf", backlog_cost=2, order_size=law, strategy=strategy)


@pytest.mark.parametrize("name", EXTENSIONS)
def test_the_interval_holds_the_reference_cost(name):
    case = EXTENSIONS[name]
    result = weeda.simulate(plant(**case["changes"]), case["strategy"], orders=50_000, confidence=0.999)
    low, high = result.interval
    assert low < float(case["average_cost"]) < high < 1.15 * low
    parts = "holding_cost production_cost purchase_cost switching_cost backlog_cost shortage_fee".split()  # noqa: SIM905
    assert sum(getattr(result.measures, part).value for part in parts) == pytest.approx(result.average_cost)


@pytest.mark.parametrize(
    ("law", "second_moment"), [(weeda.Exponential(5), 50), (weeda.Deterministic(5), 25)], ids=repr
)
def test_one_speed_follows_pollaczek_and_khinchine(law, second_moment):
    result = weeda.simulate(queue(law, shortage_fee=3), orders=100_000, path_orders=5_000, confidence=0.999)
    workload, measures = second_moment / (2 * (8 - 5)), result.measures
    assert workload in measures.mean_backlog and workload / 5 in measures.mean_wait
    assert 5 / 8 in measures.backlog_share
    assert 2 * workload + 16 * 5 / 8 + 3 in result._cost
    assert (measures.fill_rate.value, measures.short_orders.value, measures.purchase_cost.value) == (0, 1, 0)
    assert result.path.stocks.min() < -40 and result.path.stocks.max() == 0
    assert not result.reservations


@pytest.mark.parametrize("unit", [1, Fraction(1, 10)])
def test_an_order_that_just_empties_the_store_is_not_short(unit):
    """Production is all but instant, so of the five orders from 3 down to −2, the last two are short."""
    problem = plant(
        rates=[0, 1e9],
        production_cost=[0, 0],
        max_stock=3 * unit,
        switching_cost=1,
        max_backlog=9 * unit,
        order_size=weeda.Deterministic(unit),
    )
    strategy = [(0, f"(-inf, {-2 * unit}]", 1e9), (1e9, f"[{3 * unit}, inf)", 0)]
    measures = weeda.simulate(problem, strategy, orders=10_000, confidence=0.999).measures
    assert measures.short_orders.value == pytest.approx(2 / 5, abs=1e-3)
    assert 1 / 5 in measures.backlog_share


def test_a_backlog_of_no_variance_is_flagged():
    with pytest.warns(weeda.WeedaWarning) as caught:
        weeda.simulate(queue(weeda.Lomax(3.5, 5)), orders=2_000)
    assert any("so heavy a tail" in str(warning.message) for warning in caught)


def test_a_costly_fee_that_the_run_never_pays_is_flagged():
    problem = plant(order_size=weeda.Deterministic(1), purchase_cost=0, shortage_fee=1e12)
    with pytest.warns(weeda.WeedaWarning, match="shortages are so rare"):
        weeda.simulate(problem, PAPER_STRATEGIES[5], orders=5_000)


def test_the_papers_walks_refuse_a_backlog():
    with pytest.raises(weeda.InputError, match="follows the paper"):
        weeda.simulate(queue(weeda.Exponential(5)), orders=20_000).ck(8, -1)

"""Boundary values, shapes and refusals."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import weeda
from cases import plant

WALK = weeda.NaturalProcess(plant())


def test_boundary_conditions():
    for function in (WALK.time, WALK.cost):
        assert function(0, -0.1) == function(4, 20) == function(8, 25) == 0
        assert function(4, -3) == function(4, 0) > 0
    assert WALK.time(0, 30) == pytest.approx(7, rel=1e-12)
    assert WALK.exit_probability(4, 17, 3, 17) == WALK.exit_probability(4, -5, -math.inf, 17) == 1
    assert WALK.exit_probability(4, 3, 3, 3) == 1
    assert WALK.undershoot_density(4, 1, 17, 3, 17) == WALK.undershoot_density(4, 3.1, 9, 3, 17) == 0
    assert WALK.undershoot_distribution(4, -1, 9, -math.inf, 17) == 0


def test_decisions():
    # For exponential sizes t₁(s) = 1 + s/5, and k₁(0) is the price of a mean order.
    assert WALK.decision_time(4, 20, 0) == pytest.approx(5, rel=1e-12)
    assert WALK.decision_cost(8, -2, 0) == pytest.approx(10 + 175 - WALK.cost(8, 0), rel=1e-12)
    assert WALK.decision_cost(0, -2, 4) == 5 + WALK.cost(4, 0)
    assert WALK.decision_cost(0, -2, 0) == WALK.decision_time(4, 7, 4) == 0
    assert 0 < WALK.error_of("decision_cost", 4, 7, switch_to=8) < 1e-9


def test_arguments_broadcast():
    uppers, stocks = np.array([12, 15, 12]), np.array([[4], [9]])
    table = WALK.undershoot_distribution(4, [2, 1, 1], stocks, [3, 3, 2], uppers)
    assert table.shape == (2, 3)
    assert table[1, 1] == pytest.approx(WALK.undershoot_distribution(4, 1, 9, 3, 15), rel=1e-12)
    assert table[0, 2] == pytest.approx(WALK.undershoot_distribution(4, 1, 4, 2, 12), rel=1e-12)
    assert WALK.time(4, []).shape == WALK.undershoot_density(4, [], 9, 3, 17).shape == (0,)
    assert type(WALK.time(4, np.float64(3))) is float
    assert WALK.time("4", "1/4") == WALK.time(4.0, Fraction(1, 4))


def test_many_depths_at_once():
    landings = np.linspace(-30, 3, 700)
    assert WALK.undershoot_distribution(0, landings, 9, 3) == pytest.approx(
        np.exp((landings - 3) / 5), rel=1e-12
    )


def test_it_pickles_and_displays():
    assert pickle.loads(pickle.dumps(WALK)).time(4, 3) == WALK.time(4, 3)
    assert "(2.17)" in WALK._repr_html_()


@pytest.mark.parametrize(
    ("key", "call"),
    [
        ("problem", lambda: weeda.NaturalProcess("plant.toml")),
        ("digits", lambda: weeda.NaturalProcess(plant(), digits=0)),
        ("digits", lambda: weeda.NaturalProcess(plant(), digits=10**6)),
        ("rate", lambda: WALK.time(1, 3)),
        ("switch_to", lambda: WALK.decision_cost(4, 3, 2)),
        ("stock", lambda: WALK.time(4, math.nan)),
        ("stock", lambda: WALK.time(4, np.array([1, math.inf]))),
        ("stock", lambda: WALK.time(4, [[1, 2], [3]])),
        ("stock", lambda: WALK.time(4, "many")),
        ("stock", lambda: WALK.time(0, 1e9)),
        ("stock", lambda: WALK.exit_probability(4, 2, 3, 17)),
        ("stock", lambda: WALK.exit_probability(4, 18, 3, 17)),
        ("upper", lambda: WALK.exit_probability(4, 9, 17, 3)),
        ("upper", lambda: WALK.exit_probability(4, 9, 3, 1e9)),
        ("upper", lambda: WALK.undershoot_density(4, 1, 9, 3)),
        ("lower", lambda: WALK.exit_probability(4, 9, -1, 17)),
        ("lower", lambda: WALK.undershoot_density(0, 1, 9, -math.inf)),
        ("stock, lower, upper", lambda: WALK.exit_probability(4, [4, 5], [1, 2, 3], 17)),
        ("function", lambda: WALK.error_of("t", 4, 3)),
        (
            "order_size",
            lambda: weeda.NaturalProcess(plant(order_size=weeda.Deterministic(5))).undershoot_density(
                0, 1, 9, 3
            ),
        ),
    ],
)
def test_bad_input_names_its_key(key, call):
    with pytest.raises(weeda.InputError, match=f"^{key}: "):
        call()


@pytest.mark.parametrize("function", [weeda.NaturalProcess, weeda.EmbeddedChain])
@pytest.mark.parametrize(
    "changes", [{"max_backlog": 5, "backlog_cost": 1}, {"shortage_fee": 2}, {"min_fill_rate": 0.9}]
)
def test_a_problem_outside_the_papers_model_is_refused(function, changes):
    with pytest.raises(
        weeda.InputError, match=f"^{next(iter(changes))}: {function.__name__} follows the paper"
    ):
        function(weeda.example().replace(**changes))

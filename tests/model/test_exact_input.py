"""Constants of SymPy and mpmath as data, and floats that stand for fractions."""

import math
import pickle
from fractions import Fraction

import mpmath
import pytest
import sympy

import weeda
from cases import PAPER_STRATEGIES, plant
from weeda.exact_numbers import number
from weeda.model.exactness import irrational_input, warn_of_rounded_input

mp = mpmath.mp.clone()
mp.dps = 1050


@pytest.mark.parametrize(
    ("given", "right", "shown"),
    [
        (sympy.pi, mp.pi, "pi"),
        (mpmath.pi, mp.pi, "pi"),
        (1 + sympy.sqrt(2) / 3, 1 + mp.sqrt(2) / 3, "sqrt(2)/3 + 1"),
        (0.1 * sympy.exp(-100), mp.exp(-100) / 10, "0.1*exp(-100)"),
    ],
)
def test_a_constant_has_all_the_digits_that_can_be_asked_for(given, right, shown):
    value = pickle.loads(pickle.dumps(number("x", given)))
    assert abs(mp.mpf(value.exact.numerator) / value.exact.denominator / right - 1) < mp.mpf(10) ** -1040
    assert repr(value) == shown and value.is_rounded
    assert number("x", value.plain()).exact == value.exact


def test_multiples_of_a_constant_stay_multiples():
    assert number("x", 7 * sympy.pi / 3 + 1).exact == Fraction(7, 3) * number("x", mpmath.pi).exact + 1


@pytest.mark.parametrize(
    "given",
    [sympy.Symbol("a"), sympy.I, sympy.oo, sympy.nan, sympy.zoo, sympy.exp(10**9), mpmath.mpf("1e-9999999")],
)
def test_what_is_no_real_constant_is_refused(given):
    with pytest.raises(weeda.InputError, match="number"):
        plant(holding_cost=given)


def test_what_is_made_from_a_constant_is_known_to_be_rounded():
    problem = plant(
        holding_cost=sympy.sqrt(2), order_size=weeda.Gamma(sympy.E, rate=sympy.pi), purchase_cost="1/3"
    )
    keys = ["holding_cost", "order_size.shape", "order_size.mean"]
    assert irrational_input(problem) == irrational_input(weeda.Problem(**problem.to_dict())) == keys
    assert repr(problem.order_size) == f"Gamma(shape=E, mean={math.e / math.pi:.15g}…)"


def test_the_cost_is_linear_in_a_constant_price_to_fifty_digits():
    none, one, pi = (
        mp.mpf(weeda.evaluate(plant(holding_cost=price), PAPER_STRATEGIES[5], digits=50).average_cost)
        for price in (0, 1, mpmath.pi)
    )
    assert abs(none + mp.pi * (one - none) - pi) < 1e-47


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"holding_cost": 1 / 3}, 'holding_cost has 0.3333333333333333, for which write "1/3"'),
        ({"arrival_rate": 0.1 + 0.2}, '"3/10"'),
        ({"max_stock": mpmath.mpf(200) / 7}, '"200/7"'),
        ({"order_size": weeda.Mixture([1], [weeda.Gamma(2, mean=14 / 3)])}, 'order_size.laws.mean .* "14/3"'),
        ({"holding_cost": math.pi}, "sympy.pi"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_rounded_fraction_is_named_when_it_limits_the_digits(changes, named):
    with pytest.warns(weeda.WeedaWarning, match=named):
        warn_of_rounded_input(30, plant(**changes))
    warn_of_rounded_input(12, plant(**changes))


@pytest.mark.filterwarnings("error")
def test_decimals_fractions_and_constants_are_not_warned_of():
    exact = plant(
        holding_cost=0.333, purchase_cost="1/3", arrival_rate=sympy.pi, max_stock=20.035654364766524
    )
    warn_of_rounded_input(50, exact, weeda.Strategy(PAPER_STRATEGIES[5]))
    with pytest.warns(weeda.WeedaWarning, match='strategy has .* "37/3"'):
        warn_of_rounded_input(50, exact, weeda.Strategy([(0, f"(-inf, {37 / 3}]", 8)]))


def test_sympys_infinity_is_an_unlimited_backlog():
    assert plant(max_backlog=sympy.oo, backlog_cost=1).max_backlog == math.inf


def test_a_history_keeps_sizes_apart_that_one_double_stands_for():
    law = weeda.Empirical(["1", "1.00000000000000000001", 1])
    assert law.exact_atoms() == [(1, Fraction(2, 3)), (1 + Fraction(1, 10**20), Fraction(1, 3))]


def test_probabilities_that_would_take_hours_to_add_are_refused():
    with pytest.raises(weeda.InputError, match="common denominator"):
        weeda.Discrete(range(1, 2001), [Fraction(10**200, 2000 * 10**200 + k) for k in range(2000)])

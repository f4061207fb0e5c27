"""What ``Formula.mpmath`` hands out behaves as mpmath's own functions and numbers do."""

import copy
import pickle

import mpmath
import pytest
import sympy as sp
from mpmath import mpf

import weeda_derivations as wd

PLANT = {"rate": 8, "arrival_rate": 1, "mean": 5, "max_stock": 20}


def by_hand(stock):
    theta = mpf(3) / 40
    return (20 - stock) / (40 * theta) - (mpmath.exp(-theta * stock) - mpmath.exp(-theta * 20)) / (
        8 * theta
    ) ** 2


def erlang_mean(h):
    """Of a function that is constant above 7."""
    within = mpmath.quad(
        lambda y: h(y) * 4 * y * mpmath.exp(-2 * y / 5) / 25, [0, 7], method="gauss-legendre"
    )
    return within + h(8) * 19 * mpmath.exp(mpf(-14) / 5) / 5


@pytest.fixture
def time():
    return wd.exponential_form("t_i").mpmath(30, **PLANT)


@pytest.mark.parametrize("digits", [15, 30, 60])
def test_mpmath_s_calculus(time, digits):
    operations = [
        lambda f: mpmath.diff(f, 7),
        lambda f: mpmath.diff(f, 7, 2),
        lambda f: mpmath.diff(f, 20),
        lambda f: mpmath.diff(f, 0, direction=1),
        lambda f: mpmath.taylor(f, 7, 5)[-1],
        lambda f: mpmath.quad(f, [0, 20], method="gauss-legendre"),
        lambda f: mpmath.findroot(lambda stock: f(stock) - 2, 10),
    ]
    with mpmath.workdps(digits):
        for operation in operations:
            assert abs(operation(time) / operation(by_hand) - 1) < mpf(10) ** (2 - digits)


@pytest.mark.parametrize(
    ("sizes", "mean_of"),
    [
        (wd.erlang(2, 5), erlang_mean),
        (wd.deterministic(5), lambda h: h(5)),
    ],
    ids=["Erlang", "fixed"],
)
def test_a_reader_can_check_2_16(sizes, mean_of):
    time = wd.residue_form("t_i", sizes, arrival_rate=1, rate=8).mpmath(20, max_stock=20)
    with mpmath.workdps(20):
        assert abs(8 * mpmath.diff(time, 7) + mean_of(lambda y: time(7 - y)) - time(7) + 1) < 1e-19


def test_a_parameter_can_be_varied_through_mean_demand():
    time = wd.exponential_form("t_i").mpmath(30, arrival_rate=1, mean=5, max_stock=20, stock=0)
    with mpmath.workdps(30):
        # In t = M/a + λ M²/(2a²) − λ θ M³/(6a²) + O(θ²), θ has the slope 1/25.
        assert abs(mpmath.diff(time, 5) + 4 + mpf(32) / 15) < 1e-28


def test_a_context_of_one_s_own_is_followed(time):
    context = mpmath.MPContext()
    context.dps = 40
    with mpmath.workdps(50):
        slope = mpmath.diff(by_hand, 7)
    assert abs(context.diff(time, 7) - context.mpf(slope)) < 1e-38


@pytest.mark.parametrize("digits", [15, 30, 60])
def test_values_are_mpmath_s_numbers(time, digits):
    with mpmath.workdps(digits):
        value = time(7)
        assert isinstance(value, mpmath.mpf)
        assert f"{value:.18f} {value:8.2e}" == "3.309929988282263186  3.31e+0"
        for twin in (pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
            assert (twin, str(twin), hash(twin)) == (value, str(value), hash(value))
    with mpmath.workdps(60):
        assert abs(value - by_hand(7)) < mpf(10) ** -max(digits - 1, 29)


def test_values_keep_their_digits_in_arithmetic(time):
    assert abs((1 - 3 * time(7)) / 3 + time(7) - time(0) / time(0) / 3) < 1e-29
    assert len(str(time(7))) == 31


def test_exact_constants_are_taken_at_the_precision_asked_for(time):
    with mpmath.workdps(40):
        expected = by_hand(+mpmath.pi)
    for pi in (sp.pi, mpmath.pi):
        assert abs(time(pi) - expected) < 1e-29


def test_formulas_pickle():
    for formula in (wd.exponential_form("t_i"), wd.residue_form("t_i", wd.erlang(2, 5))):
        assert pickle.loads(pickle.dumps(formula)).mpmath(**PLANT)(7) == formula.mpmath(**PLANT)(7)

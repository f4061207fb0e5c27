"""A changed event or cost changes the equation accordingly, and events without a limit are refused."""

from dataclasses import replace

import pytest
import sympy as sp

import weeda_derivations as wd
from weeda_derivations.notation import F, a, c_r, dtau, f, k_i, lam, s, t_i, tau1, y

fee = sp.Symbol("fee")


def change_in_slope(label, unknown, events):
    """The new right side minus the printed one."""
    return -wd.compare(label, wd.limit_equation(unknown, events).result).residual


def assert_equal(first, second):
    assert sp.expand(first - second) == 0


def test_a_fee_for_each_shortage():
    quiet, met, short = wd.step_events("k_i")
    events = [quiet, met, replace(short, cost=short.cost + fee)]
    assert_equal(change_in_slope("2.17", k_i(s), events), -lam / a * fee * (1 - F(s)))


def test_free_purchases():
    events = [replace(event, cost=event.cost.subs(c_r, 0)) for event in wd.step_events("k_i")]
    shortage = sp.Integral(y * f(y), (y, s, sp.oo)) - s * (1 - F(s))
    assert_equal(change_in_slope("2.17", k_i(s), events), lam / a * c_r * shortage)


def test_an_order_beyond_the_stock_is_turned_away():
    quiet, met, short = wd.step_events("t_i")
    events = [quiet, met, replace(short, value=quiet.value)]
    assert_equal(change_in_slope("2.16", t_i(s), events), lam / a * (1 - F(s)) * (t_i(0) - t_i(s)))


def test_discounting():
    events = [replace(event, value=sp.exp(-fee * dtau) * event.value) for event in wd.step_events("t_i")]
    assert_equal(change_in_slope("2.16", t_i(s), events), fee / a * t_i(s))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"probability": sp.Rational(1, 2)}, "a step of length 0"),
        ({"cost": tau1}, "when in the step"),
        ({"value": t_i(s)}, "never drifts"),
        ({"cost": sp.sqrt(dtau)}, "not of first order"),
    ],
)
def test_events_without_a_limit_are_refused(change, message):
    quiet, *orders = wd.step_events("t_i")
    with pytest.raises(wd.DerivationError, match=message):
        wd.limit_equation(t_i(s), [replace(quiet, **change), *orders])


def test_an_idle_walk_has_no_step_events():
    with pytest.raises(wd.DerivationError, match="choose from t_i"):
        wd.step_events("t_1")

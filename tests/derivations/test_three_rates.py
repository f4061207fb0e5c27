"""The three-rate formulas, against values from outside the project and against the solver at 50 digits."""

from fractions import Fraction

import mpmath
import pytest

import weeda
import weeda_derivations as wd
from cases import EVALUATIONS, EXTENSIONS, OPTIMA, plant

NAMES = ("b_13", "b_12", "b_23", "b_32", "b_21")


def levels(*values):
    return dict(zip(NAMES, map(str, values), strict=True))


def rules(b_13, b_12, b_23, b_32, b_21):
    switches = [(0, f"(-inf, {b_13}]", 8), (0, f"({b_13}, {b_12}]", 4), (4, f"(-inf, {b_23}]", 8)]
    switches += [(4, f"[{b_21}, inf)", 0), (8, f"[{b_32}, {b_21})", 4), (8, f"[{b_21}, inf)", 0)]
    return [dict(zip(("rate", "stock", "switch_to"), each, strict=True)) for each in switches]


@pytest.fixture(autouse=True)
def sixty_digits():
    with mpmath.workdps(60):
        yield


@pytest.mark.parametrize(
    ("case", "thresholds"),
    [
        (EVALUATIONS["section 5, z(1)"], levels(2.12, 2.12, 2.05, 17.69, 20)),
        (EVALUATIONS["section 5, z(2)"], levels(11.71, 11.71, 9.86, 19.77, 20)),
        (EVALUATIONS["section 5, z(3)"], levels(12.41, 16.25, 12.06, 19.03, 20)),
        (EVALUATIONS["section 5, z(4)"], levels(12.52, 16.95, 12.51, 19.68, 20)),
        (EVALUATIONS["section 5, z(5)"], levels(12.53, 16.95, 12.51, 19.68, 20)),
        (EXTENSIONS["backlog, exponential"], levels(-2.5, 9, -1, 14, 20)),
        (EXTENSIONS["fee, exponential"], levels(10, 16, 10, 18, 20)),
    ],
    ids=lambda each: each.get("name", ""),
)
def test_reference_costs(case, thresholds):
    strategy = wd.three_rate_strategy(backlog=bool(case["changes"]))
    cost = strategy.average_cost.mpmath(50, **strategy.arguments_of(plant(**case["changes"])))(**thresholds)
    assert abs(cost - mpmath.mpf(case["average_cost"])) < case["tolerance"]


# No two numbers are alike, so that a formula cannot confuse them.
ODD = {
    "switching_cost": [[0, 3, 7], [2, 0, 5.5], [4.5, 3.5, 0]],
    "production_cost": [0, 7, 19],
    "arrival_rate": 1.3,
    "holding_cost": 0.6,
}
BACKLOG = {"max_backlog": 11, "backlog_cost": 2.5, "shortage_fee": 17}


@pytest.mark.parametrize(
    ("changes", "thresholds"),
    [
        (ODD, levels(6, 13, 9, 15, 18)),
        # Rate 4 is mean demand.
        pytest.param(ODD | {"arrival_rate": 0.8}, levels(9, 13, 6, 12, 18), marks=pytest.mark.slow),
        (ODD | BACKLOG, levels(-6, 5, -3, 15, 18)),
    ],
    ids=["paper", "balanced", "backlog"],
)
def test_cost_and_values_agree_with_the_solver_to_50_digits(changes, thresholds):
    problem, strategy = plant(**changes), wd.three_rate_strategy(backlog="max_backlog" in changes)
    data = strategy.arguments_of(problem) | thresholds
    result = weeda.evaluate(problem, rules(**thresholds), digits=50)
    assert abs(strategy.average_cost.mpmath(50, **data)() / result.average_cost - 1) < 1e-49
    stocks = [1, 6, 7, 9, 13, 16, 18, 19] + [-9, -6, -4, -1] * ("max_backlog" in changes)
    offsets = [
        strategy.v[number].mpmath(55, **data)(stock) - result.relative_value(rate, stock)
        for number, rate in ((1, 0), (2, 4), (3, 8))
        for stock in stocks
    ]
    assert max(offsets) - min(offsets) < 1e-46


def test_c_is_v_without_k_and_t():
    strategy, problem = wd.three_rate_strategy(), plant(**ODD)
    data, walk = (
        strategy.arguments_of(problem) | levels(6, 13, 9, 15, 18),
        weeda.NaturalProcess(problem, digits=50),
    )
    cost = strategy.average_cost.mpmath(50, **data)()
    for number, rate in ((1, 0), (2, 4), (3, 8)):
        c, v = (each[number].mpmath(50, **data)(16) for each in (strategy.c, strategy.v))
        assert abs(c + walk.cost(rate, 16) - cost * walk.time(rate, 16) - v) < 1e-45
    assert strategy.c[3].mpmath(**data)(14) == 0


@pytest.mark.slow  # notebook 3 does the same to 20 digits
def test_findroot_gives_the_optimum_without_the_solver():
    strategy = wd.three_rate_strategy()
    data = strategy.arguments_of(plant()) | {"b_21": 20}
    gaps = [strategy.gaps[name].mpmath(**data) for name in NAMES[:4]]
    best = mpmath.findroot(
        lambda *at: [gap(**dict(zip(NAMES, at, strict=False))) for gap in gaps],
        (12.5, 17, 12.4, 19),
        tol=1e-100,
    )
    thresholds = dict(zip(NAMES, best, strict=False))
    cost = strategy.average_cost.mpmath(**data)(**thresholds)
    assert abs(cost - mpmath.mpf(OPTIMA["section 5"]["average_cost"])) < 1e-48
    assert abs(best[0] - mpmath.mpf("12.03565436476646927958214095710744385099991765832041")) < 1e-45
    assert abs(best[1] - mpmath.mpf("17.72851773959705208442302489813679053457057630311727")) < 1e-45
    assert abs(best[2] - best[0]) < 1e-45
    assert abs(best[3] - mpmath.mpf("18.96350631685651015057070926864012243060064197375453")) < 1e-45
    assert strategy.gaps["b_21"].mpmath(**data)(**thresholds) < 0


@pytest.mark.parametrize(
    "thresholds", [levels(6, 13, 9, 15, 18), levels(26, 33, 22, 35, 38), levels(1, 4, 3, 5, 38)]
)
def test_each_gap_has_the_sign_of_the_slope_of_r(thresholds):
    strategy = wd.three_rate_strategy()
    data = strategy.arguments_of(plant(**ODD, max_stock=40)) | thresholds
    cost = strategy.average_cost.mpmath(**data)
    for name in NAMES:
        rise = cost(**{name: Fraction(data[name]) + Fraction(1, 10**9)}) - cost()
        assert rise * strategy.gaps[name].mpmath(**data)() > 0


def test_other_shapes_and_other_plants_are_refused():
    strategy = wd.three_rate_strategy()
    cost = strategy.average_cost.numpy(**strategy.arguments_of(plant()))
    for thresholds in (levels(13, 6, 5, 15, 18), levels(6, 13, 9, 19, 18), levels(6, 13, 9, 15, 21)):
        with pytest.raises(wd.DerivationError, match="this formula needs"):
            cost(**thresholds)
    for changes, message in [
        ({"order_size": weeda.Gamma(shape=2, mean=5)}, "exponential sizes"),
        (BACKLOG, "backlog=True"),
    ]:
        with pytest.raises(wd.DerivationError, match=message):
            strategy.arguments_of(plant(**changes))
    with pytest.raises(wd.DerivationError, match="max_backlog must be a finite number"):
        wd.three_rate_strategy(backlog=True).arguments_of(plant(**BACKLOG | {"max_backlog": "inf"}))

"""The closed forms and the high-precision route, each against a route that shares no code with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import mpmath
import numpy as np

import weeda_derivations as wd

from .. import Discrete, Exponential, Gamma, Hyperexponential, Lomax, NaturalProcess, example
from ..policy.interface import evaluated
from .verdicts import Discrepancy, Evidence, RouteVerdict

#: Sums of exponentials give many digits cheaply. Quadrature does not.
_DIGITS, _QUADRATURE_DIGITS = 40, 20
#: The functions in double precision promise a hundred times better.
_DOUBLE_TOLERANCE = 1e-10
_CONTEXT = mpmath.MPContext()
_CONTEXT.dps = _DIGITS + 10

# No datum is 1, so that a lost factor shows.
_ARRIVALS, _RATE = "0.8", 8
_DATA = {"max_stock": 20, "holding_cost": "0.5", "production_cost": 16, "purchase_cost": 35}
_PLACE = {"u": "1.5", "stock": "7.3", "lower": 3, "upper": 17}
#: Each closed form's method of ``NaturalProcess``, its rate, and its other arguments.
_FUNCTIONS = {
    "t_1": ("time", 0, "stock"),
    "k_1": ("cost", 0, "stock"),
    "t_i": ("time", _RATE, "stock"),
    "k_i": ("cost", _RATE, "stock"),
    "P_i": ("exit_probability", _RATE, "stock lower upper"),
    "g_1": ("undershoot_density", 0, "u stock lower"),
    "g_i": ("undershoot_density", _RATE, "u stock lower upper"),
}


def _compared(name: str, pairs: Iterable[tuple[Any, Any]], tolerance: float) -> Evidence:
    worst = float(
        np.max([float(abs(_CONTEXT.mpf(ours) / _CONTEXT.mpf(theirs) - 1)) for ours, theirs in pairs])
    )
    found = Discrepancy(worst, tolerance, worst <= tolerance)
    return Evidence(name, found, found)


def _against_closed_forms(digits: int | None, tolerance: float) -> Iterator[Evidence]:
    plant = example().replace(arrival_rate=_ARRIVALS)
    laws = {
        "exponential": (Exponential(mean=5), None),
        "Erlang-2": (Gamma(shape=2, mean=5), wd.erlang(2, mean=5)),
        "hyperexponential": (
            Hyperexponential([0.8, 0.2], [2.5, 15]),
            wd.hyperexponential([0.8, 0.2], [2.5, 15]),
        ),
    }
    for name, (law, sizes) in laws.items():
        walk, pairs = NaturalProcess(plant.replace(order_size=law), digits), []
        for function, (method, rate, arguments) in _FUNCTIONS.items():
            if sizes is None:
                form = wd.exponential_form(function).mpmath(
                    _DIGITS, arrival_rate=_ARRIVALS, rate=_RATE, mean=5
                )
            else:
                form = wd.residue_form(function, sizes, arrival_rate=_ARRIVALS, rate=_RATE).mpmath(_DIGITS)
            ours = getattr(walk, method)(rate, *(_PLACE[each] for each in arguments.split()))
            pairs.append((ours, form(**_DATA, **_PLACE)))
        yield _compared(f"t, k, P and g, {name} sizes", pairs, tolerance)
    rules = [(0, "(-inf, 3]", _RATE), (4, "(-inf, inf)", 0), (_RATE, "[17, inf)", 0)]
    form = wd.two_level_strategy().average_cost.mpmath(_DIGITS, arrival_rate=_ARRIVALS, rate=_RATE, mean=5)
    costs = (
        evaluated(plant, rules, digits=digits).average_cost,
        form(**_DATA, **_PLACE, start_cost=10, stop_cost=10),
    )
    yield _compared("r of a two-level strategy, exponential sizes", [costs], tolerance)


def _by_quadrature() -> Iterator[Evidence]:
    plant, tolerance = example(), 10.0 ** (1 - _QUADRATURE_DIGITS)
    # (2.5) iterated is t₁ = Σ F*ⁿ / λ, and each F*ⁿ is a gamma law. The terms left out are below 1e-40.
    series = 1 + sum(
        _CONTEXT.gammainc(_CONTEXT.mpf(n) / 2, 0, _CONTEXT.mpf(1) / 2, regularized=True) for n in range(1, 60)
    )
    time = NaturalProcess(plant.replace(order_size=Gamma(shape=0.5, mean=5)), _QUADRATURE_DIGITS).time(0, 5)
    yield _compared("t₁, gamma sizes of shape ½, against its series", [(time, series)], tolerance)
    for name, law in (
        ("Lomax", Lomax(shape=2.5, mean=5)),
        ("three", Discrete([2.5, 5, 10], [0.4, 0.4, 0.2])),
    ):
        precise, double = (
            evaluated(plant.replace(order_size=law), digits=each) for each in (_QUADRATURE_DIGITS, None)
        )
        costs = precise.average_cost, double.average_cost
        allowed = min(double.error_estimate / double.average_cost, _DOUBLE_TOLERANCE) + tolerance
        yield _compared(f"r of z(0), {name} sizes, against double precision", [costs], allowed)


def _verdict(
    label: str, title: str, implemented_by: str, method: str, evidence: Iterable[Evidence]
) -> RouteVerdict:
    return RouteVerdict(
        label, title, implemented_by, "", None, None, None, method, tuple(evidence), False, ""
    )


def _closed_forms() -> RouteVerdict:
    method = "each closed form against the library in double precision"
    evidence = _against_closed_forms(None, _DOUBLE_TOLERANCE)
    return _verdict("closed-forms", "The closed forms", "weeda_derivations.Formula", method, evidence)


def _high_precision() -> RouteVerdict:
    method = (
        f"digits={_DIGITS} against the closed forms, and digits={_QUADRATURE_DIGITS} for laws that have none"
    )
    evidence = *_against_closed_forms(_DIGITS, 10.0 ** (2 - _DIGITS)), *_by_quadrature()
    return _verdict("high-precision", "The high-precision route", "weeda.evaluate", method, evidence)


ROUTES: dict[str, Callable[[], RouteVerdict]] = {
    "closed-forms": _closed_forms,
    "high-precision": _high_precision,
}

"""The derivatives of the optimal cost r*.

At the optimum a threshold's own move is of second order, so each derivative is that of r with the strategy held
fixed: the long-run average of what the parameter multiplies in the running equation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain, islice, permutations
from typing import Any

import numpy as np

from ..display import html_table, text_table
from ..errors import InputError
from ..evaluators.protocol import Account
from ..exact_numbers import Floats
from ..model.layout import Layout
from ..model.problem import Problem, with_fill_rate_price
from ..model.tariff import Quantity, Term
from ..pickling import pickled_by_name
from ..policy.interface import solve
from ..policy.plant import Plant
from ..policy.results import Evaluation, Solution
from ..threads import one_thread

_TOLERANCE = 1e-10
_SCALARS = ("holding_cost", "purchase_cost", "arrival_rate", "max_stock")
_BEYOND_PAPER = ("backlog_cost", "shortage_fee", "max_backlog", "min_fill_rate")
#: Averages that are taken in one solve. More take more memory, and save no time.
_ACCOUNTS_AT_ONCE = 32
#: The step of a difference quotient, in orders. Its error grows with it, and that of rounding with its inverse.
_SHIFT = Fraction(1, 100_000)
#: The price of a target is found to about this share of itself.
_PRICE_ERROR = 1e-7


@pickled_by_name
@dataclass(frozen=True)
class Sensitivities:
    """∂r*/∂(parameter), under the parameter's key. Where r* has a kink in ``max_stock``, it is that of more store."""

    holding_cost: float
    purchase_cost: float
    arrival_rate: float
    max_stock: float
    #: By rate.
    production_cost: dict[float, float]
    #: By (rate, switch_to). Their sum is the derivative when all switches grow dearer alike.
    switching_cost: dict[tuple[float, float], float]
    #: The absolute error of each, by its name, for the strategy found.
    error_estimates: dict[str, float] = field(repr=False)
    #: Each of these is None unless the problem has that key.
    backlog_cost: float | None = None
    shortage_fee: float | None = None
    max_backlog: float | None = None
    min_fill_rate: float | None = None

    @property
    def _scalars(self) -> list[str]:
        return [name for name in (*_SCALARS, *_BEYOND_PAPER) if getattr(self, name) is not None]

    def to_dict(self) -> dict[str, Any]:
        """What ``weeda solve --sensitivities --json`` prints, in the shapes of a problem file."""
        rates = list(self.production_cost)
        return {name: getattr(self, name) for name in self._scalars} | {
            "production_cost": list(self.production_cost.values()),
            "switching_cost": [[self.switching_cost.get((i, j), 0.0) for j in rates] for i in rates],
            "error_estimates": dict(self.error_estimates),
        }

    def _rows(self) -> Iterator[tuple[str, str]]:
        entries = [(name, "", getattr(self, name)) for name in self._scalars]
        entries += [
            ("production_cost", f" at rate {rate}", slope) for rate, slope in self.production_cost.items()
        ]
        entries += [
            ("switching_cost", f" from {rate} to {target}", slope)
            for (rate, target), slope in self.switching_cost.items()
            if slope
        ]
        for name, which, slope in entries:
            yield name + which, f"{slope:.6g}" if abs(slope) > self.error_estimates[name] else "0"

    def __str__(self) -> str:
        return text_table([("Parameter", "Change in optimal cost per unit"), *self._rows()])

    def _repr_html_(self) -> str:
        return html_table(("Parameter", "Change in optimal cost per unit"), self._rows())


@one_thread()
def sensitivities(best: Solution | Problem) -> Sensitivities:
    """The derivatives of the optimal cost, from a solution, or from a problem, which is solved first.

    >>> import weeda
    >>> best = weeda.solve(weeda.example())
    >>> round(weeda.sensitivities(best).holding_cost - best.measures.mean_stock, 9) == 0
    True
    """
    if isinstance(best, Evaluation) and not isinstance(best, Solution):
        raise InputError(
            "best: these are derivatives of the optimal cost; give the result of solve, not of evaluate"
        )
    solution = (best.optimum or best) if isinstance(best, Solution) else solve(best)
    problem, measures, errors = solution.problem, solution.measures, solution.measures.error_estimates
    # A target binds like its price, and the demand that may go unmet grows with the arrival rate.
    price, target = float(solution.fill_rate_price or 0), problem.min_fill_rate
    plant, layout = Plant.following(with_fill_rate_price(problem, price), solution.strategy)
    orders, mean, rates = problem.arrival_rate, problem.order_size.mean, problem.rates
    by_arrivals, arrivals_error = plant.evaluator(layout).by_arrival_rate(layout)
    pairs = [(i, j) for i, row in enumerate(layout.action) for j in np.unique(row) if i != j]
    bought, gain, doubt, *switches = _averages(plant, layout, _accounts(plant, layout, pairs))
    slopes = {
        "holding_cost": (measures.mean_stock, errors["mean_stock"]),
        "purchase_cost": (0.0, 0.0) if plant.unlimited_backlog else (max(bought[0], 0.0), bought[1]),
        "arrival_rate": (by_arrivals - price * mean * (1 - (target or 0)), arrivals_error),
        "max_stock": (gain[0], gain[1] + doubt[0]),
    }
    if problem.max_backlog:
        slopes["backlog_cost"] = measures.mean_backlog, errors["mean_backlog"]
    if 0 < problem.max_backlog < np.inf:
        slopes["max_backlog"] = _by_backlog_limit(plant, layout, slopes["max_stock"])
    if problem.shortage_fee:
        slopes["shortage_fee"] = orders * measures.short_orders, orders * errors["short_orders"]
    if target:
        slopes["min_fill_rate"] = price * orders * mean, _PRICE_ERROR * price * orders * mean
    frequencies = {pair: max(average, 0.0) for pair, (average, _) in zip(pairs, switches, strict=True)}
    return Sensitivities(
        **{name: slope for name, (slope, _) in slopes.items()},
        production_cost=dict(measures.time_shares),
        switching_cost={
            (rates[i], rates[j]): frequencies.get((i, j), 0.0) for i, j in permutations(range(len(rates)), 2)
        },
        error_estimates={name: error for name, (_, error) in slopes.items()}
        | {"production_cost": errors["time_shares"], "switching_cost": max(error for _, error in switches)},
    )


def _averages(plant: Plant, layout: Layout, accounts: Iterator[Account]) -> Iterator[tuple[float, float]]:
    """Each with its error."""
    while some := list(islice(accounts, _ACCOUNTS_AT_ONCE)):
        averages, errors = plant.evaluator(layout).averages(layout, some, _TOLERANCE)
        yield from zip(averages.tolist(), errors.tolist(), strict=True)


def _accounts(plant: Plant, layout: Layout, pairs: list[tuple[int, int]]) -> Iterator[Account]:
    """The units bought in, the gain from more store and its error, and the switches between each pair of rates."""
    unit = np.eye(len(plant.speeds))
    yield Account(plant.order_rate * plant.mean_order, (Term("", Quantity.SHORT_UNITS, (1,) * len(unit)),))
    switches = (layout.charges(np.outer(unit[i], unit[j])) for i, j in pairs)
    for charges in chain(_store_gains(plant, layout), switches):
        yield Account(plant.order_rate * np.abs(charges).max(), charges=charges)


def _store_gains(plant: Plant, layout: Layout) -> tuple[Floats, Floats]:
    """Each time that the plant fills the store, it could run on a little and gain g/a per unit, as in cutting."""
    gains, doubts = np.zeros((2, *layout.action.shape))
    if not layout.running[1:, -2].any():
        return gains, doubts
    top = plant.tariff.top + Fraction(plant.length) / 100
    wider = Layout([*layout.levels, top], np.pad(layout.action, ((0, 0), (0, 2)), mode="edge"))
    profile = Plant(plant.problem, replace(plant.tariff, top=top)).values(wider).profile
    above = int(np.searchsorted(profile.edges, plant.top - plant.snap))
    runs = profile.runs[1:]
    gains[1:, -1] = np.minimum(
        profile.slope[above, 0, 0] + (profile.waiting - profile.value)[above, 0, 1:] / runs, 0
    )
    doubts[1:, -1] = profile.slope_noise[above, 0, 0] + 2 * profile.noise[above, -1, 0] / runs
    return gains, doubts


def _by_backlog_limit(plant: Plant, layout: Layout, by_store: tuple[float, float]) -> tuple[float, float]:
    """A deeper floor is a larger store in which the level of no stock lies higher.

    Raising that level turns stock into backlog, and makes more units short. What it does to a fee needs a density
    that the law may lack, so that part is a difference quotient.
    """
    step = min(Fraction(plant.length), -plant.tariff.floor) * _SHIFT
    terms = [term for term in plant.tariff.terms if term.level]

    def lowered(by: Fraction) -> Account:
        moved = tuple(term._replace(level=term.level - by) for term in terms)
        return Account(plant.order_rate * plant.mean_order, moved)

    # Downwards only, since the level may be the top.
    averages, errors = plant.evaluator(layout).averages(
        layout, [lowered(k * step) for k in range(3)], _TOLERANCE / 100
    )
    slope, bend = np.array([[1.5, -2, 0.5], [0.5, -1, 0.5]]) @ averages / float(step)
    return float(by_store[0] + slope), float(by_store[1] + abs(bend) + 4 * errors.max() / step)

"""The derivatives of the optimal cost r*.

At the optimum a threshold's own move is of second order, so each derivative is that of r with the strategy held
fixed: the long-run average of what the parameter multiplies in the running equation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from ..display import html_table, text_table
from ..errors import InputError
from ..evaluators.panels.accuracy import CheckedValues, refined_values
from ..evaluators.panels.values import Grid
from ..model.layout import Layout
from ..model.numbers import Floats
from ..model.problem import Problem, layout_of
from ..policy.interface import solve
from ..policy.plant import Plant
from ..policy.profile import Profile
from ..policy.results import Evaluation, Solution

_TOLERANCE = 1e-10
_SCALARS = ("holding_cost", "purchase_cost", "arrival_rate", "max_stock")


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

    def to_dict(self) -> dict[str, Any]:
        """What ``weeda solve --sensitivities --json`` prints, in the shapes of a problem file."""
        rates = list(self.production_cost)
        return {name: getattr(self, name) for name in _SCALARS} | {
            "production_cost": list(self.production_cost.values()),
            "switching_cost": [[self.switching_cost.get((i, j), 0.0) for j in rates] for i in rates],
            "error_estimates": dict(self.error_estimates),
        }

    def _rows(self) -> Iterator[tuple[str, str]]:
        entries = [(name, "", getattr(self, name)) for name in _SCALARS]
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
    solution = best if isinstance(best, Solution) else solve(best)
    problem, measures, errors = solution.problem, solution.measures, solution.measures.error_estimates
    layout = layout_of(problem, solution.strategy)
    plant = Plant(problem, layout)
    demand = problem.arrival_rate * problem.order_size.mean
    switches, switch_error = _switch_frequencies(plant, layout)
    by_arrivals, by_store = _by_arrival_rate(plant, layout), _by_store(plant, layout)
    rates = problem.rates
    return Sensitivities(
        holding_cost=measures.mean_stock,
        purchase_cost=demand * (1 - measures.fill_rate),
        arrival_rate=by_arrivals[0],
        max_stock=by_store[0],
        production_cost=dict(measures.time_shares),
        switching_cost={
            (rates[i], rates[j]): float(slope) for (i, j), slope in np.ndenumerate(switches) if i != j
        },
        error_estimates={
            "holding_cost": errors["mean_stock"],
            "purchase_cost": demand * errors["fill_rate"],
            "arrival_rate": by_arrivals[1],
            "max_stock": by_store[1],
            "production_cost": errors["time_shares"],
            "switching_cost": switch_error,
        },
    )


def _frequencies(plant: Plant, layout: Layout, charges: Floats) -> CheckedValues:
    def solve_on(grid: Grid) -> CheckedValues:
        return CheckedValues(grid, np.zeros((grid.mesh.size, *charges.shape[::2])), charges)

    scales = plant.demand.rate * np.abs(charges).max(axis=(0, 1))
    return refined_values(plant.demand, plant.speeds, layout, solve_on, _TOLERANCE, scales=scales)


def _switch_frequencies(plant: Plant, layout: Layout) -> tuple[Floats, float]:
    count = len(plant.speeds)
    pairs = [(i, j) for i, row in enumerate(layout.action) for j in np.unique(row) if i != j]
    frequencies, error = np.zeros((count, count)), 0.0
    for start in range(0, len(pairs), 32):
        rates, targets = np.array(pairs[start : start + 32]).T
        tariff = np.zeros((count, count, rates.size))
        tariff[rates, targets, np.arange(rates.size)] = 1
        values = _frequencies(plant, layout, layout.charges(tariff))
        frequencies[rates, targets], error = np.maximum(values.averages, 0), max(error, values.error.max())
    return frequencies, float(error)


def _by_arrival_rate(plant: Plant, layout: Layout) -> tuple[float, float]:
    """The average of what one more order costs: the purchase, and the change in v."""
    values = plant.values(layout)
    grid = values.grid
    order = grid.after_order(values.at_nodes, values.short) - values.at_nodes
    order += plant.problem.purchase_cost * grid.excess[:, None, None]
    average = CheckedValues(grid, order, 0 * values.charges)
    error = average.error[0] + values.error[0] / grid.demand.rate
    return float(average.averages[0] * grid.demand.positive_share), float(error)


def _by_store(plant: Plant, layout: Layout) -> tuple[float, float]:
    """Each time that the plant fills the store, it could run on a little and gain g/a per unit, as in cutting."""
    problem, top = plant.problem, layout.levels[-1]
    action = np.pad(layout.action, ((0, 0), (0, 2)), mode="edge")
    wider = Layout([*layout.levels, top + Fraction(plant.length) / 100], action)
    larger = Plant(problem, wider)
    profile = Profile.of(larger.values(wider))
    above = int(np.searchsorted(profile.edges, plant.max_stock))
    runs = plant.speeds[1:] / plant.demand.rate
    gains = profile.slope[above, 0, 0] + (profile.waiting - profile.value)[above, 0, 1:] / runs
    doubt = profile.slope_noise[above, 0, 0] + 2 * profile.noise[above, -1, 0] / runs
    charges = np.zeros((*layout.action.shape, 2))
    charges[1:, -1] = np.column_stack([np.minimum(gains, 0), doubt])
    values = _frequencies(plant, layout, charges)
    return float(values.averages[0]), float(values.error[0] + values.averages[1])

"""What a strategy does in the long run. Each measure is the average cost under a tariff that charges only it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..display import html_table, text_table
from ..evaluators.panels.accuracy import CheckedValues, refined_values
from ..evaluators.panels.values import Grid
from ..model.numbers import Floats
from ..model.problem import Problem, layout_of
from ..model.strategy import Strategy
from .plant import Plant

_TOLERANCE = 1e-10
_STOCK, _EXCESS, _SHORT, _SWITCHES, _CHARGES, _RATES = range(6)
_LABELS = {
    "fill_rate": "Fill rate (share of the demanded quantity met from stock)",
    "short_orders": "Share of orders short",
    "mean_stock": "Mean stock",
    "switch_frequency": "Switches per unit time",
    "holding_cost": "Holding cost",
    "production_cost": "Production cost",
    "purchase_cost": "Purchase cost",
    "switching_cost": "Switching cost",
}


@dataclass(frozen=True)
class Measures:
    """Long-run averages, in double precision. The four costs are per unit time and add up to the average cost."""

    #: The share of the demanded quantity that is met from stock.
    fill_rate: float
    #: The share of orders that stock does not cover in full.
    short_orders: float
    mean_stock: float
    #: Switches per unit time; each switch of a chain counts.
    switch_frequency: float
    holding_cost: float
    production_cost: float
    purchase_cost: float
    switching_cost: float
    #: The share of time at each rate.
    time_shares: dict[float, float]
    #: The absolute error of each measure, by its name; one for all the time shares.
    error_estimates: dict[str, float] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints."""
        shares = {str(rate): share for rate, share in self.time_shares.items()}
        table = {name: getattr(self, name) for name in _LABELS}
        return table | {"time_shares": shares, "error_estimates": dict(self.error_estimates)}

    def _rows(self) -> Iterator[tuple[str, str]]:
        def shown(value: float, name: str) -> str:
            return f"{value:.6g}" if value > self.error_estimates[name] else "0"

        for name, label in _LABELS.items():
            yield label, shown(getattr(self, name), name)
        for rate, share in self.time_shares.items():
            yield f"Share of time at rate {rate}", shown(share, "time_shares")

    def __str__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(("Measure", "Value"), self._rows())


def measures_of(problem: Problem, strategy: Strategy) -> Measures:
    layout = layout_of(problem, strategy)
    plant = Plant(problem, layout)
    demand, count = plant.demand, len(plant.speeds)
    switches = np.zeros((count, count, _RATES + count))
    switches[..., _SWITCHES], switches[..., _CHARGES] = 1 - np.eye(count), plant.switching
    charges = layout.charges(switches)

    def solve(grid: Grid) -> CheckedValues:
        running = np.zeros((grid.mesh.size, count, _RATES + count))
        running[..., _STOCK], running[..., _EXCESS] = grid.mesh.stock[:, None], grid.excess[:, None]
        running[..., _SHORT] = grid.shortage.sum(axis=1, keepdims=True)
        running[..., _RATES:] = np.eye(count)
        return CheckedValues(grid, running, charges)

    dearest = plant.switching.max()
    scales = np.array([plant.length, demand.mean, 1, demand.rate, demand.rate * dearest, *np.ones(count)])
    values = refined_values(demand, plant.speeds, layout, solve, _TOLERANCE, scales=scales)

    def named(average: Floats) -> dict[str, Any]:
        return {
            "fill_rate": float(average[_EXCESS] / demand.mean),
            "short_orders": float(average[_SHORT] * demand.positive_share),
            "mean_stock": float(average[_STOCK]),
            "switch_frequency": float(average[_SWITCHES]),
            "holding_cost": float(problem.holding_cost * average[_STOCK]),
            "production_cost": float(plant.production @ average[_RATES:]),
            "purchase_cost": float(problem.purchase_cost * demand.rate * average[_EXCESS]),
            "switching_cost": float(average[_CHARGES]),
        }

    averages = np.maximum(values.averages, 0)
    found = named(averages)
    found["fill_rate"] = max(1 - found["fill_rate"], 0.0)
    errors = named(values.error + np.finfo(float).eps * scales)
    return Measures(
        **found,
        time_shares=dict(zip(problem.rates, np.minimum(averages[_RATES:], 1).tolist(), strict=True)),
        error_estimates=errors | {"time_shares": float(values.error[_RATES:].max())},
    )

"""What ``evaluate`` and ``solve`` return."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..display import html_table, significant, text_table
from ..errors import InputError
from ..model.layout import Layout
from ..model.numbers import Number, number, positive, stock_array
from ..model.problem import Problem, index_of, layout_of
from ..model.strategy import Strategy
from .history import History, Iteration
from .measures import Measures, measures_of
from .relative_values import RelativeValues
from .stationary import StationaryDistribution, stationary_distribution

_GRID_LEVELS = 81


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A strategy's long-run cost, and the evidence. With ``digits``, the numbers are mpmath's."""

    #: r(z), per unit time.
    average_cost: Any
    #: An estimate, on the high side, of the absolute error of ``average_cost``.
    error_estimate: Any
    #: How far ``average_cost`` can be above the least possible cost.
    optimality_gap: Any
    strategy: Strategy
    problem: Problem = field(repr=False)
    digits: int | None = field(repr=False)
    _precise: Any = field(repr=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know besides, in sentences."""
        problem = self.problem
        never = (
            problem.production_cost[0]
            + problem.arrival_rate * problem.purchase_cost * problem.order_size.mean
        )
        if never >= self.average_cost - self.error_estimate:
            return ()
        return (
            f"Never producing and buying in every order is cheaper: it costs {never:.10g} per unit time. "
            "The model excludes it, since it restarts production after every shortage (1.2).",
        )

    @property
    def thresholds(self) -> tuple[Any, ...]:
        """The stock levels between 0 and M, both left out, at which a decision changes."""
        levels = [level for level in self._layout.levels[:-1] if level > 0]
        if self.digits is None:
            return tuple(map(float, levels))
        from ..evaluators.precise import to_mpf

        return tuple(to_mpf(level, self.digits) for level in levels)

    @cached_property
    def measures(self) -> Measures:
        """What the strategy does: fill rate, mean stock, time at each rate, and the cost in parts."""
        return measures_of(self.problem, self.strategy)

    def relative_value(self, rate: Any, stock: Any) -> Any:
        """v_i(s): the extra cost of starting at this rate and stock, not at rate 0 with a full store.

        ``stock`` is a number or an array. Below 0 it is the moment after a shortage, with the purchase paid.
        """
        index, levels = index_of(self.problem, rate), stock_array("stock", stock)
        if (levels > self.problem.max_stock).any():
            raise InputError(
                f"stock: {levels.max()} is above max_stock; give at most {self.problem.max_stock}"
            )
        if self.digits is None:
            values = self._relative_values.at(index, levels)
            return values if values.ndim else float(values)
        at = np.frompyfunc(
            lambda level: self._precise.relative_value(index, number("stock", level).exact), 1, 1
        )
        return at(np.array(stock, dtype=object))

    def distribution(self, stock: Any = None, *, tolerance: float | None = None) -> StationaryDistribution:
        """The stationary distribution of (rate, stock) at these stock levels, in double precision.

        By default the levels are an even grid and the thresholds. ``tolerance`` is the absolute error aimed at:
        by default 1e-6 on that grid, and 1e-11 at given levels.
        """
        aim = (1e-6 if stock is None else 1e-11) if tolerance is None else positive("tolerance", tolerance)
        if stock is None:
            grid = np.linspace(0, self.problem.max_stock, _GRID_LEVELS)
            stock = np.union1d(grid, np.array(self.thresholds, dtype=float))
        levels = stock_array("stock", stock).ravel()
        if not levels.size:
            raise InputError("stock: the list is empty; give at least one level")
        return stationary_distribution(self.problem, self.strategy, levels, aim)

    @cached_property
    def _layout(self) -> Layout:
        return layout_of(self.problem, self.strategy)

    @cached_property
    def _relative_values(self) -> RelativeValues:
        return RelativeValues(self.problem, self.strategy)

    def _number(self, value: Any) -> Any:
        """A computed number, or a table of them, as JSON holds it."""
        if isinstance(value, dict):
            return {key: self._number(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [self._number(entry) for entry in value]
        if self.digits is None:
            return float(value)
        return repr(value) if isinstance(value, float) else str(value)

    def _cost_table(self, entry: Evaluation | Iteration) -> dict[str, Any]:
        return {
            "average_cost": self._number(entry.average_cost),
            "error_estimate": self._number(_as_printed(entry)),
        }

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints. With ``digits``, computed numbers are decimal strings."""
        return self._cost_table(self) | {
            "optimality_gap": self._number(self.optimality_gap),
            "strategy": self.strategy.to_list(),
            "measures": self._number(self.measures.to_dict()),
            "notes": list(self.notes),
        }

    def _summary(self) -> list[tuple[str, str]]:
        return [
            (
                "Average cost",
                f"{_trusted(self.average_cost, self.error_estimate, self.digits)} per unit time",
            ),
            ("Error estimate", _short(_as_printed(self))),
            ("Optimality gap", f"{_short(self.optimality_gap)} (no strategy is cheaper by more)"),
        ]

    def __str__(self) -> str:
        rules = "\n".join(self.strategy.instructions(max(self.digits or 0, 8)))
        return "\n\n".join([text_table(self._summary()), rules, str(self.measures), *self.notes])

    def _repr_html_(self) -> str:
        rows = self._summary() + [("Note", note) for note in self.notes]
        return html_table((), rows) + self.strategy._repr_html_() + self.measures._repr_html_()


@dataclass(frozen=True, eq=False)
class Solution(Evaluation):
    """The optimal strategy, and the way to it."""

    _history: History = field(repr=False)

    @cached_property
    def iterations(self) -> tuple[Iteration, ...]:
        """Every z(n), z₁(n) and r, from the starting strategy to the optimal one. The costs never rise."""
        return self._history.iterations()

    def to_dict(self) -> dict[str, Any]:
        iterations = [
            self._cost_table(iteration)
            | {
                "strategy": iteration.strategy.to_list(),
                "improved": iteration.improved.to_list(),
            }
            for iteration in self.iterations
        ]
        return super().to_dict() | {"iterations": iterations}

    def _summary(self) -> list[tuple[str, str]]:
        start = f"{len(self._history) - 1}, from a strategy that costs {self._history.visits[0].cost:.4g}"
        return [*super()._summary(), ("Iterations", start)]


def _as_printed(entry: Evaluation | Iteration) -> Any:
    """The error estimate of the cost as it prints, which leaves out an mpmath number's guard digits."""
    if isinstance(entry.average_cost, float):
        return entry.error_estimate
    from ..evaluators.precise import to_mpf

    held, error = (
        int(value.man) * Fraction(2) ** int(value.exp) for value in (entry.average_cost, entry.error_estimate)
    )
    return to_mpf((error + abs(Fraction(str(entry.average_cost)) - held)) * Fraction(21, 20), 3)


def _trusted(cost: Any, error: Any, digits: int | None) -> str:
    """The cost, to one figure more than its error estimate vouches for."""
    if digits:
        return str(cost)
    figures = math.floor(math.log10(cost / error)) + 2 if cost > 0 < error else 1
    return significant(cost, max(1, min(figures, 14)))


def _short(bound: Any) -> str:
    if isinstance(bound, float | Number):
        return f"{bound:.2g}"
    from mpmath import nstr

    return str(nstr(bound, 2))

"""A strategy's cost and relative values to any number of digits, as a result holds them."""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property
from typing import Any

from ...errors import InputError
from ...model.numbers import Number
from ...model.problem import Problem, layout_of, tariff_of
from ...model.strategy import Strategy
from ..protocol import Pieces
from .methods import checked_digits, precise_evaluator
from .numbers import PreciseNumber, from_ball
from .refinement import Progress
from .settled import SettledValues


def _settled(
    problem: Problem, strategy: Strategy, digits: int, method: str | None, progress: Progress = None
) -> SettledValues:
    evaluator = precise_evaluator(problem, tariff_of(problem, strategy), method)
    return evaluator.values(layout_of(problem, strategy), digits, progress)


class PreciseValues:
    """A strategy's ``average_cost`` and its ``error_estimate``; for an optimum also the ``optimality_gap``."""

    def __init__(self, problem: Problem, strategy: Strategy, digits: int, values: SettledValues) -> None:
        self.problem, self.strategy, self.digits, self._values = problem, strategy, digits, values
        self.method = values.plan.evaluator.name
        self.average_cost, self.error_estimate = from_ball(values.average_cost.value, digits), values.error
        self.optimality_gap: PreciseNumber | None = None

    @cached_property
    def _values(self) -> SettledValues:
        return _settled(self.problem, self.strategy, self.digits, self.method)

    @property
    def _floor(self) -> Fraction:
        return self._values.plan.evaluator.tariff.floor

    def release(self) -> None:
        """Free the solution, which is large. It is made again if a relative value is asked for."""
        vars(self).pop("_values", None)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_values"}

    def relative_value(self, rate_index: int, stock: Fraction) -> PreciseNumber:
        """v(i, s), with v(rate 0, M) = 0. Below a finite floor it is the state after a shortage, purchase paid."""
        store = self.problem.max_stock
        if stock > store.exact:
            raise InputError(f"stock: {Number(stock)} is above max_stock; give {store} or less")
        value = self._values.at(rate_index, stock - self._floor)
        value.digits = self.digits
        return value

    def pieces(self, pointwise: bool = False) -> Pieces:
        """v as plain data, in lists of fractions, for a checker to judge.

        Where F is not smooth at 0, v is right only on average within 10^−digits of a mean order above a threshold,
        unless ``pointwise``.
        """
        data: Any = self._values.pieces(pointwise)
        return Pieces(self._floor, *data)

    def __repr__(self) -> str:
        return f"PreciseValues(average_cost={self.average_cost}, error_estimate={self.error_estimate})"


def evaluate_precisely(
    problem: Problem, strategy: Strategy, digits: int, *, method: str | None = None, progress: Progress = None
) -> PreciseValues:
    """The average cost r of a strategy with one ergodic set, to ``digits`` significant digits."""
    values = _settled(problem, strategy, checked_digits(digits), method, progress)
    result = PreciseValues(problem, strategy, values.digits, values)
    values.progress = None
    return result

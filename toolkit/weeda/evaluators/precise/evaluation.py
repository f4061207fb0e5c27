"""The cost and the relative values of one strategy, to any number of digits."""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property
from typing import Any

from flint import arb

from ...errors import InputError
from ...model.numbers import Number
from ...model.problem import Problem, layout_of
from ...model.strategy import Strategy
from .balls import working_precision
from .bands import Plan, Values
from .numbers import PreciseNumber, bound_from_ball, from_ball
from .refinement import Method, Progress, Refinement, checked_digits

# v passes through 0, where no number of digits is relative. Below this share of r/λ the accuracy is absolute.
_LEAST_VALUE = 0.01


def demand_cost(problem: Problem) -> float:
    """The cost per unit time of buying every order and holding one: the size of the terms that make up r."""
    return (problem.arrival_rate * problem.purchase_cost + problem.holding_cost) * problem.order_size.mean


def certain_cost(problem: Problem, refinement: Refinement[Values]) -> arb:
    size = demand_cost(problem)
    # With free stock and free purchases r can be exactly 0, which has no digits to get right.
    others = [*problem.production_cost, *(problem.arrival_rate * max(row) for row in problem.switching_cost)]
    least = 0 if size else _LEAST_VALUE * min((cost for cost in others if cost), default=1)
    return refinement.certain(Values.average_cost, size, least)


class PreciseValues:
    """A strategy's ``average_cost`` and its ``error_estimate``; for an optimum also the ``optimality_gap``."""

    def __init__(
        self, method: Method, strategy: Strategy, digits: int, refinement: Refinement[Values]
    ) -> None:
        self.problem, self.strategy, self.digits, self.method = method.problem, strategy, digits, method.name
        self._refinement = refinement
        self.average_cost, self.error_estimate = self._rendered(certain_cost(self.problem, refinement))
        self.optimality_gap: PreciseNumber | None = None

    @cached_property
    def _refinement(self) -> Refinement[Values]:
        plan = Plan(Method(self.problem, self.method), layout_of(self.problem, self.strategy))
        return plan.refinement(self.digits)

    def release(self) -> None:
        """Free the solution, which is large. It is made again if a relative value is asked for."""
        vars(self).pop("_refinement", None)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_refinement"}

    def _rendered(self, value: arb) -> tuple[PreciseNumber, PreciseNumber]:
        with working_precision(64):
            if value.contains(0):
                return from_ball(arb(0), self.digits), bound_from_ball(value)
            return from_ball(value, self.digits), bound_from_ball(value.rad())

    def relative_value(self, rate_index: int, stock: Fraction) -> PreciseNumber:
        """v(i, s), with v(rate 0, M) = 0. A negative stock is the state just after a shortage, purchase excluded."""
        problem = self.problem
        if stock > problem.max_stock.exact:
            raise InputError(f"stock: {Number(stock)} is above max_stock; give {problem.max_stock} or less")
        size = max(float(self.average_cost), demand_cost(problem)) / problem.arrival_rate
        least = _LEAST_VALUE * (float(self.average_cost) / problem.arrival_rate or size or 1)
        value = self._refinement.certain(lambda values: values.value(rate_index, stock), size, least)
        return self._rendered(value)[0]

    def __repr__(self) -> str:
        return f"PreciseValues(average_cost={self.average_cost}, error_estimate={self.error_estimate})"


def evaluate_precisely(
    problem: Problem, strategy: Strategy, digits: int, *, method: str | None = None, progress: Progress = None
) -> PreciseValues:
    """The average cost r of a strategy with one ergodic set, to ``digits`` significant digits."""
    digits = checked_digits(digits)
    plan = Plan(Method(problem, method), layout_of(problem, strategy))
    refinement = plan.refinement(digits, progress)
    values = PreciseValues(plan.method, strategy, digits, refinement)
    refinement.progress = None
    return values

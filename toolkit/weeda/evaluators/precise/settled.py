"""r and v of one table, each to the digits asked for."""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from flint import arb, arb_mat

from ...model.layout import Layout
from ...model.tariff import Quantity
from .balls import bits_for, midpoint, working_precision
from .bands import BandSolution, Plan
from .mesh import DEEPEST_HALVING, GradedMesh
from .numbers import PreciseNumber, bound_from_ball, from_ball
from .polynomials import from_nodes, nodes
from .refinement import PreciseEstimate, Progress, Refinement
from .tracks import TAIL_POWERS

if TYPE_CHECKING:
    from .methods import PreciseEvaluator

#: v passes through 0, where no number of digits is relative. Below this share of r/λ the accuracy is absolute.
_LEAST_VALUE = 0.01


class SettledValues(Refinement[BandSolution]):
    """The ``StrategyValues`` of the precise evaluators. Stocks are heights above the floor."""

    def __init__(self, evaluator: PreciseEvaluator, layout: Layout, digits: int, progress: Progress) -> None:
        self.plan = plan = Plan(evaluator, layout)
        super().__init__(evaluator, plan.outline, partial(BandSolution, plan), digits, progress)

    @cached_property
    def demand_cost(self) -> float:
        """The cost per unit time of missing every order and holding one: the size of the terms that make up r."""
        mean, orders = self._evaluator.law.mean, self._evaluator.arrival_rate
        return sum(
            max(prices) * (orders * mean ** TAIL_POWERS[quantity] if quantity in TAIL_POWERS else mean)
            for _, quantity, prices, _ in self._evaluator.tariff.terms
            if quantity is not Quantity.TIME
        )

    @cached_property
    def average_cost(self) -> PreciseEstimate:
        tariff, least = self._evaluator.tariff, 0.0
        if not self.demand_cost:
            # With free stock and free shortages r can be exactly 0, which has no digits to get right.
            others = [price for term in tariff.terms for price in term.prices]
            others += [tariff.arrival_rate * max(row) for row in self._evaluator.switching]
            least = _LEAST_VALUE * min((cost for cost in others if cost), default=1)
        found = self.settled(BandSolution.average_cost, self.demand_cost, least)
        if found.least_size == float("-inf"):
            return PreciseEstimate(arb(0), (2 * found.error).abs_upper())
        return found

    @property
    def cost(self) -> PreciseNumber:
        return from_ball(self.average_cost.value, self.digits)

    @property
    def error(self) -> PreciseNumber:
        return bound_from_ball(self.average_cost.error)

    def at(self, rate: int, height: Fraction) -> PreciseNumber:
        cost, orders = float(self.average_cost.value), float(self._evaluator.tariff.arrival_rate)
        size = max(cost, self.demand_cost) / orders
        self.reach(height)
        value = self.function_value(
            lambda solution: solution.value(rate, height),
            lambda solution: solution.seamless(rate, height, self.digits),
            size,
            least=_LEAST_VALUE * (cost / orders or size or 1),
        )
        return from_ball(value, self.digits)

    def pieces(self, pointwise: bool) -> tuple[list[Fraction], list[Any], list[Any]]:
        """The ``edges``, ``series`` and ``points`` of ``Pieces``, as lists of fractions."""
        self.deepen(DEEPEST_HALVING if pointwise else bits_for(self.digits))
        solution, rates = self.best(), range(len(self.plan.speeds))
        mesh = GradedMesh(self._evaluator.law, self._outline, self._efforts()[0])
        panels = [panel for span in mesh.panels.values() for panel in span]
        edges = [Fraction(0), *(panel.upper for panel in panels)]

        def series(rate: int, lower: Fraction, width: Fraction, degree: int) -> list[Fraction]:
            values = [[solution.value(rate, lower + width * node).mid()] for node in nodes(degree + 1)]
            return list(map(midpoint, (from_nodes(degree + 1) * arb_mat(values)).entries()))

        with working_precision(solution.bits + bits_for(self.digits)):
            points = [[midpoint(solution.value(rate, edge)) for edge in edges] for rate in rates]
            return edges, [[series(rate, *panel) for panel in panels] for rate in rates], points

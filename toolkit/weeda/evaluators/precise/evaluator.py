"""The ``Evaluator`` and ``StrategyValues`` of ``protocol``, at any precision. Stocks are heights above the floor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from flint import arb

from ...model.layout import Layout
from ...model.problem import Problem
from ...model.tariff import Quantity, Tariff
from ..protocol import Pieces
from .answers import Answer, ProvedAnswer
from .balls import ball_matrix, bits_for, midpoint, working_precision
from .bands import BandSolution, Plan, with_levels, without_empty_top
from .laws import PreciseLaw
from .mesh import DEEPEST_HALVING, GradedMesh, breaks
from .numbers import PreciseNumber, bound_from_ball, from_ball
from .optimality import SAMPLED_HALVINGS, sampled_gap
from .polynomials import from_nodes, nodes
from .refinement import Refinement, S
from .tracks import TAIL_POWERS, Effort, Outline, Scheme

#: v passes through 0, where no number of digits is relative. Below this share of r/λ the accuracy is absolute.
LEAST_VALUE = 0.01


class PreciseEvaluator(ABC):
    """For one law and one tariff. It keeps what its marches can share."""

    name: ClassVar[str]

    def __init__(self, problem: Problem, tariff: Tariff) -> None:
        self.tariff, self.law = tariff, PreciseLaw(problem.order_size)
        self.arrival_rate: Fraction = tariff.arrival_rate * self.law.share
        self.switching = np.array(
            [[fee.exact for fee in row] for row in problem.switching_cost], dtype=object
        )
        #: Called with a line of text before each march.
        self.progress: Callable[[str], object] | None = None

    @abstractmethod
    def scheme(self, outline: Outline, effort: Effort) -> Scheme: ...

    @abstractmethod
    def _refinement(self, march: Callable[[Effort], S], outline: Outline, digits: int) -> Refinement[S]: ...

    def march(self, outline: Outline, solve: Callable[[Scheme], S], effort: Effort) -> S:
        scheme = self.scheme(outline, effort)
        if self.progress is not None:
            self.progress(f"{self.name} method at {effort.digits} digits")
        with working_precision(scheme.bits):
            return solve(scheme)

    def refinement(self, outline: Outline, solve: Callable[[Scheme], S], digits: int) -> Refinement[S]:
        return self._refinement(partial(self.march, outline, solve), outline, digits)

    def plan(self, layout: Layout) -> Plan:
        return Plan(self.tariff, self.law, self.switching, layout)

    def values(self, layout: Layout, accuracy: int) -> SettledValues:
        """r and v of a strategy with one ergodic set, to ``accuracy`` significant digits."""
        return SettledValues(self, layout, accuracy)

    @cached_property
    def demand_cost(self) -> float:
        """The cost per unit time of missing every order and holding one: the size of the terms that make up r."""
        mean, orders = self.law.mean, self.arrival_rate
        return sum(
            max(prices) * (orders * mean ** TAIL_POWERS[quantity] if quantity in TAIL_POWERS else mean)
            for _, quantity, prices, _ in self.tariff.terms
            if quantity is not Quantity.TIME
        )


class SettledValues:
    """r and v of one table.

    ``plan`` and ``refinement`` leave out most of a store that the plant never fills. That changes neither r nor
    any difference of two values, so the whole store is marched only when v itself is asked for.
    """

    def __init__(self, evaluator: PreciseEvaluator, layout: Layout, digits: int) -> None:
        self.evaluator, self.layout, self.digits = (
            evaluator,
            with_levels(layout, evaluator.tariff.kinks),
            digits,
        )
        self.plan = self._plan(self.layout)
        self.refinement = self._refinement(self.plan)

    def _plan(self, layout: Layout) -> Plan:
        return self.evaluator.plan(
            without_empty_top(layout, self.evaluator.tariff.rates, self.evaluator.law.mean)
        )

    def _refinement(self, plan: Plan) -> Refinement[BandSolution]:
        return self.evaluator.refinement(plan.outline, partial(BandSolution, plan), self.digits)

    @cached_property
    def whole(self) -> Refinement[BandSolution]:
        is_whole = self.plan.layout.levels == self.layout.levels
        return self.refinement if is_whole else self._refinement(self.evaluator.plan(self.layout))

    @cached_property
    def _cost(self) -> Answer:
        evaluator, least = self.evaluator, 0.0
        if not evaluator.demand_cost:
            # With free stock and free shortages r can be exactly 0, which has no digits to get right.
            others = [price for term in evaluator.tariff.terms for price in term.prices]
            others += [evaluator.tariff.arrival_rate * max(row) for row in evaluator.switching]
            least = LEAST_VALUE * min((cost for cost in others if cost), default=1)
        return self.refinement.settled(BandSolution.average_cost, evaluator.demand_cost, least)

    @property
    def cost(self) -> PreciseNumber:
        return from_ball(arb(0), self.digits) if self._cost.may_be_zero else self._cost.value

    @property
    def error(self) -> PreciseNumber:
        return bound_from_ball(arb(self._cost.error) * 2) if self._cost.may_be_zero else self._cost.error

    @property
    def value_size(self) -> float:
        """The size of the terms that make up v."""
        size = max(float(self.cost), self.evaluator.demand_cost) or 1
        return size / float(self.evaluator.tariff.arrival_rate)

    def at(self, rate: int, height: Fraction) -> PreciseNumber:
        per_order = float(self.cost) / float(self.evaluator.tariff.arrival_rate)
        self.whole.reach(height)
        return self.whole.function_value(
            lambda solution: solution.value(rate, height),
            lambda solution: solution.seamless(rate, height, self.digits),
            self.value_size,
            least=LEAST_VALUE * (per_order or self.value_size),
        )

    @cached_property
    def jump_offsets(self) -> list[Fraction]:
        """v or v′ may jump at any level plus one of these, which are in order."""
        return sorted(
            breaks(self.evaluator.law, [Fraction(0)], self.plan.layout.levels[-1] - self.layout.levels[0], 0)
        )

    def nearby(
        self, layout: Layout, digits: int, quantities: Iterable[Callable[[BandSolution], arb]]
    ) -> list[Fraction]:
        """From one march of a similar table, with as much effort beyond ``digits`` as this has needed."""
        plan, effort = self._plan(layout), self.refinement.effort
        similar = self.evaluator.refinement(plan.outline, partial(BandSolution, plan), digits)
        similar.aim_at(effort._replace(digits=effort.digits - self.digits + digits))
        return [similar.quickly(quantity, self.value_size) for quantity in quantities]

    def optimality_gap(self) -> PreciseNumber:
        """An estimate of r − r*, from samples, with the error of r."""
        if isinstance(self._cost, ProvedAnswer):
            # Balls may be wide far from where the cost is settled, and that is no fault of the strategy.
            found = self.refinement.settled(sampled_gap, least=float(self.cost) or 1)
            return bound_from_ball(arb(found.value) + arb(found.error) + arb(self.error))
        self.refinement.resolve_corners(SAMPLED_HALVINGS)
        with working_precision(self.refinement.best().bits):
            return bound_from_ball(sampled_gap(self.refinement.best()) + arb(self.error))

    def pieces(self, pointwise: bool = False) -> Pieces:
        """v as plain data, in lists of fractions, for a checker to judge.

        Where F is not smooth at 0, v is right only on average within 10^−digits of a mean order above a threshold,
        unless ``pointwise``.
        """
        self.whole.resolve_corners(DEEPEST_HALVING if pointwise else bits_for(self.digits))
        effort, rates = self.whole.efforts()[0], range(len(self.plan.speeds))
        mesh = GradedMesh(self.evaluator.law, self.whole.outline, effort)
        panels = [panel for span in mesh.panels.values() for panel in span]
        edges: Any = [Fraction(0), *(panel.upper for panel in panels)]

        def value(rate: int, height: Fraction) -> Fraction:
            return self.whole.quickly(lambda solution: solution.value(rate, height), self.value_size)

        def legendre(rate: int, lower: Fraction, width: Fraction, degree: int) -> list[Fraction]:
            values = [[value(rate, lower + width * node)] for node in nodes(degree + 1)]
            # Going by way of the powers of ξ cancels up to twice the digits.
            with working_precision(3 * bits_for(effort.digits) + 64):
                return list(map(midpoint, (from_nodes(degree + 1) * ball_matrix(values)).entries()))

        points: Any = [[value(rate, edge) for edge in edges] for rate in rates]
        series: Any = [[legendre(rate, *panel) for panel in panels] for rate in rates]
        return Pieces(self.evaluator.tariff.floor, edges, series, points)

"""The relative values v and the average cost r of a strategy, by one march and one small linear system.

The unknowns are r, the value at the lower end of each band of a positive rate, and the value at stock 0 of
each rate that runs after a shortage. The equations say that v is continuous where such a band ends above,
that the values at stock 0 are what they were taken to be, and that v(rate 0, M) = 0.
"""

from __future__ import annotations

from bisect import bisect_left
from fractions import Fraction
from itertools import pairwise

import numpy as np
from flint import arb

from ...model.layout import Layout
from .balls import ball, stacked, unit_row
from .refinement import Method, Progress, Refinement
from .tracks import Equation, Form, Outline, Scheme, Step, Stretch


class Plan:
    """A strategy's table with exact charges, and the outline of its march."""

    def __init__(self, method: Method, layout: Layout) -> None:
        self.method, self.layout, problem = method, layout, method.problem
        self.speeds = [rate.exact for rate in problem.rates]
        costs = np.array([[cost.exact for cost in row] for row in problem.switching_cost], dtype=object)
        self.charges = layout.charges(costs)
        self.restarts = sorted(set(layout.final[:, : layout.zero].ravel().tolist()))
        #: The cell of each level from 0 up.
        self.cells = {level: 2 * k + 1 for k, level in enumerate(layout.levels) if level >= 0}
        stretches = [
            Stretch(lower, upper, tuple(self.speeds[rate] for rate in self.running(self.cells[lower] + 1)))
            for lower, upper in pairwise(self.cells)
        ]
        corners = [level for k, level in enumerate(layout.levels) if not level or self._is_corner(2 * k + 1)]
        starts = sum(self.starts(rate, cell) for cell in self.cells.values() for rate in range(len(costs)))
        self.outline = Outline(stretches, corners, method.arrival_rate, 2 + len(self.restarts) + starts)

    def running(self, cell: int) -> list[int]:
        return np.flatnonzero(self.layout.running[:, cell]).tolist()

    def passes(self, rate: int, cell: int) -> bool:
        """Whether a rate runs right through a level."""
        return bool(self.layout.running[rate, cell - 1 : cell + 2].sum() == 3)

    def starts(self, rate: int, cell: int) -> bool:
        """Whether a positive rate's value just above a level is a new unknown."""
        return bool(rate and self.layout.running[rate, cell + 1 : cell + 2].any()) and not self.passes(
            rate, cell
        )

    def _is_corner(self, cell: int) -> bool:
        final, charges = self.layout.final[:, cell - 1 : cell + 2], self.charges[:, cell - 1 : cell + 2]
        changes = ((final != final[:, :1]) | (charges != charges[:, :1])).any(axis=1)
        return bool((changes & self.layout.running[:, cell:].any(axis=1)).any())

    def cell(self, stock: Fraction, side: int = 0) -> int:
        index = bisect_left(self.layout.levels, stock)
        return 2 * index + 1 + side if self.layout.levels[index] == stock else 2 * index

    def refinement(self, digits: int, progress: Progress = None) -> Refinement[Values]:
        return Refinement(self.method, self.outline, lambda scheme: Values(self, scheme), digits, progress)


class Values:
    """The solution by one scheme. Make it and use it at the scheme's precision."""

    def __init__(self, plan: Plan, scheme: Scheme) -> None:
        self.plan, self.bits = plan, scheme.bits
        units = (unit_row(k, plan.outline.unknowns) for k in range(plan.outline.unknowns))
        self._one, self._average_cost = next(units), next(units)
        self._after_purchase = {rate: next(units) for rate in plan.restarts}
        self.tracks = [scheme.track(self._equation(rate)) for rate in range(len(plan.speeds))]
        conditions = []
        for stretch in plan.outline.stretches:
            cell = plan.cells[stretch.lower]
            fresh = {rate: next(units) for rate in plan.running(cell + 1) if plan.starts(rate, cell)}
            conditions += self._cross(stretch.lower, fresh)
            self._advance(stretch, cell + 1)
        top = plan.layout.levels[-1]
        conditions += self._cross(top, None)
        conditions += [
            self.tracks[rate].value(Fraction(0)) - form for rate, form in self._after_purchase.items()
        ]
        system = stacked(self._one, *conditions, self.tracks[0].value(top))
        self._unknowns = system.solve(self._one.transpose(), nonstop=True)

    def _charge(self, rate: int, cell: int) -> Form:
        return self._one * ball(self.plan.charges[rate, cell])

    def _after_shortage(self, rate: int, cell: int) -> Form:
        return self._charge(rate, cell) + self._after_purchase[self.plan.layout.final[rate, cell]]

    def _equation(self, rate: int) -> Equation:
        plan, problem = self.plan, self.plan.method.problem
        layout = plan.layout
        steps = [Step(Fraction(0), False, self._after_shortage(rate, layout.zero - 1))]
        for cell in range(layout.zero - 1):
            outcomes = {(layout.final[rate, k], plan.charges[rate, k]) for k in (cell, cell + 1)}
            if len(outcomes) == 2:
                height = self._after_shortage(rate, cell) - self._after_shortage(rate, cell + 1)
                steps.append(Step(layout.levels[cell // 2], cell % 2 == 1, height))
        return Equation(
            plan.speeds[rate],
            plan.method.arrival_rate,
            constant=self._one * ball(problem.production_cost[rate].exact) - self._average_cost,
            slope=self._one * ball(problem.holding_cost.exact),
            steps=steps,
            purchase=self._one * ball(problem.purchase_cost.exact),
        )

    def _cross(self, level: Fraction, fresh: dict[int, Form] | None) -> list[Form]:
        """Mark every rate's value at a level and just above it; return the conditions of the bands that end."""
        plan, tracks, cell = self.plan, self.tracks, self.plan.cells[level]

        def mark(side: int, running: dict[int, Form]) -> None:
            for rate, track in enumerate(tracks):
                leader = plan.layout.final[rate, cell + side]
                track.marks[level, side] = running[leader] + self._charge(rate, cell + side)

        def start(rate: int) -> Form:
            return tracks[rate].value(level, -1) if rate else tracks[0].idle_value(level, 1)

        if fresh is not None:
            mark(1, {rate: fresh[rate] if rate in fresh else start(rate) for rate in plan.running(cell + 1)})
        # A positive rate leaves a level at once, so its value there is the one just above.
        here = {
            i: tracks[i].value(level, 1) if i else tracks[0].idle_value(level, 0) for i in plan.running(cell)
        }
        mark(0, here)
        ending = [rate for rate in plan.running(cell - 1) if rate and not plan.passes(rate, cell)]
        return [tracks[rate].value(level, -1) - tracks[rate].value(level) for rate in ending]

    def _advance(self, stretch: Stretch, cell: int) -> None:
        for rate in self.plan.running(cell):
            self.tracks[rate].run(stretch)
        for rate, leader in enumerate(self.plan.layout.final[:, cell]):
            if rate != leader:
                self.tracks[rate].follow(stretch, self.tracks[leader], self._charge(rate, cell))

    def number(self, form: Form) -> arb:
        return (form * self._unknowns)[0, 0]

    def average_cost(self) -> arb:
        return self.number(self._average_cost)

    def value(self, rate: int, stock: Fraction, side: int = 0) -> arb:
        """v; below 0, just after the shortage and without the purchase."""
        if (stock, side) < (0, 0):
            return self.number(self._after_shortage(rate, self.plan.cell(stock, side)))
        return self.number(self.tracks[rate].value(stock, side))

    def derivative(self, rate: int, stock: Fraction, side: int) -> arb:
        """v′ to one side, which is that of the rate that runs after all switches."""
        return self.number(
            self.tracks[self.plan.layout.final[rate, self.plan.cell(stock, side)]].derivative(stock, side)
        )

"""The cutting step, (4.2)–(4.10), to any number of digits.

Double precision says roughly where each rate postpones z₁. As in ``policy.stopping``, postponing is a strategy of
a plant with three copies of each rate. Newton's method moves each boundary to the root of its condition there.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np
from flint import arb

from ...evaluators.choice import precise_evaluator
from ...evaluators.precise.balls import bits_for, magnitude
from ...evaluators.precise.bands import BandSolution, cell_of, with_levels
from ...evaluators.precise.evaluator import SettledValues
from ...evaluators.precise.numbers import rounded
from ...evaluators.precise.optimality import Condition
from ...model.layout import Layout
from ...model.problem import Problem, tariff_of
from .thresholds import STEP_GUARD_DIGITS, Row, cannot_step, jumps_near, tabulated

#: Each step doubles the digits, so seven reach a thousand. Many more mean that there is no root.
_MOST_STEPS = 16
#: In the plant's own units. With a larger residual, a boundary that lies on a jump is held there by it.
_NEAR_A_ROOT = 1e-7
#: In mean orders. Doubles err by less, even where a condition is flat.
_FARTHEST = 1e-3
#: With fewer digits than doubles have, a jump would not be told from a root.
_LEAST_DIGITS = 12


@dataclass(eq=False)
class _Boundary:
    """An end of a band in which ``rate`` runs on."""

    rate: int
    height: Fraction
    #: −1 for a lower end and 1 for an upper.
    outward: int
    closed: bool
    #: The nearest height inward at which z₁ itself lets the rate run. A cut adds no intervention, so it ends there.
    limit: Fraction | None

    def move_to(self, height: Fraction) -> None:
        self.height = height if self.limit is None else (max if self.outward > 0 else min)(height, self.limit)

    def residual(self, solution: BandSolution, shift: Fraction = Fraction(0)) -> arb:
        plan = solution.plan
        cell = cell_of(plan.layout, self.height + shift * self.outward)
        return Condition(cell // 2, self.rate, plan.ends(self.rate, cell)).residual(solution)


def cut_precisely(problem: Problem, z: Layout, z1: Layout, rough: Layout, digits: int) -> Layout:
    """z₁ without the interventions that it pays to postpone, which is ``rough`` in doubles."""
    cut = _Cut(problem, z, z1, rough, max(digits, _LEAST_DIGITS) + STEP_GUARD_DIGITS)
    free = cut.free_boundaries()
    for _ in range(_MOST_STEPS):
        if cut.step(free):
            break
    else:
        raise cannot_step("the boundaries of the cut do not converge")
    for each in free:
        each.move_to(rounded(cut.floor + each.height, digits) - cut.floor)
    result = cut.table()
    if result.looping_cells().any():
        raise cannot_step("a free switch and its reverse overlap")
    return result


class _Cut:
    def __init__(self, problem: Problem, z: Layout, z1: Layout, rough: Layout, digits: int) -> None:
        self._z, self._z1, self._rough, self._digits = z, z1, rough, digits
        self._evaluator = precise_evaluator(problem, tariff_of(problem))
        self.floor, self._rates = self._evaluator.tariff.floor, np.arange(len(z.action))[:, None]
        self._boundaries = [
            self._boundary(rate, cell, outward)
            for first, last, rate in rough.bands
            for cell, outward in ((first, -1), (last, 1))
            if rough.zero < cell < rough.action.shape[1] - 1
        ]

    def _boundary(self, rate: int, cell: int, outward: int) -> _Boundary:
        """From the last cell of a band of the rough table."""
        height, z1 = self._rough.levels[(cell - (outward < 0)) // 2], self._z1
        ends = [
            z1.levels[(first - 1) // 2 if outward < 0 else last // 2]
            for first, last, other in z1.bands
            if other == rate
        ]
        limit = min(ends, key=lambda end: abs(end - height), default=None)
        # Only a limit that doubles cannot tell from the boundary can come into play.
        is_close = limit is not None and abs(limit - height) < _NEAR_A_ROOT * self._evaluator.law.mean
        boundary = _Boundary(rate, height, outward, cell % 2 == 1, limit if is_close else None)
        boundary.move_to(height)
        return boundary

    def table(self, shifted: list[_Boundary] | None = None, shift: Fraction = Fraction(0)) -> Layout:
        """z₁ with the null decision within the boundaries, (4.6). Those ``shifted`` lie further out."""
        rough = self._rough
        rows: list[Row] = [[((Fraction(0), 0), int(runs))] for runs in rough.running[:, rough.zero]]
        for each in self._boundaries:
            height = each.height + shift * each.outward * (each in (shifted or ()))
            rows[each.rate].append(((height, int(each.closed == (each.outward > 0))), int(each.outward < 0)))
        levels, runs = tabulated(rows, [*self._z.levels, *self._z1.levels])
        # After a shortage rate 0 must restart.
        runs[0, : 2 * levels.index(Fraction(0)) + 1] = 0
        return Layout(levels, np.where(runs, self._rates, with_levels(self._z1, levels).action))

    def _tripled(self, table: Layout) -> Layout:
        """A rate postpones where the table lets it run, then makes the switches of z₁, and then follows z."""
        rates, count = self._rates, len(self._rates)
        z, z1 = (with_levels(each, list(table.levels)).action for each in (self._z, self._z1))
        postponing = np.where(table.action == rates, rates, rates + count)
        deciding = np.where(z1 == rates, rates + 2 * count, z1 + count)
        return Layout(table.levels, np.vstack([postponing, deciding, z + 2 * count]))

    def _solved(self) -> SettledValues:
        return self._evaluator.values(self._tripled(self.table()), self._digits)

    def free_boundaries(self) -> list[_Boundary]:
        """Put those that a jump of v or v′ holds exactly on it, and return the others."""
        solved, free = self._solved(), []
        levels = [*self._z.levels, *self._z1.levels, *self._evaluator.tariff.kinks]
        jumps = [jumps_near(solved, each.height, levels) for each in self._boundaries]
        for each, near in zip(self._boundaries, jumps, strict=True):
            each.move_to(min(near, default=each.height, key=lambda jump: abs(jump - each.height)))
        solved = self._solved()
        for each, near in zip(self._boundaries, jumps, strict=True):
            is_end = each.height in (0, self._evaluator.tariff.top)
            if not is_end and not (near and abs(_residual(solved, each)) > _NEAR_A_ROOT * solved.value_size):
                free.append(each)
            elif len(near) > 1 and not is_end:
                raise cannot_step(f"several jumps lie at the stock {float(self.floor + each.height):.10g}")
            elif each.rate and each.outward > 0 and not is_end:
                # The rate may stop on the jump or just above it.
                each.closed |= _fall_above(solved, each) > Fraction(solved.value_size) * Fraction(
                    100, 10**self._digits
                )
        return free

    def step(self, free: list[_Boundary]) -> bool:
        """One of Newton's, with a diagonal matrix as in ``newton``. It says whether the boundaries stay."""
        if not free:
            return True
        solved, length = self._solved(), Fraction(self._evaluator.law.mean)
        residuals = [_residual(solved, each) for each in free]
        # A slope needs as many digits as the boundary has right, and no more than are missing.
        right = magnitude(solved.value_size) - max(map(magnitude, residuals))
        digits = round(max(min(right, self._digits - right), _LEAST_DIGITS / 2))
        shift = length / 2 ** bits_for(digits)
        shifted = self._tripled(self.table(free, shift))
        after = solved.nearby(shifted, 2 * digits + 2, (partial(each.residual, shift=shift) for each in free))
        stays = True
        for each, old, new in zip(free, residuals, after, strict=True):
            before, slope = each.height, (new - old) / (shift * each.outward)
            # A condition that holds whatever the boundary is a tie.
            if magnitude(max(abs(old), abs(new))) > magnitude(solved.value_size) - 2 * digits and slope:
                each.move_to(rounded(self.floor + before - old / slope, self._digits) - self.floor)
            if abs(each.height - before) > _FARTHEST * length:
                raise cannot_step(
                    f"the condition at the stock {float(self.floor + before):.10g} has no root nearby"
                )
            scale = abs(self.floor + before) or length
            stays &= abs(each.height - before) <= scale / 10 ** (self._digits - STEP_GUARD_DIGITS // 2)
        return stays


def _fall_above(solved: SettledValues, boundary: _Boundary) -> Fraction:
    def fall(solution: BandSolution) -> arb:
        return solution.value(boundary.rate, boundary.height) - solution.value(
            boundary.rate, boundary.height, 1
        )

    return solved.refinement.settled(fall, solved.value_size, solved.value_size).value.exact


def _residual(solved: SettledValues, boundary: _Boundary) -> Fraction:
    size = solved.value_size
    return solved.refinement.settled(boundary.residual, size, size).value.exact

"""More effort, until the digits asked for stand.

A solution is made when a question first needs it, and is made again with more effort whenever a question finds
it short. An answer has two errors. Rounding is bounded by its ball. The error of a mesh is only estimated: by the
difference from a second solution, of lower degree. So what leaves this file is an estimate, and never a ball.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar

from flint import arb

from ...errors import AccuracyError
from .balls import bits_for, magnitude, working_precision
from .mesh import cuts_of, resolved_from
from .numbers import differencing_bits
from .tracks import Effort, Outline, Scheme

if TYPE_CHECKING:
    from .methods import PreciseEvaluator

Progress = Callable[[str], object] | None

#: The first effort is so many digits more than asked for, and at least the second figure. With less, a second
#: round would be the rule; each digit more costs a tenth of the time.
_SPARE_DIGITS, _LEAST_EFFORT = 2, 8
#: Between the two solutions. If fewer, both might err alike; if more, the finer is dearer than it need be.
_FINER_BY = 4
#: Two or three rounds settle any value that can be settled. The rest are for a value that is nearly 0.
_MOST_ROUNDS = 8
#: Quadrature gives up on a value that it cannot tell from 0 with twice the digits and so many more.
_DEEPEST = 50
#: A mesh that must reach closer to a corner gets this many times the halvings, so that it is seldom replaced.
_DEEPER_BY = 4
#: Someone who differentiates within this share of a mean order from a corner may step across it.
_ASTRIDE = Fraction(1, 99_991)


class PreciseEstimate(NamedTuple):
    """A value and an estimate of its absolute error, on the high side. Both are points, of radius 0."""

    value: arb
    error: arb
    #: log₁₀ of the part of the error that is due to the mesh, or −∞.
    mesh_error: float = -math.inf

    @property
    def least_size(self) -> float:
        """log₁₀ of the least absolute value within the error: −∞ if the value may be 0."""
        with working_precision(64):
            size = abs(self.value) - self.error
        return magnitude(size) if size > 0 else -math.inf


class Solved(Protocol):
    bits: int


S = TypeVar("S", bound=Solved)


class Refinement(Generic[S]):
    """The solutions that ``solve`` makes of one outline. A *quantity* is a number read from a solution.

    Its ``size`` is that of the terms that it is made of, if they may be much larger than itself. Its error may
    be 10^−(digits + 1) of itself, or of ``least`` if that is more.
    """

    def __init__(
        self,
        evaluator: PreciseEvaluator,
        outline: Outline,
        solve: Callable[[Scheme], S],
        digits: int,
        progress: Progress = None,
    ) -> None:
        self._evaluator, self._outline, self._solve = evaluator, outline, solve
        self.digits, self.progress = digits, progress
        self.effort = Effort(max(_LEAST_EFFORT, digits + _SPARE_DIGITS))
        self._solutions: dict[Effort, S] = {}

    def _efforts(self) -> list[Effort]:
        finer = self.effort._replace(digits=self.effort.digits + _FINER_BY)
        return [finer, self.effort] if self._evaluator.discretises else [self.effort]

    def _solution(self, effort: Effort) -> S:
        if effort not in self._solutions:
            self._solutions = {key: old for key, old in self._solutions.items() if key in self._efforts()}
            self._solutions[effort] = self._solved(self._outline, self._solve, effort)
        return self._solutions[effort]

    def _solved(self, outline: Outline, solve: Callable[[Scheme], S], effort: Effort) -> S:
        scheme = self._evaluator.scheme(outline, effort)
        if self.progress is not None:
            self.progress(f"{self._evaluator.name} method at {effort.digits} digits")
        with working_precision(scheme.bits):
            return solve(scheme)

    def best(self) -> S:
        """The finer solution, with no check on its error."""
        return self._solution(self._efforts()[0])

    def nearby(self, outline: Outline, solve: Callable[[Scheme], S], digits: int) -> S:
        """One unchecked solution of a similar problem, with as much effort beyond ``digits`` as this has needed."""
        effort = self.effort._replace(digits=self.effort.digits - self.digits + digits)
        return self._solved(outline, solve, effort)

    def estimate(self, quantity: Callable[[S], arb], size: float = 0) -> PreciseEstimate:
        """From the solutions as they are."""
        balls = []
        for solution in map(self._solution, self._efforts()):
            # With bits to spare, reading off a small difference of two values loses nothing.
            with working_precision(bits := solution.bits + bits_for(self.digits)):
                balls.append(quantity(solution))
        fine, coarse = balls[0], balls[-1]
        if len(balls) == 1 or (fine.is_zero() and coarse.is_zero()):
            return PreciseEstimate(fine.mid(), fine.rad())
        with working_precision(bits):
            difference, ten, aim = 2 * abs(fine - coarse), arb(10), self.effort.digits
            # The two might agree by chance, or both leave out the same negligible tail of F.
            unseen = abs(fine) * ten ** -(aim + 1) + arb(size) * ten ** -(aim + _FINER_BY)
            return PreciseEstimate(fine.mid(), (difference + unseen).abs_upper(), magnitude(difference))

    def settled(self, quantity: Callable[[S], arb], size: float = 0, least: float = 0) -> PreciseEstimate:
        """With as much effort as it takes."""
        for _ in range(_MOST_ROUNDS):
            found = self.estimate(quantity, size)
            excess = magnitude(found.error) - self._allowed(found, least)
            if found.error.is_zero() or excess <= 0:
                return found
            may_be_zero = found.least_size == -math.inf and found.mesh_error > -math.inf
            if may_be_zero and self.effort.digits > 2 * self.digits + _DEEPEST:
                break
            self.effort = self._more_effort(found, excess, size, least)
        most = max(magnitude(found.value), magnitude(found.error))
        raise AccuracyError(
            f"digits: working to {self.effort.digits} digits did not settle {self.digits} digits of a value of "
            f"at most 1e{most + 0.5:+.0f}; ask for fewer digits, or leave out digits"
        )

    def _allowed(self, found: PreciseEstimate, least: float) -> float:
        return max(found.least_size, magnitude(arb(least))) - self.digits - 1

    def _more_effort(self, found: PreciseEstimate, excess: float, size: float, least: float) -> Effort:
        """The next effort, after an error that was ``excess`` digits too large."""
        effort = self.effort
        expected = max(found.least_size, magnitude(arb(max(size, least)))) - effort.digits + _FINER_BY
        if found.mesh_error > max(expected, self._allowed(found, least)):
            # The mesh does far worse than it was laid out for, so v has detail that it did not foresee.
            return effort._replace(digits=effort.digits + _FINER_BY, splits=2 * effort.splits)
        if math.isfinite(excess):
            # Whole steps let the finer solution serve as the next coarser one.
            more = _FINER_BY * math.ceil((excess + 0.5) / _FINER_BY)
        else:
            # Not even the sign is known. Double the digits, or the bits if rounding is all there is.
            more = effort.digits if self._evaluator.discretises else max(effort.digits, self.best().bits // 3)
        return effort._replace(digits=effort.digits + more)

    @cached_property
    def _cuts(self) -> list[Fraction]:
        return cuts_of(self._evaluator.law, self._outline, self.effort.digits)[1]

    def deepen(self, halvings: int) -> None:
        """Have v right that much closer to each corner; see ``mesh``."""
        if self._evaluator.law.is_rough and halvings > self.effort.halvings:
            self.effort = self.effort._replace(halvings=halvings)

    def reach(self, stock: Fraction) -> None:
        """Have v right at a stock, however close above a corner it is."""
        law = self._evaluator.law
        if not law.is_rough or not 0 <= stock < self._cuts[-1]:
            return
        index = bisect_right(self._cuts, stock)
        below, above = self._cuts[index - 1 : index + 1]
        distance, bits = stock - below, differencing_bits(self.digits)
        nearest = distance if above == self._cuts[-1] else min(distance, above - stock)
        if bits and nearest < _ASTRIDE * Fraction(law.mean):
            # All the points of a difference must meet the same mesh, and one of them may be closer still.
            distance = min(distance or 1, Fraction(law.mean) / 2**bits)
        while 0 < distance < resolved_from(law, above - below, self.effort.halvings):
            self.deepen(self.effort.halvings * _DEEPER_BY)

    def follow_caller(self) -> None:
        """Do the arithmetic at the caller's precision from now on. Doubling keeps the re-solves few."""
        bits = differencing_bits(self.digits)
        if bits > self.effort.bits:
            self.effort = self.effort._replace(bits=1 << bits.bit_length())

    def function_value(
        self, quantity: Callable[[S], arb], seamless: Callable[[S], arb], size: float, least: float
    ) -> arb:
        """A value for a user, who may be differentiating. ``seamless`` is the quantity in a form that bears it."""
        if not self._evaluator.discretises:
            self.follow_caller()
        found, bits = self.settled(quantity, size, least), differencing_bits(self.digits)
        if not bits:
            return found.value if found.least_size > -math.inf else arb(0)
        with working_precision(self.best().bits + bits):
            value = seamless(self.best()).mid()
            return value if magnitude(value - found.value) <= self._allowed(found, least) else found.value

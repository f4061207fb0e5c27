"""The evaluator, and its refinement: two marches on meshes of different degree, compared."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache

from flint import arb

from ...model.problem import Problem
from ...model.tariff import Tariff
from ..precise.answers import Answer, EstimatedAnswer
from ..precise.balls import bits_for, magnitude, working_precision
from ..precise.evaluator import PreciseEvaluator
from ..precise.laws import PreciseLaw
from ..precise.mesh import GradedMesh, cuts_of, resolved_from
from ..precise.numbers import bound_from_ball, differencing_bits, from_ball
from ..precise.refinement import Question, Refinement, S
from ..precise.tracks import Effort, Outline
from .integrals import Expansions, PanelIntegrals
from .march import Quadrature

#: Digits between the two meshes. If fewer, both might err alike; if more, the finer is dearer than it need be.
_FINER_BY = 4
#: A value that cannot be told from 0 with twice the digits and so many more is given up: more would take hours.
_DEEPEST = 50
#: A mesh that must reach closer to a corner gets this many times the halvings, so that it is seldom replaced.
_DEEPER_BY = 4
#: Someone who differentiates within this share of a mean order from a corner may step across it.
_ASTRIDE = Fraction(1, 99_991)


class QuadratureEvaluator(PreciseEvaluator):
    name = "quadrature"

    def __init__(self, problem: Problem, tariff: Tariff) -> None:
        super().__init__(problem, tariff)
        expansions = Expansions(self.law)
        self._integrals = lru_cache(4)(lambda digits: PanelIntegrals(expansions, digits))

    def scheme(self, outline: Outline, effort: Effort) -> Quadrature:
        mesh = GradedMesh(self.law, outline, effort)
        return Quadrature(self._integrals(effort.digits), outline, mesh, effort.bits)

    def _refinement(self, march: Callable[[Effort], S], outline: Outline, digits: int) -> Refinement[S]:
        return MeshRefinement(march, outline, digits, self.law)


class MeshRefinement(Refinement[S]):
    def __init__(self, march: Callable[[Effort], S], outline: Outline, digits: int, law: PreciseLaw) -> None:
        super().__init__(march, outline, digits)
        self._law = law

    def efforts(self) -> list[Effort]:
        return [self.effort._replace(digits=self.effort.digits + _FINER_BY), self.effort]

    def answer(self, quantity: Callable[[S], arb], size: float = 0) -> EstimatedAnswer:
        """The finer value, with the error of the coarser and a margin."""
        fine, coarse = (self._read(quantity, self._solution(effort)) for effort in self.efforts())
        with working_precision(bits_for(self.effort.digits) + 64):
            error = apart = 2 * abs(fine - coarse)
            if not (fine.is_zero() and coarse.is_zero()):
                # The two might agree by chance, or both leave out the same negligible tail of F.
                unit = arb(10) ** -self.effort.digits
                error = apart + abs(fine) * unit / 10 + arb(size) * unit / 10**_FINER_BY
        return EstimatedAnswer(from_ball(fine, self.digits), bound_from_ball(error), magnitude(apart))

    def _more_effort(self, answer: Answer, question: Question) -> Effort | None:
        assert isinstance(answer, EstimatedAnswer)
        effort, allowed = self.effort, question.allowed(answer)
        if (
            answer.may_be_zero
            and answer.disagreement > -math.inf
            and effort.digits > 2 * self.digits + _DEEPEST
        ):
            return None
        scale = max(answer.least_size, magnitude(max(question.size, question.least)))
        if answer.disagreement > max(scale - effort.digits + _FINER_BY, allowed):
            # The mesh does far worse than it was laid out for, so v has detail that it did not foresee.
            return effort._replace(digits=effort.digits + _FINER_BY, splits=2 * effort.splits)
        missing = magnitude(answer.error) - allowed
        if not math.isfinite(missing):
            # Not even the sign is known.
            return effort._replace(digits=2 * effort.digits)
        # Whole steps let the finer solution serve as the next coarser one.
        return effort._replace(digits=effort.digits + _FINER_BY * math.ceil((missing + 0.5) / _FINER_BY))

    def resolve_corners(self, halvings: int) -> None:
        if self._law.is_rough and halvings > self.effort.halvings:
            self.effort = self.effort._replace(halvings=halvings)

    @cached_property
    def _cuts(self) -> list[Fraction]:
        return cuts_of(self._law, self.outline, self.effort.digits)[1]

    def reach(self, stock: Fraction) -> None:
        law = self._law
        if not law.is_rough or not 0 <= stock < self._cuts[-1]:
            return
        index = bisect_right(self._cuts, stock)
        below, above = self._cuts[index - 1 : index + 1]
        distance, bits = stock - below, differencing_bits(self.digits)
        nearest = distance if above == self._cuts[-1] else min(distance, above - stock)
        if bits and nearest < _ASTRIDE * Fraction(law.mean):
            # All the points of a difference must meet the same mesh, and one of them may be closer still.
            distance = min(distance or Fraction(1), Fraction(law.mean) / 2**bits)
        while 0 < distance < resolved_from(law, above - below, self.effort.halvings):
            self.resolve_corners(self.effort.halvings * _DEEPER_BY)

"""The evaluator, and its refinement: one march in balls, repeated with more bits while a ball is too wide."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

from flint import arb

from ...model.problem import Problem
from ...model.tariff import Tariff
from ...order_sizes.base import PhaseForm
from ..precise.answers import Answer, ProvedAnswer
from ..precise.balls import magnitude
from ..precise.evaluator import PreciseEvaluator
from ..precise.numbers import PreciseNumber, bound_from_ball, from_ball
from ..precise.refinement import Question, Refinement, S
from ..precise.tracks import Effort, Outline
from .march import Exponentials


class MatrixEvaluator(PreciseEvaluator):
    name = "matrix"

    def __init__(self, problem: Problem, tariff: Tariff, form: PhaseForm) -> None:
        super().__init__(problem, tariff)
        self._form = form

    def scheme(self, outline: Outline, effort: Effort) -> Exponentials:
        return Exponentials(self._form, self.law.mean, outline, effort)

    def _refinement(self, march: Callable[[Effort], S], outline: Outline, digits: int) -> Refinement[S]:
        return BallRefinement(march, outline, digits)


class BallRefinement(Refinement[S]):
    def efforts(self) -> list[Effort]:
        return [self.effort]

    def answer(self, quantity: Callable[[S], arb], size: float = 0) -> ProvedAnswer:
        enclosure = self._read(quantity, self.best())
        return ProvedAnswer(from_ball(enclosure, self.digits), bound_from_ball(enclosure.rad()))

    def _more_effort(self, answer: Answer, question: Question) -> Effort:
        missing = magnitude(answer.error) - question.allowed(answer)
        # A ball shrinks digit for digit. If it holds 0 or is infinite, it does not tell how many are missing.
        more = math.ceil(missing) + 2 if math.isfinite(missing) else self.best().bits // 3
        return self.effort._replace(digits=self.effort.digits + more)

    def quickly(self, quantity: Callable[[S], arb], size: float) -> Fraction:
        # The check is free. It is needed too: inside a long band, balls may be far wider than that of r.
        return self.settled(quantity, size, size).value.exact

    def function_value(
        self, quantity: Callable[[S], arb], seamless: Callable[[S], arb], size: float, least: float
    ) -> PreciseNumber:
        # Each stock has an exponential of its own, whose rounding would show in a difference.
        self.follow_caller()
        return super().function_value(quantity, seamless, size, least)

"""The two evaluators for ``digits``, and the choice between them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from fractions import Fraction
from functools import lru_cache
from typing import ClassVar

import numpy as np

from ...errors import InputError
from ...limits import MAX_DIGITS, MAX_PHASES
from ...model.layout import Layout
from ...model.numbers import count, show
from ...model.problem import Problem
from ...model.tariff import Tariff
from ...order_sizes.base import PhaseForm
from ...order_sizes.mixtures import phase_form_of
from .exponentials import Exponentials
from .integrals import Expansions, PanelIntegrals
from .laws import PreciseLaw
from .mesh import GradedMesh
from .quadrature import Quadrature
from .refinement import Progress
from .settled import SettledValues
from .tracks import Effort, Outline, Scheme


def checked_digits(digits: int) -> int:
    return count("digits", digits, 1, MAX_DIGITS)


class PreciseEvaluator(ABC):
    """An ``Evaluator`` for one law and one tariff. It keeps what its marches can share."""

    name: ClassVar[str]
    #: Whether it has an error besides rounding, which only a second solution can show.
    discretises: ClassVar[bool]

    def __init__(self, problem: Problem, tariff: Tariff) -> None:
        self.tariff, self.law = tariff, PreciseLaw(problem.order_size)
        self.arrival_rate: Fraction = tariff.arrival_rate * self.law.share
        self.switching = np.array(
            [[fee.exact for fee in row] for row in problem.switching_cost], dtype=object
        )

    @abstractmethod
    def scheme(self, outline: Outline, effort: Effort) -> Scheme: ...

    def values(self, layout: Layout, accuracy: int, progress: Progress = None) -> SettledValues:
        """r and v of a strategy with one ergodic set, to ``accuracy`` significant digits."""
        return SettledValues(self, layout, accuracy, progress)


class MatrixEvaluator(PreciseEvaluator):
    name, discretises = "matrix", False

    def __init__(self, problem: Problem, tariff: Tariff, form: PhaseForm) -> None:
        super().__init__(problem, tariff)
        self._form = form

    def scheme(self, outline: Outline, effort: Effort) -> Scheme:
        return Exponentials(self._form, self.law.mean, outline, effort)


class QuadratureEvaluator(PreciseEvaluator):
    name, discretises = "quadrature", True

    def __init__(self, problem: Problem, tariff: Tariff) -> None:
        super().__init__(problem, tariff)
        expansions = Expansions(self.law)
        self._integrals = lru_cache(4)(lambda digits: PanelIntegrals(expansions, digits))

    def scheme(self, outline: Outline, effort: Effort) -> Scheme:
        mesh = GradedMesh(self.law, outline, effort)
        return Quadrature(self._integrals(effort.digits), outline, mesh, effort.bits)


def precise_evaluator(problem: Problem, tariff: Tariff, method: str | None = None) -> PreciseEvaluator:
    """Matrix exponentials for a law of few enough phases, and else quadrature, unless ``method`` names one."""
    if method not in (None, "matrix", "quadrature"):
        raise InputError(f'method: {show(method)} is not known; use "matrix" or "quadrature"')
    form = None if method == "quadrature" else phase_form_of(problem.order_size)
    if form is not None and (method or len(form[0]) <= MAX_PHASES):
        return MatrixEvaluator(problem, tariff, form)
    if method == "matrix":
        raise InputError(
            f'method: "matrix" needs a phase-type law, which {problem.order_size!r} is not; use "quadrature"'
        )
    return QuadratureEvaluator(problem, tariff)

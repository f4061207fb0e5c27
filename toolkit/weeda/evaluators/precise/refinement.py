"""The choice of method, and more effort until the digits asked for stand.

Matrix exponentials carry their own error bound. Quadrature is done twice, the second time with higher degrees
and deeper grading, and the difference bounds the error of the better one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Generic, Protocol, TypeVar

from flint import arb

from ...errors import AccuracyError, InputError
from ...limits import MAX_DIGITS, MAX_PHASES
from ...model.numbers import count, show
from ...model.problem import Problem
from ...order_sizes.mixtures import phase_form_of
from .balls import magnitude, working_precision
from .collocation import Collocation
from .exponentials import Exponentials
from .kernel import Kernel
from .laws import PreciseLaw
from .mesh import Mesh
from .tracks import Outline, Scheme

Progress = Callable[[str], object] | None

_LEAST_EFFORT = 8
_FINER_BY = 4
_MOST_ROUNDS = 8
# Quadrature gives up on a value that it still cannot tell from 0 with so many more digits.
_DEEPEST = 50


def checked_digits(digits: int) -> int:
    return count("digits", digits, 1, MAX_DIGITS)


class Method:
    """Matrix exponentials or quadrature for one plant. It keeps what marches can share."""

    def __init__(self, problem: Problem, name: str | None) -> None:
        if name not in (None, "matrix", "quadrature"):
            raise InputError(f'method: {show(name)} is not known; use "matrix" or "quadrature"')
        self.problem, self.law = problem, PreciseLaw(problem.order_size)
        self.arrival_rate = problem.arrival_rate.exact * self.law.share
        self._form = None if name == "quadrature" else phase_form_of(problem.order_size)
        if name == "matrix" and self._form is None:
            raise InputError(
                f'method: "matrix" needs a phase-type law, which {problem.order_size!r} is not; use "quadrature"'
            )
        if name is None and self._form is not None and len(self._form[0]) > MAX_PHASES:
            self._form = None
        self.name = "quadrature" if self._form is None else "matrix"
        self._kernel = lru_cache(4)(lambda effort: Kernel(self.law, effort))

    def scheme(self, outline: Outline, effort: int, splits: int = 1) -> Scheme:
        """A scheme that aims at ``effort`` digits."""
        if self._form is not None:
            return Exponentials(self._form, self.law.mean, outline, effort)
        return Collocation(self._kernel(effort), outline, Mesh(self.law, outline, effort, splits))


class Solved(Protocol):
    bits: int


S = TypeVar("S", bound=Solved)


class Refinement(Generic[S]):
    """A solution that is made again, better, whenever a question finds it short of ``digits`` digits."""

    def __init__(
        self,
        method: Method,
        outline: Outline,
        solve: Callable[[Scheme], S],
        digits: int,
        progress: Progress = None,
    ) -> None:
        self._method, self._outline, self._solve, self.progress = method, outline, solve, progress
        self._digits = digits
        self.effort, self.splits = max(_LEAST_EFFORT, digits + 2), 1
        self._solutions: dict[tuple[int, int], S] = {}

    def solutions(self) -> list[S]:
        """The best solution, and for quadrature a coarser one after it."""
        efforts = [self.effort] if self._method.name == "matrix" else [self.effort + _FINER_BY, self.effort]
        keys, kept = [(effort, self.splits) for effort in efforts], self._solutions
        self._solutions = {
            key: kept.get(key) or self._solved(self._outline, self._solve, key[0]) for key in keys
        }
        return list(self._solutions.values())

    def unchecked(self, outline: Outline, solve: Callable[[Scheme], S], digits: int) -> S:
        """One solution of a nearby problem, with as much effort beyond ``digits`` as this one has needed."""
        return self._solved(outline, solve, self.effort - self._digits + digits)

    def _solved(self, outline: Outline, solve: Callable[[Scheme], S], effort: int) -> S:
        scheme = self._method.scheme(outline, effort, self.splits)
        if self.progress is not None:
            self.progress(f"{self._method.name} method at {effort} digits")
        with working_precision(scheme.bits):
            return solve(scheme)

    def estimate(self, quantity: Callable[[S], arb], size: float) -> tuple[arb, float]:
        """A ball around the quantity, and log₁₀ of the part of its radius that is due to the mesh."""
        values = []
        solutions = self.solutions()
        for solution in solutions:
            with working_precision(solution.bits):
                values.append(quantity(solution))
        if len(values) == 1 or all(value.is_zero() for value in values):
            return values[0], -math.inf
        with working_precision(solutions[0].bits):
            fine, coarse = values
            difference, ten = 2 * (fine - coarse), arb(10)
            # The two might agree by chance, or both leave out the same negligible tail of F.
            unseen = abs(fine) * ten ** -(self.effort + 1) + arb(size) * ten ** -(self.effort + _FINER_BY)
            return fine + (abs(difference) + unseen).abs_upper() * arb(0, 1), magnitude(difference)

    def certain(self, quantity: Callable[[S], arb], size: float = 0, least: float = 0) -> arb:
        """A ball around the quantity, with a radius below 10^−(digits + 1) of it or of ``least``.

        ``size`` is the size of the terms that it is made of, if they may be much larger than itself.
        """
        with working_precision(64):
            floor, scale = magnitude(arb(least)), magnitude(arb(size))
        for _ in range(_MOST_ROUNDS):
            value, mesh_error = self.estimate(quantity, size)
            with working_precision(64):
                error, known = magnitude(value.rad()), magnitude(value.abs_lower())
                allowed = max(floor, known if value.is_finite() else -math.inf) - self._digits - 1
                if value.is_finite() and error <= allowed:
                    return value
            if mesh_error > -math.inf and known == -math.inf and self.effort > 2 * self._digits + _DEEPEST:
                break
            if mesh_error > max(scale, known, floor) - self.effort + _FINER_BY and mesh_error > allowed:
                self.splits *= 2
                self.effort += _FINER_BY
            elif math.isfinite(error - allowed):
                self.effort += _FINER_BY * math.ceil((error - allowed + 0.5) / _FINER_BY)
            else:
                self.effort += max(self.effort, self.solutions()[0].bits // 3 * (mesh_error == -math.inf))
        raise AccuracyError(
            f"digits: working to {self.effort} digits did not settle {self._digits} digits of a value of at most "
            f"1e{magnitude(value) + 0.5:+.0f}; ask for fewer digits, or leave out digits"
        )

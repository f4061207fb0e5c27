"""More effort, until the digits asked for stand.

A *solution* is what one march at one effort gives, and a *quantity* is a number read from a solution. Solutions
are made when a question first needs them, and are kept for the next question. The loop is ``Refinement.settled``.
How an error is found, and what would lessen it, is for each evaluator's subclass to say.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from typing import Generic, NamedTuple, Protocol, TypeVar

from flint import arb

from ...errors import AccuracyError
from .answers import Answer
from .balls import bits_for, magnitude, midpoint, working_precision
from .numbers import PreciseNumber, differencing_bits, from_ball
from .tracks import Effort, Outline

#: The first effort is so many digits more than asked for, and at least the second figure. With less, a second
#: round would be the rule; each digit more costs a tenth of the time.
_SPARE_DIGITS, _LEAST_EFFORT = 2, 8
#: Two or three rounds settle any value that can be settled. The rest are for a value that is nearly 0.
_MOST_ROUNDS = 8


class Marched(Protocol):
    """A solution, which must be read at ``bits`` bits or more."""

    bits: int


S = TypeVar("S", bound=Marched)


class Question(NamedTuple):
    """The accuracy that one question asks for."""

    digits: int
    #: The size of the terms that the quantity is made of, if they may be much larger than itself.
    size: float = 0
    #: A quantity may pass through 0, where no digit is relative. Below this size its accuracy is absolute.
    least: float | Fraction = 0

    def allowed(self, answer: Answer) -> float:
        """log₁₀ of the largest error that will do. One digit more makes the rounded value right."""
        return max(answer.least_size, magnitude(self.least)) - self.digits - 1


class Refinement(ABC, Generic[S]):
    """The solutions of one problem, which ``march`` makes at any effort."""

    def __init__(self, march: Callable[[Effort], S], outline: Outline, digits: int) -> None:
        self._march, self.outline, self.digits = march, outline, digits
        self.effort = Effort(max(_LEAST_EFFORT, digits + _SPARE_DIGITS))
        self._solutions: dict[Effort, S] = {}

    @abstractmethod
    def efforts(self) -> list[Effort]:
        """Those of the solutions that an answer needs, the finest first."""

    @abstractmethod
    def answer(self, quantity: Callable[[S], arb], size: float = 0) -> Answer:
        """From the solutions as they are, however large the error."""

    @abstractmethod
    def _more_effort(self, answer: Answer, question: Question) -> Effort | None:
        """The effort to try after an answer that fell short, or None if none is worth trying."""

    def settled(self, quantity: Callable[[S], arb], size: float = 0, least: float | Fraction = 0) -> Answer:
        """The quantity, with as much effort as it takes. ``Question`` explains the arguments."""
        question = Question(self.digits, size, least)
        for _ in range(_MOST_ROUNDS):
            answer = self.answer(quantity, size)
            if magnitude(answer.error) <= question.allowed(answer):
                return answer
            effort = self._more_effort(answer, question)
            if effort is None:
                break
            self.effort = effort
        # Most likely the value is 0 or nearly so, and the message says how small.
        most = max(magnitude(answer.value), magnitude(answer.error))
        raise AccuracyError(
            f"digits: working to {self.effort.digits} digits did not settle {self.digits} digits of a value of "
            f"at most 1e{most + 0.5:+.0f}; ask for fewer digits, or leave out digits"
        )

    def quickly(self, quantity: Callable[[S], arb], size: float) -> Fraction:
        """The quantity to the digits of ``size``, from the finest solution alone: no second march checks it."""
        return midpoint(self._read(quantity, self.best()))

    def _solution(self, effort: Effort) -> S:
        if effort not in self._solutions:
            # Solutions are large, so those of earlier efforts go first.
            self._solutions = {key: old for key, old in self._solutions.items() if key in self.efforts()}
            self._solutions[effort] = self._march(effort)
        return self._solutions[effort]

    def best(self) -> S:
        """The finest solution, with no check on its error."""
        return self._solution(self.efforts()[0])

    def _read(self, quantity: Callable[[S], arb], solution: S) -> arb:
        # With bits to spare, a small difference of two values loses nothing.
        with working_precision(solution.bits + bits_for(self.digits)):
            return quantity(solution)

    def aim_at(self, finest: Effort) -> None:
        """Make that the effort of the finest solution, which may be some digits ahead of ``effort``."""
        ahead = self.efforts()[0].digits - self.effort.digits
        self.effort = finest._replace(digits=finest.digits - ahead)

    def resolve_corners(self, halvings: int) -> None:
        """Have v right from 2^−halvings of a mean order above each corner. Without a mesh it is so already."""

    def reach(self, stock: Fraction) -> None:
        """Have v right at this stock, however close above a corner it is."""

    def follow_caller(self) -> None:
        """Do the arithmetic at the caller's precision from now on. Doubling keeps the new marches few."""
        bits = differencing_bits(self.digits)
        if bits > self.effort.bits:
            self.effort = self.effort._replace(bits=1 << bits.bit_length())

    def function_value(
        self, quantity: Callable[[S], arb], seamless: Callable[[S], arb], size: float, least: float
    ) -> PreciseNumber:
        """A value for a user, who may be inside ``mpmath.diff``.

        That divides the difference of two values by a step far below their error. So it gets ``seamless``: the
        same quantity as one smooth function of the stock, worked out at the caller's precision.
        """
        answer, bits = self.settled(quantity, size, least), differencing_bits(self.digits)
        if not bits:
            # An ordinary call. A value within its error of 0 has no correct digit to show.
            return from_ball(arb(0), self.digits) if answer.may_be_zero else answer.value
        allowed = Question(self.digits, size, least).allowed(answer)
        with working_precision(self.best().bits + bits):
            smooth = seamless(self.best()).mid()
            is_accurate = magnitude(smooth - arb(answer.value)) <= allowed
        # Only ``answer`` has been checked, so it stands if the two disagree.
        return from_ball(smooth, self.digits) if is_accurate else answer.value

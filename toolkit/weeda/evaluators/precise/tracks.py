"""The one equation behind every result, and what a method must do to march it up the stock axis.

While a rate a runs, its function v of the stock satisfies

    a v′(s) + λ (E v(s − Y) − v(s)) + constant + slope · s = 0,

which is (2.16), (2.17), (3.15) and (3.19), and with a = 0 also (2.5), (2.8) and (3.18). Orders only lower
the stock, so v follows from its past. Until the conditions further up are known, each value is a *form*:
a row of coefficients of a few unknowns.

A *side* is −1 for the limit from below, 0 for the value at the level itself, and 1 for the limit from above.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Protocol

from flint import arb_mat

from .balls import ball

Form = arb_mat


class Step(NamedTuple):
    """Adds ``height`` to v below a ``level`` ≤ 0, and at a negative level itself if ``closed``."""

    level: Fraction
    closed: bool
    height: Form


@dataclass(frozen=True)
class Equation:
    """The equation of one rate. Below 0, v is the sum of the steps, the purchase and the impulse."""

    speed: Fraction
    arrival_rate: Fraction
    constant: Form
    slope: Form
    steps: Sequence[Step] = ()
    #: The cost of each unit short.
    purchase: Form | None = None
    #: The level and weight of a Dirac delta, which makes v a density of the landing stock.
    impulse: tuple[Fraction, Form] | None = None

    def forcing(self, stock: Fraction) -> Form:
        return self.constant + self.slope * ball(stock)


class Stretch(NamedTuple):
    """An open interval of stock in which no decision changes, and the rates that run there."""

    lower: Fraction
    upper: Fraction
    speeds: tuple[Fraction, ...]


class Outline(NamedTuple):
    """What a method may know about a march beforehand."""

    stretches: Sequence[Stretch]
    #: The levels at which a function that is still needed may jump or bend.
    corners: Sequence[Fraction]
    arrival_rate: Fraction
    unknowns: int
    has_impulse: bool = False


class Track(ABC):
    """One rate's function v, built stretch by stretch from stock 0 upward."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        #: Values by (level, side) where v may jump. They take precedence over the pieces in between.
        self.marks: dict[tuple[Fraction, int], Form] = {}

    @abstractmethod
    def run(self, stretch: Stretch) -> None:
        """Solve the equation across the next stretch, from the mark just above its lower end."""

    @abstractmethod
    def follow(self, stretch: Stretch, leader: Track, charge: Form) -> None:
        """Across the next stretch, v is the leader's plus a charge: a switch, as in (3.4)."""

    @abstractmethod
    def expectation(self, stock: Fraction, side: int) -> Form:
        """E v(s − Y), at a stock that the track has reached."""

    @abstractmethod
    def _piece(self, stock: Fraction, side: int, derivative: bool) -> Form:
        """v or v′ on the piece to that side of the stock."""

    def leap(self, stock: Fraction) -> Form:
        """The jump of v at a stock from which an atom lands exactly on the impulse."""
        return self.equation.constant * 0

    def value(self, stock: Fraction, side: int = 0) -> Form:
        mark = self.marks.get((stock, side))
        return self._piece(stock, side, False) if mark is None else mark

    def idle_value(self, stock: Fraction, side: int) -> Form:
        """What the equation makes v at rate 0: the next order is all that can happen."""
        equation = self.equation
        return self.expectation(stock, side) + equation.forcing(stock) * ball(1 / equation.arrival_rate)

    def drain(self, stock: Fraction, side: int) -> Form:
        """The equation's left side without a v′."""
        change = self.expectation(stock, side) - self.value(stock, side)
        return change * ball(self.equation.arrival_rate) + self.equation.forcing(stock)

    def derivative(self, stock: Fraction, side: int) -> Form:
        """v′, on a side where the rate runs."""
        if self.equation.speed:
            return self.drain(stock, side) * ball(-1 / self.equation.speed)
        return self._piece(stock, side, True)


class Scheme(Protocol):
    """A method made ready for one outline and one effort. Its tracks work at ``bits`` bits."""

    bits: int

    def track(self, equation: Equation) -> Track: ...

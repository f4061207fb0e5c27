"""The one equation behind every result, and what a method must do to march it up the stock axis.

While a rate a runs, its function v of the stock's height s above the floor satisfies

    a v′(s) + λ (E v(s − Y) − v(s)) + forcing(s) = 0,

which is (2.16), (2.17), (3.15) and (3.19), and with a = 0 also (2.5), (2.8) and (3.18). Orders only lower
the stock, so v follows from its past. Until the conditions further up are known, each value is a *form*:
a row of coefficients of a few unknowns.

A *side* is −1 for the limit from below, 0 for the value at the level itself, and 1 for the limit from above.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol

from flint import arb, arb_mat

from ...model.tariff import Quantity, Term
from .balls import ball

Form = arb_mat

TAIL_POWERS = {Quantity.SHORT_ORDERS: 0, Quantity.SHORT_UNITS: 1, Quantity.SHORT_SQUARES: 2}
DENSITY = -1
_RAMP_SIGNS = {Quantity.STOCK: 1, Quantity.BACKLOG: -1}


class Tail(NamedTuple):
    """Adds weight · E[(Y − d)^power; Y > d] to E v(s − Y), where d = (s − level)⁺.

    That is a charge for a shortage, or a step in v below the floor. The power ``DENSITY`` stands for f(d).
    """

    level: Fraction
    power: int
    weight: Form
    #: Whether an order that lands exactly on a negative level counts too.
    closed: bool = False


class Equation:
    """The equation of one rate, from the tariff's terms, each with its price as a form."""

    def __init__(
        self,
        speed: Fraction,
        arrival_rate: Fraction,
        unknowns: int,
        priced: Iterable[tuple[Term, Form]] = (),
        tails: Iterable[Tail] = (),
    ) -> None:
        self.speed, self.arrival_rate, self.tails = speed, arrival_rate, list(tails)
        self.zero = self._constant = arb_mat(1, unknowns)
        self._ramps: list[tuple[Fraction, int, Form]] = []
        for term, price in priced:
            if term.quantity is Quantity.TIME:
                self._constant = self._constant + price
            elif term.quantity in TAIL_POWERS:
                self.tails.append(Tail(term.level, TAIL_POWERS[term.quantity], price))
            else:
                self._ramps.append((term.level, _RAMP_SIGNS[term.quantity], price))

    def forcing(self, stock: Fraction) -> Form:
        """The part of the cost rate that does not depend on the law."""
        ramps = (price * ball(max(sign * (stock - level), Fraction(0))) for level, sign, price in self._ramps)
        return sum(ramps, self._constant)

    def slope(self, stock: Fraction) -> Form:
        """The forcing's, just above the stock."""
        slopes = (price * sign for level, sign, price in self._ramps if (stock >= level) == (sign > 0))
        return sum(slopes, self.zero)


class Span(NamedTuple):
    """An open interval of stock in which no decision changes and no cost bends, and the rates that run there."""

    lower: Fraction
    upper: Fraction
    speeds: tuple[Fraction, ...]


class Outline(NamedTuple):
    """What a method may know about a march beforehand."""

    spans: Sequence[Span]
    #: The levels at which a function that is still needed may jump or bend.
    corners: Sequence[Fraction]
    arrival_rate: Fraction
    unknowns: int
    #: Whether v is a density, which is one derivative less smooth.
    is_density: bool = False


class Effort(NamedTuple):
    """How hard a method works. Matrix exponentials read only ``digits`` and ``bits``."""

    digits: int
    #: Into how many equal parts each panel is cut.
    splits: int = 1
    #: How closely above a corner v itself must be right, and not just its integrals; see ``mesh``.
    halvings: int = 1
    #: The least precision of the arithmetic, whatever ``digits`` needs.
    bits: int = 0


class Track(ABC):
    """One rate's function v, built span by span from the floor upward."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        #: Values by (level, side) where v may jump. They take precedence over the pieces in between.
        self.marks: dict[tuple[Fraction, int], Form] = {}

    @abstractmethod
    def run(self, span: Span) -> None:
        """Solve the equation across the next span, from the mark just above its lower end."""

    @abstractmethod
    def follow(self, span: Span, leader: Track, charge: Form) -> None:
        """Across the next span, v is the leader's plus a charge: a switch, as in (3.4)."""

    @abstractmethod
    def expectation(self, stock: Fraction, side: int) -> Form:
        """E v(s − Y) with the tails, at a stock that the track has reached."""

    @abstractmethod
    def _piece(self, stock: Fraction, side: int, derivative: bool) -> Form:
        """v or v′ on the piece to that side of the stock."""

    def value(self, stock: Fraction, side: int = 0) -> Form:
        mark = self.marks.get((stock, side))
        return self._piece(stock, side, False) if mark is None else mark

    def seamless(self, stock: Fraction, side: int, unknowns: arb_mat, digits: int) -> arb:
        """v for given unknowns, as a function that bears differencing: see ``seams``."""
        return (self.value(stock, side).mid() * unknowns)[0, 0]

    def leap(self, stock: Fraction) -> Form:
        """The jump of a density v at a stock from which an atom lands exactly on its level."""
        return self.equation.zero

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

"""Phase-type laws, by matrix exponentials.

With initial vector α, generator T and exit rates t = −T1, let w(s) hold E v(s − Y) for each phase in which
the order may start. Then w′ = Tw + tv and E v(s − Y) = αw, so with the forcing φ = constant + slope · s the
state (w, v, φ, φ′) solves a linear ODE with constant coefficients. Nothing is discretised, and the balls
bound all rounding.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from flint import arb_mat

from ...order_sizes.base import PhaseForm
from .balls import ball, ball_matrix, bits_for, stacked, unit_row, working_precision
from .budget import growth_bits, product_seconds, refuse_if_slow
from .tracks import Equation, Form, Outline, Stretch, Track

_GUARD_BITS = 64
_LONGEST_CHAIN = 16


class Exponentials:
    """The matrices of one law at one precision."""

    def __init__(self, form: PhaseForm, mean_size: float, outline: Outline, digits: int) -> None:
        self._initial, self._generator = form
        self._exits = [-sum(row, Fraction(0)) for row in self._generator]
        self._arrival_rate = outline.arrival_rate
        self.bits = bits_for(digits) + growth_bits(outline, mean_size) + _GUARD_BITS
        phases = len(self._initial)
        products = sum(len(stretch.speeds) + 1 for stretch in outline.stretches) * 2 * math.sqrt(self.bits)
        refuse_if_slow(
            (products * (phases + 3) ** 3 + outline.unknowns**3) * product_seconds(self.bits),
            f"matrix exponentials with {phases} phases at {self.bits:,} bits",
            "ask for fewer digits, use fewer phases, or shorten the bands of rates far below mean demand",
        )
        with working_precision(self.bits):
            self.initial = ball_matrix([self._initial])
            self.ones = ball_matrix([[1]] * phases)
            self.exits = ball_matrix([[rate] for rate in self._exits])
            self.remaining = (-ball_matrix(self._generator)).solve(self.ones, nonstop=True)
            self.phases_of_state = stacked(*(unit_row(k, phases + 3) for k in range(phases)))
            self.value_of_state = unit_row(phases, phases + 3)
        self.matrix = lru_cache(None)(self._matrix)
        self.exponential = lru_cache(64)(self._exponential)

    def track(self, equation: Equation) -> Track:
        return _PhaseTrack(equation, self)

    def _matrix(self, speed: Fraction | None) -> arb_mat:
        """The ODE's matrix at a rate; for None, T alone."""
        if speed is None:
            return ball_matrix(self._generator)
        phases = len(self._initial)
        rows: list[list[Fraction | int]] = [
            [*row, rate, 0, 0] for row, rate in zip(self._generator, self._exits, strict=True)
        ]
        value: list[Fraction | int]
        if speed:
            pull = self._arrival_rate / speed
            value = [*(-pull * share for share in self._initial), pull, -1 / speed, 0]
        else:
            # The derivative of v = αw + φ/λ.
            starts = [(share, row) for share, row in zip(self._initial, rows, strict=True) if share]
            value = [sum(share * row[k] for share, row in starts) for k in range(phases + 2)]
            value.append(1 / self._arrival_rate)
        return ball_matrix([*rows, value, [0] * (phases + 2) + [1], [0] * (phases + 3)])

    def _exponential(self, speed: Fraction | None, distance: Fraction) -> arb_mat:
        return (self.matrix(speed) * ball(distance)).exp()


class _Flow:
    """A state carried upward from one stock. Evenly spaced stocks share one exponential."""

    def __init__(self, scheme: Exponentials, speed: Fraction | None, stock: Fraction, state: arb_mat) -> None:
        self._scheme, self._speed = scheme, speed
        self._start = self._last = (stock, state, 0)

    def __call__(self, stock: Fraction) -> arb_mat:
        # Each step widens the balls, so a chain of steps is kept short.
        onward = self._last[0] == stock or (self._last[0] < stock and self._last[2] < _LONGEST_CHAIN)
        origin, state, steps = self._last if onward else self._start
        if stock != origin:
            state = self._scheme.exponential(self._speed, stock - origin) * state
            self._last = (stock, state, steps + 1)
        return state


class _Piece(NamedTuple):
    phases: Callable[[Fraction], arb_mat]
    value: Callable[[Fraction], Form]
    derivative: Callable[[Fraction], Form]


class _PhaseTrack(Track):
    def __init__(self, equation: Equation, scheme: Exponentials) -> None:
        super().__init__(equation)
        self._scheme = scheme
        self._lowers: list[Fraction] = []
        self._pieces: list[_Piece] = []
        phases = arb_mat(scheme.ones.nrows(), equation.constant.ncols())
        for step in equation.steps:
            phases += scheme.exponential(None, -step.level) * scheme.ones * step.height
        if equation.purchase is not None:
            phases += scheme.remaining * equation.purchase
        if equation.impulse is not None:
            level, weight = equation.impulse
            phases += scheme.exponential(None, -level) * scheme.exits * weight
        self._phases_at = {Fraction(0): phases}

    def run(self, stretch: Stretch) -> None:
        scheme, equation, lower = self._scheme, self.equation, stretch.lower
        start = stacked(self._phases_at[lower], self.marks[lower, 1], equation.forcing(lower), equation.slope)
        state = _Flow(scheme, equation.speed, lower, start)
        derivative_of_state = scheme.value_of_state * scheme.matrix(equation.speed)
        self._append(
            stretch,
            _Piece(
                lambda stock: scheme.phases_of_state * state(stock),
                lambda stock: scheme.value_of_state * state(stock),
                lambda stock: derivative_of_state * state(stock),
            ),
        )

    def follow(self, stretch: Stretch, leader: Track, charge: Form) -> None:
        assert isinstance(leader, _PhaseTrack)
        ahead, lower, charges = leader._pieces[-1], stretch.lower, self._scheme.ones * charge
        # Where two rates share a function, the difference between their pasts fades like e^(Ts).
        lag = _Flow(self._scheme, None, lower, self._phases_at[lower] - leader._phases_at[lower] - charges)
        self._append(
            stretch,
            _Piece(
                lambda stock: ahead.phases(stock) + charges + lag(stock),
                lambda stock: ahead.value(stock) + charge,
                ahead.derivative,
            ),
        )

    def _append(self, stretch: Stretch, piece: _Piece) -> None:
        self._lowers.append(stretch.lower)
        self._pieces.append(piece)
        self._phases_at[stretch.upper] = piece.phases(stretch.upper)
        self.marks[stretch.upper, -1] = piece.value(stretch.upper)

    def _find(self, stock: Fraction, side: int) -> _Piece:
        return self._pieces[(bisect_left if side < 0 else bisect_right)(self._lowers, stock) - 1]

    def expectation(self, stock: Fraction, side: int) -> Form:
        phases = self._phases_at.get(stock)
        return self._scheme.initial * (self._find(stock, side).phases(stock) if phases is None else phases)

    def _piece(self, stock: Fraction, side: int, derivative: bool) -> Form:
        piece = self._find(stock, side)
        return piece.derivative(stock) if derivative else piece.value(stock)

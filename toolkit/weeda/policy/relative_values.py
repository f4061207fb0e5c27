"""The relative values of a strategy at any state, with v = 0 at rate 0 and a full store."""

from __future__ import annotations

import numpy as np

from ..errors import AccuracyError
from ..evaluators.protocol import Pieces, terms_in_doubles
from ..exact_numbers import Floats
from ..model.problem import Problem
from ..model.strategy import Strategy
from ..model.tariff import Quantity
from ..threads import one_thread
from .plant import Plant


class RelativeValues:
    @one_thread()
    def __init__(self, problem: Problem, strategy: Strategy) -> None:
        plant, layout = Plant.following(problem, strategy)
        self._values, self._tariff = plant.values(layout), plant.tariff_for(layout)
        self._law, self.floor = problem.order_size, plant.tariff.floor
        if self._values.traps:
            raise AccuracyError(
                "relative_value: this strategy can hold the plant at some rate for so long that the values are "
                "out of the reach of double precision; evaluate it with digits"
            )

    def pieces(self) -> Pieces:
        """The polynomials as plain data, for a checker."""
        return self._values.pieces()

    def at(self, rate: int, stock: Floats) -> Floats:
        height = stock - float(self.floor)
        values = self._values.at(rate, height)
        if self._tariff.catch_up is not None:
            # The way back to the floor costs what the tariff charges an order that falls so far below it.
            depth, (cost, clock) = np.maximum(-height, 0), terms_in_doubles(self._tariff, self._law)
            for terms, weight in (cost[len(self._tariff.terms) :], 1), (clock[1:], -self._values.cost):
                for term in terms:
                    power = 2 if term.quantity is Quantity.SHORT_SQUARES else 1
                    values = values + weight * term.prices[rate] * depth**power
        return np.asarray(values)

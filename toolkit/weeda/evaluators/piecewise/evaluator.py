"""The tariff in doubles, and what both evaluators do with it."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ...exact_numbers import Floats
from ...model.layout import Layout
from ...model.tariff import Quantity, Tariff, Term
from ..protocol import Accuracy, terms_in_doubles
from .demand import Demand
from .grid import Grid
from .system import Costs
from .values import NodalValues

_PER_ORDER = (Quantity.SHORT_ORDERS, Quantity.SHORT_UNITS, Quantity.SHORT_SQUARES)
#: The imaginary step that differentiates the prices. Its square must vanish beside 1; it cannot be too small.
_COMPLEX_STEP = 1e-30
#: The least relative error of ∂r/∂λ, which averages a difference of values on a mesh made for r.
_SLOPE_ROUNDING = 1e-11


class PiecewiseEvaluator(ABC):
    split_share = 0.0

    def __init__(self, demand: Demand, tariff: Tariff, switching: Floats) -> None:
        self.demand, self.tariff, self.switching = demand, tariff, switching
        self.speeds = np.array(tariff.rates, dtype=float)
        self._kinks = np.array(tariff.kinks, dtype=float)
        self.cost_terms, self.clock_terms = terms_in_doubles(tariff, demand.law)

    @abstractmethod
    def values(self, layout: Layout, accuracy: Accuracy) -> NodalValues: ...

    def costs(self, grid: Grid) -> Costs:
        charges = grid.layout.charges(self.switching)
        return Costs(
            grid.priced(self.cost_terms)[..., None], charges[..., None], grid.priced(self.clock_terms)
        )

    def above_floor(self, terms: tuple[Term, ...]) -> list[Term]:
        """Other terms than the tariff's, with what they add up to below the floor."""
        return terms_in_doubles(dataclasses.replace(self.tariff, terms=terms), self.demand.law)[0]

    def kinks(self, terms: Sequence[Term] = ()) -> Floats:
        """The heights at which a mesh needs an edge for the tariff, and for other ``terms``."""
        if not terms:
            return self._kinks
        return np.array(
            dataclasses.replace(self.tariff, terms=(*self.tariff.terms, *terms)).kinks, dtype=float
        )

    def by_arrival_rate(self, layout: Layout) -> tuple[float, float]:
        """The average of what one more order changes: v, and each term that counts orders or depends on λ."""
        values, orders = self.values(layout, Accuracy()), float(self.tariff.arrival_rate)
        nudged = dataclasses.replace(self.tariff, arrival_rate=orders * (1 + 1j * _COMPLEX_STEP))  # type: ignore[arg-type]

        def derivative(terms: list[Term]) -> Floats:
            changed = []
            for term in terms:
                prices = np.array(term.prices)
                slopes = prices.imag / _COMPLEX_STEP + prices.real * (term.quantity in _PER_ORDER)
                changed.append(term._replace(prices=tuple(slopes / orders)))
            return values.grid.priced(changed)[..., None]

        cost, clock = map(derivative, terms_in_doubles(nudged, self.demand.law, complex))
        change = values.grid.after_order(values.at_nodes, values.short) - values.at_nodes
        change = change * (values.grid.demand.rate / orders) + cost - values.cost * clock
        slope = float(values.average(change)[0])
        return slope, (values.error + values.error_bound) / orders + _SLOPE_ROUNDING * abs(slope)

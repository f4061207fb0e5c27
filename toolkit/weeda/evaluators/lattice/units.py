"""The lattice of a law of atoms: its unit, and what becomes of sizes that are no multiple of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...model.numbers import Flags, Floats
from ..piecewise.demand import Demand
from .series import Series, renewals

#: So many cells take a few seconds. A unit that needs more is given up if only a few orders ask for it.
_AMPLE_CELLS = 50_000
#: So many take minutes and gigabytes. A unit that needs more is given up in any case.
MOST_CELLS = 1_250_000
#: The share of orders that counts as a few.
_FEW_ORDERS = 0.02
#: Splitting a few sizes is all but exact on so many cells.
_CELLS_FOR_FEW = 20_000
#: Splitting all sizes errs by about the square of the unit over the mean. This many units to the mean leave 1e-7.
_UNITS_PER_ORDER = 1_000
#: With all sizes split, the least and the most of cells times rates. Fewer would save little; more take gigabytes.
_FEWEST_STATES, _MOST_STATES = 45_000, 110_000
#: A size this close to a multiple of the unit, relatively, is one but for rounding.
_ROUNDING = 4e-15


class Lattice:
    """Sizes between two multiples of ``unit`` are split between them, so that the mean stays."""

    def __init__(self, demand: Demand, unit: float) -> None:
        self.unit, self.cells = unit, int(demand.reach / unit) + 2
        # Beyond the store, only the survival and the excess matter, and those are taken from the sizes themselves.
        within = int(np.searchsorted(demand.sizes, (self.cells - 1) * unit))
        steps, shares = demand.sizes[:within] / unit, demand.shares[:within]
        steps = np.where(_whole(steps), np.rint(steps), steps)
        lower, part = np.floor(steps).astype(np.intp), steps % 1
        chances = self._gathered(lower, shares * (1 - part)) + self._gathered(lower + 1, shares * part)
        #: The share of all orders that is split, by the multiple below them; and the same weighted by θ(1 − θ).
        self.split = self._gathered(lower, shares * (part > 0))
        self.spread = self._gathered(lower, shares * part * (1 - part))
        self.exact = not self.split.any()
        if not self.exact:
            places = np.flatnonzero(chances[1:]) + 1
            sizes = np.append(places * unit, demand.sizes[within:])
            demand = demand.with_atoms(sizes, np.append(chances[places], demand.shares[within:]))
            chances = np.append(0, chances[1:]) / (1 - chances[0])
        self.demand, self.orders = demand, Series(chances)

    def _gathered(self, places: np.ndarray, shares: Floats) -> Floats:
        return np.bincount(places, shares, self.cells + 1).astype(float)

    @cached_property
    def landings(self) -> Series:
        """The expected number of times that an idle plant's stock rests so many cells down."""
        return renewals(self.orders.terms, self.cells)


def _whole(steps: Floats) -> Flags:
    return np.asarray(np.abs(steps - np.rint(steps)) <= _ROUNDING * steps)


def _candidates(demand: Demand) -> Iterator[float]:
    """The unit of all sizes, those of the commonest, and those of all that have so many decimal places."""
    sizes, shares = (part[: demand.reachable_atoms] for part in (demand.sizes, demand.shares))
    exact = demand.law.whole_sizes()
    if exact is not None:
        whole = exact[0][np.isin(np.sort(demand.law.atoms[0]), sizes)]
        yield from np.unique(np.gcd.accumulate(whole[np.argsort(-shares, kind="stable")])) / exact[1]
    coarsest = math.floor(math.log10(sizes[-1]))
    for exponent in range(coarsest, math.floor(math.log10(demand.reach / MOST_CELLS)) - 2, -1):
        steps = sizes * 10.0**-exponent
        if _whole(steps).any():
            yield float(f"{np.gcd.reduce(np.rint(steps[_whole(steps)]).astype(np.int64))}e{exponent}")


def best_unit(demand: Demand, rates: int, tolerance: float) -> tuple[float, float]:
    """The unit of the lattice, and the share of the orders that it splits."""
    sizes, shares = (part[: demand.reachable_atoms] for part in (demand.sizes, demand.shares))
    options = sorted((float(shares @ ~_whole(sizes / unit)), -unit) for unit in set(_candidates(demand)))
    split_enough = tolerance * _UNITS_PER_ORDER**2 > _FEW_ORDERS / 10
    for most in _AMPLE_CELLS, _AMPLE_CELLS if split_enough else MOST_CELLS:
        for split, unit in options:
            if split <= _FEW_ORDERS and demand.reach <= -unit * most:
                return -unit / max(1, int(bool(split) * _CELLS_FOR_FEW * -unit / demand.reach)), split
    # Whatever sizes share a unit stay on the lattice.
    states = np.clip(rates * _UNITS_PER_ORDER * demand.reach / demand.mean, _FEWEST_STATES, _MOST_STATES)
    fine = float(demand.reach * rates / states)
    split, unit = next(
        (option for option in options if option[0] < 1 - _FEW_ORDERS and -option[1] >= fine),
        (1.0, -demand.reach),
    )
    return -unit / int(-unit / fine), split

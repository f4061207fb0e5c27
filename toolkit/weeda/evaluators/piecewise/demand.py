"""The stream of orders, as the quadrature needs it: a continuous part and atoms."""

from __future__ import annotations

import copy
import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from ...model.levels import SAME_LEVEL
from ...model.numbers import Floats
from ...order_sizes.base import (
    BuiltInLaw,
    OrderSize,
    atom_arrays,
    atom_excess,
    atom_squared_excess,
    atom_survival,
    table_of,
)
from ...order_sizes.survival_table import SurvivalTable

_MOST_ATOMS = 3000
_FINEST_LATTICE = 30_000


class Demand:
    """The orders of positive size. The others change nothing, so they are thinned out of ``rate`` and the law.

    The stock is at most ``top``. Shortages are told apart by their size down to ``depth``.
    """

    def __init__(self, law: OrderSize, arrival_rate: float, top: float, depth: float = 0) -> None:
        self.law, self.reach = law, float(top + depth)
        self.snap = SAME_LEVEL * top
        self.positive_share = float(law.survival(np.zeros(1))[0])
        self.rate = arrival_rate * self.positive_share
        self.mean = law.mean / self.positive_share
        sizes, shares = atom_arrays(law)
        positive = (sizes > 0) & (shares > 0)
        self.sizes, self.shares = sizes[positive], shares[positive] / self.positive_share
        #: The continuous part of the law before thinning, if it has one.
        self.table: SurvivalTable | None = None
        if self.shares.sum() < 1 - 1e-13:
            tabulate = not (isinstance(law, BuiltInLaw) and law._elementary)
            self.table = table_of(law, self.reach, tabulate)
        #: If atoms were merged: the largest share of a group, and of its share times its width over 4.
        self.lump, self.spread = 0.0, 0.0
        self._unmerged = self
        #: The edges that resolve F near 0, which every mesh asks for.
        self.gradings: dict[tuple[float, bool], Floats] = {}

    @property
    def reachable_atoms(self) -> int:
        return int(np.searchsorted(self.sizes, self.reach + self.snap, side="right"))

    @property
    def echoing(self) -> bool:
        """Whether the law has atoms or kinks, which repeat a singularity of the values higher up."""
        return bool(self.sizes.size or (self.table and self.table.kinks.size))

    def with_atoms(self, sizes: Floats, shares: Floats) -> Demand:
        """Other atoms in place of these. What their shares lack of 1 has become orders of size 0."""
        other, total = copy.copy(self), float(shares.sum())
        other.sizes, other.shares, other.rate, other.mean = (
            sizes,
            shares / total,
            self.rate * total,
            self.mean / total,
        )
        return other

    def survival(self, size: Floats, snap: Floats) -> Floats:
        """P(Y > size), where an atom within ``snap`` of the size counts as equal to it."""
        chance = self.table.exact_survival(size) / self.positive_share if self.table else 0
        return np.asarray(
            chance + atom_survival(self.sizes, self.shares, size + snap) if self.sizes.size else chance
        )

    def squared_excess(self, stock: Floats) -> Floats:
        """E((Y − s)⁺)²."""
        if self.table is None:
            return atom_squared_excess(self.sizes, self.shares, stock)
        return self.law.squared_excess(stock) / self.positive_share

    def excess(self, stock: Floats) -> Floats:
        """E(Y − s)⁺."""
        if self.table is None:
            return atom_excess(self.sizes, self.shares, stock)
        excess = self.law.excess(stock) / self.positive_share
        if self.lump:
            excess += atom_excess(self.sizes, self.shares, stock)
            excess -= atom_excess(self._unmerged.sizes, self._unmerged.shares, stock)
        return excess

    @cached_property
    def unit(self) -> float | None:
        """The step of a lattice that holds every size within reach, if there is one of moderate length."""
        sizes = self.sizes[: self.reachable_atoms]
        if self.table is not None or not sizes.size or sizes[0] * _FINEST_LATTICE < self.reach:
            return None
        parts = 1
        while parts * self.reach < _FINEST_LATTICE * sizes[0] + 1e-9 * self.reach:
            steps = sizes * (parts / sizes[0])
            off = np.flatnonzero(np.abs(steps - np.rint(steps)) > 2e-15 * steps)
            if not off.size:
                return float(sizes[0] / parts)
            ratio = Fraction(sizes[off[0]] / sizes[0]).limit_denominator(_FINEST_LATTICE)
            if parts % ratio.denominator == 0:
                break
            parts = math.lcm(parts, ratio.denominator)
        return None

    @cached_property
    def merged(self) -> Demand:
        """The same demand with few enough atoms to visit each: light neighbours merge at their mean."""
        if self.reachable_atoms <= _MOST_ATOMS:
            return self
        within = np.minimum(self.sizes, self.reach)
        group = np.floor((np.cumsum(self.shares) + within / self.reach) * (_MOST_ATOMS / 2))
        # A heavy atom stays where it is, since the stock may land on a threshold by it.
        heavy = self.shares * _MOST_ATOMS > 2
        new = np.append(True, (np.diff(group) > 0) | heavy[1:] | heavy[:-1])
        new[self.reachable_atoms :] = False
        new[self.reachable_atoms : self.reachable_atoms + 1] = True
        starts = np.flatnonzero(new)
        widths = np.maximum.reduceat(within, starts) - within[starts]
        merged = copy.copy(self)
        merged.shares = np.add.reduceat(self.shares, starts)
        merged.sizes = np.add.reduceat(self.shares * self.sizes, starts) / merged.shares
        merged.lump = float(merged.shares[widths > 0].max(initial=0))
        merged.spread = float((merged.shares * widths).max() / 4)
        merged.unit, merged.merged = None, merged
        return merged

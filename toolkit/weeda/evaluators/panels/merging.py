"""Panels visit each atom from each node. So where a law has a great many, light neighbours merge at their mean."""

from __future__ import annotations

import numpy as np

from ...exact_numbers import Floats
from ...order_sizes.base import atom_excess
from ..piecewise.demand import Demand

#: More take over a second for each kernel. The error falls with the square of this number, where v is smooth.
_MOST_ATOMS = 3000


class MergedDemand(Demand):
    def __init__(self, exact: Demand) -> None:
        vars(self).update(vars(exact))
        within = np.minimum(exact.sizes, exact.reach)
        # A group is neither heavy nor wide.
        group = np.floor((np.cumsum(exact.shares) + within / exact.reach) * (_MOST_ATOMS / 2))
        # A heavy atom stays where it is, since the stock may land on a threshold by it.
        heavy = exact.shares * _MOST_ATOMS > 2
        begins = np.append(True, (np.diff(group) > 0) | heavy[1:] | heavy[:-1])
        # All the sizes beyond reach are one group.
        begins[exact.reachable_atoms :] = False
        begins[exact.reachable_atoms : exact.reachable_atoms + 1] = True
        starts = np.flatnonzero(begins)
        self.shares = np.add.reduceat(exact.shares, starts)
        self.sizes = np.add.reduceat(exact.shares * exact.sizes, starts) / self.shares
        widths = np.maximum.reduceat(within, starts) - within[starts]
        #: Merging moves E v(s − Y) by at most ``lump`` times each jump of v, and ``spread`` times each jump of v′.
        self.lump = float(self.shares[widths > 0].max(initial=0))
        self.spread = float((self.shares * widths).max() / 4)
        self._exact = exact

    def excess(self, stock: Floats) -> Floats:
        """That of the merged sizes, so that what is bought in still balances what is ordered."""
        merged, exact = (atom_excess(each.sizes, each.shares, stock) for each in (self, self._exact))
        return self._exact.excess(stock) + (merged - exact)


def with_few_atoms(demand: Demand) -> Demand:
    return demand if demand.reachable_atoms <= _MOST_ATOMS else MergedDemand(demand)

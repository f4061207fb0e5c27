"""The order in which to solve the bands, so that few of their tops remain unknown.

An order only throws the plant into a band that begins lower, so going by the lower ends always works. The value at
a band's top is an unknown of the border system unless the band that it leads into has been solved before.
"""

from __future__ import annotations

from typing import NamedTuple

#: The chance of climbing a band may underflow if more orders than this are due on the way, and the border system
#: has to know that it can be climbed.
_SURE_CLIMB = 100


class BandOutline(NamedTuple):
    """A band, as far as the order depends on it."""

    bottom: float
    top: float
    #: The expected number of orders while production covers its width.
    orders: float
    #: The band that its top leads into. Rate 0 never gets there.
    onward: int | None


def solving_order(bands: list[BandOutline], smallest_order: float) -> dict[int, bool]:
    """The indices of bands sorted by their lower ends, in the order to solve them, and whether the top is unknown."""
    unknown_top: dict[int, bool] = {}
    for lowest, first in enumerate(bands):
        # From below this level, every order lands under all the bands still to be solved.
        horizon = first.bottom + smallest_order
        chain: list[int] = []
        index: int | None = lowest
        while index is not None and index not in unknown_top and (not chain or bands[index].top < horizon):
            chain.append(index)
            index = bands[index].onward
        for index in reversed(chain):
            _, _, orders, onward = bands[index]
            unknown_top[index] = onward is not None and (onward not in unknown_top or orders > _SURE_CLIMB)
    return unknown_top

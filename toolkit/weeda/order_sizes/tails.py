"""Integrals out to infinity in double precision, where the tail may fall as slowly as a power."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..exact_numbers import Floats
from ..legendre import basis
from .survival_table import GAUSS_POINTS

#: A tail is followed over so many doublings of the size. By then a power has lost its corrections, and y⁻⁴ has
#: not yet underflowed.
OCTAVES = 160
#: Each doubling is cut into so many pieces, so that one Gauss rule serves a piece of any falling tail.
_PIECES = 4
#: Doublings whose shares shrink by less than this are taken to add up to infinity.
_LEAST_DECAY = 1e-9
#: F̄ computed as 1 − F is a multiple of this, and then drops to 0 early.
_ROUNDING = 2.0**-53


def beyond(octaves: Floats) -> float:
    """What follows the last of these integrals over successive doublings, if they go on as a geometric series."""
    if not octaves[-1] > 0:
        return 0.0
    # Many doublings measure the ratio better than one, which matters when it is near 1.
    with np.errstate(divide="ignore"):
        decay = np.log(octaves[-33] / octaves[-1]) / 32
    return float(octaves[-1] / np.expm1(decay)) if decay > _LEAST_DECAY else math.inf


def tail_integral(
    tail: Callable[[Floats], Floats], weight: Callable[[Floats], Floats], start: float
) -> tuple[float, float]:
    """∫ weight · tail from ``start`` on, and how much of it may be lost because the tail has run out of digits."""
    rule, octaves = basis(GAUSS_POINTS), []
    places = ((np.arange(_PIECES)[:, None] + rule.nodes) / _PIECES).ravel()
    weights, doubt = np.tile(rule.weights, _PIECES) / _PIECES, 0.0
    for low in start * 2.0 ** np.arange(OCTAVES):
        sizes = low * (1 + places)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(tail(sizes), posinf=0)
        octaves.append(low * float((values * weight(sizes)) @ weights))
        if (values > 0).any():
            coarse = not (values[values > 0][-4:] / _ROUNDING % 1).any()
            doubt = _ROUNDING * low * float(weight(sizes[-1])) if coarse else 0.0
        if not values[-1] > 0 or octaves[-1] < 1e-20 * sum(octaves):
            return sum(octaves), doubt
    return sum(octaves) + beyond(np.array(octaves)), doubt


def require_digits(moment: float, doubt: float) -> float:
    """The second moment, unless the tail leaves it in doubt."""
    if doubt > 1e-11 * moment or (doubt and moment == math.inf):
        raise InputError(
            "order_size: survival(size) loses its digits far out, as 1 − F does, so the second moment is not known; "
            "compute the tail directly, or give the law a second_moment"
        )
    return moment

"""A piecewise polynomial that bears differencing.

``mpmath.diff`` raises the precision and steps by far less than the error of v. Within one polynomial that does no
harm, but where two meet they differ by that error, and the difference quotient would be noise. So just above a
seam, the jumps in v, v′, v″, … are taken out for as long as they are no more than the error explains. A real
jump or kink stays, and with it both one-sided derivatives.
"""

from __future__ import annotations

from bisect import bisect_right
from fractions import Fraction

from flint import arb, arb_mat, arb_poly

from ..precise.balls import ball
from .convolution import PanelFunction

#: The mended part of a panel: wider than any step, and ending where no one will differentiate.
_MENDED_SHARE = Fraction(1, 9973)
#: The error is taken as so many digits beyond those asked for. The finer solution aims at six.
_NOISE_DIGITS = 2


def _about(function: PanelFunction, index: int, unknowns: arb_mat, origin: Fraction) -> tuple[arb_poly, arb]:
    """A panel's polynomial in powers of s − origin, and its size."""
    lower, width, _ = function.panels[index]
    coefficients = (function.coefficients[index].mid() * unknowns).mid().entries()
    xi = arb_poly([ball(2 * (origin - lower) / width - 1), ball(2 / width)])
    return arb_poly(coefficients)(xi), sum(map(abs, coefficients), arb(0))


def seamless(function: PanelFunction, stock: Fraction, value: arb, unknowns: arb_mat, digits: int) -> arb:
    """v at a stock, where ``value`` is what the stock's own polynomial or mark gives."""
    index = bisect_right(function.ends, stock) - 1
    seam, around = function.ends[index], range(max(index - 1, 0), min(index + 1, len(function.panels)))
    width = min(function.panels[k].width for k in around)
    if stock - seam > _MENDED_SHARE * width:
        return value
    polynomials, sizes = zip(*(_about(function, k, unknowns, seam) for k in around), strict=True)
    noise = sum(sizes, arb(0)) * arb(10) ** -(digits + _NOISE_DIGITS)
    if stock == seam:
        return next((each[0] for each in polynomials if abs(each[0] - value) <= noise), value)
    degree = max(function.panels[k].degree for k in around)
    for k, jump in enumerate((polynomials[-1] - polynomials[0]).coeffs()):
        if not abs(jump) <= noise:
            break
        value -= jump * ball(stock - seam) ** k
        # Markov's inequality: how much the next Taylor coefficient can magnify a polynomial's error.
        noise *= ball(2 * (degree**2 - k**2) / (width * (2 * k + 1) * (k + 1)))
    return value

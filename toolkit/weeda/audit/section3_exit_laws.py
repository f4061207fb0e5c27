"""Section 3, (3.15) to (3.20): where a walk leaves a band."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import sympy as sp

from weeda_derivations import notation as n

from .amounts import Amount
from .claims import Claim, Probe
from .reading import Reading, both_forms
from .trials import SHARES, Band, Trial


def _readings(trial: Trial, rates: list[int], shares: tuple[float, ...]) -> Iterator[Reading]:
    """In a band with b₁ > 0, since the printed limits are right at b₁ = 0."""
    for rate in rates:
        band = Band(rate, trial.span / 8, trial.span * 7 / 8)
        landing = band.lower - trial.span / (8 * math.e)
        for share in shares:
            yield Reading.of(trial, rate).at(
                {n.b1: band.lower, n.b2: band.upper, n.s: band.stock(share), n.u: landing}
            )


def _inside(label: str, idle: bool, trial: Trial) -> Iterator[Probe]:
    return (both_forms(label, reading) for reading in _readings(trial, [0] if idle else trial.rates, SHARES))


def _without_lower_level(trial: Trial) -> Iterator[Probe]:
    return (both_forms("3.16", each.at({n.b1: -math.inf})) for each in _readings(trial, trial.rates, SHARES))


def _at_top(label: str, trial: Trial) -> Iterator[Probe]:
    def residual(reading: Reading, equation: sp.Rel) -> Amount:
        """The library returns the values at b₂ without computing them, so take the limit from below."""
        inside, middle = reading.symbols[n.b2] - 1e-10 * reading.length, reading.symbols[n.s]
        rises, falls = reading.functions[n.P_i], reading.functions[n.g_i]
        limits = {
            n.P_i: lambda upper, stock, lower: rises(upper, min(stock, inside), lower),
            n.g_i: lambda u, stock, *band: falls(u, min(stock, inside), *band).against(
                falls(u, middle, *band).size
            ),
        }
        return reading.meaning(limits)(equation)

    return (both_forms(label, partial(residual, each)) for each in _readings(trial, trial.rates, SHARES[:1]))


_CHANCE, _DENSITY = "weeda.NaturalProcess.exit_probability", "weeda.NaturalProcess.undershoot_density"
_METHOD = "the library's values in a band with b₁ > 0, by quadrature and differences"
_INTEGRATED = f"{_METHOD}; with atoms, G takes the place of g"
_LIMIT = "the limit of the library's values from below b₂"
_LIMITS = (
    "The printed limits are those of the stock s − y, which must stay above b₁. The order size y runs from 0 to "
    "s − b₁. The two agree only if b₁ = 0."
)

CLAIMS = (
    Claim("3.15", "The equation for Pᵢ", _CHANCE, _METHOD, partial(_inside, "3.15", False), note=_LIMITS),
    Claim("3.16", "Pᵢ without a lower level", _CHANCE, "the library's values", _without_lower_level),
    Claim("3.17", "Pᵢ at the top", _CHANCE, _LIMIT, partial(_at_top, "3.17")),
    Claim("3.18", "The equation for g₁", _DENSITY, _INTEGRATED, partial(_inside, "3.18", True), note=_LIMITS),
    Claim(
        "3.19", "The equation for gᵢ", _DENSITY, _INTEGRATED, partial(_inside, "3.19", False), note=_LIMITS
    ),
    Claim("3.20", "gᵢ at the top", _DENSITY, _LIMIT, partial(_at_top, "3.20")),
)

"""The integrals of F against polynomials, which depend only on where panels lie relative to each other.

On a panel, v is a polynomial in ξ, from −1 to 1, and the nodes are Gauss's. A panel near the nodes is
integrated exactly through F's truncated moments, whatever kinks or singularities lie between. A distant
cluster of panels is integrated through the density's Taylor series.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat, arb_poly, ctx

from .balls import ball, bits_for, padded, sharpened, unit_row, working_precision
from .laws import PreciseLaw

_CACHED_ENTRIES = 1_000_000
# A source term this small is 0 for every purpose, and its exponent alone may have thousands of digits.
_UNDERFLOW_BITS = 20_000


@cache
def nodes(degree: int) -> tuple[Fraction, ...]:
    """Gauss's nodes on (0, 1). Rounding them costs no accuracy, as every integral is exact for the rounded ones."""
    roots, _ = np.polynomial.legendre.leggauss(degree)
    return tuple(Fraction(round((1 + root) * 2**47), 2**48) for root in roots.tolist())


def powers(base: arb, count: int) -> list[arb]:
    terms = [arb(1)]
    for _ in range(1, count):
        terms.append(terms[-1] * base)
    return terms


def exponential_series(rate: arb, count: int) -> list[arb]:
    """rateᵏ/k!"""
    terms = [arb(1)]
    for k in range(1, count):
        terms.append(terms[-1] * rate / k)
    return terms


class FarField(NamedTuple):
    """The density's derivatives at a distance, and how many terms the nodes and the cluster each need."""

    derivatives: list[arb]
    target_terms: int
    source_terms: int

    def matrix(self) -> arb_mat:
        """From the cluster's moments to the derivatives of its contribution."""
        rows = (self.derivatives[j : j + self.source_terms] for j in range(self.target_terms))
        return arb_mat(self.target_terms, self.source_terms, [entry for row in rows for entry in row])


class Kernel:
    """The matrices of one law to ``digits`` digits. They are exact numbers, and serve any working precision.

    An ``offset`` is the distance from the lower end of the panel integrated to that of the nodes' panel.
    """

    def __init__(self, law: PreciseLaw, digits: int) -> None:
        self.law, self._digits = law, digits
        # Powers of ξ are an ill-conditioned basis, to the tune of half the digits again.
        self.bits = bits_for(1.5 * digits) + 64
        self.most_terms = bits_for(digits) + 16
        blocks = max(16, _CACHED_ENTRIES // (2 * digits**2))
        self.near = lru_cache(blocks)(self._near)
        self.sampling = lru_cache(blocks)(self._sampling)
        self.inverse = lru_cache(blocks)(self._inverse)
        self.far = lru_cache(_CACHED_ENTRIES // self.most_terms)(self._far)
        self.source = lru_cache(4096)(self._source)
        self.moment_matrix = cache(self._moment_matrix)
        self.vandermonde = lru_cache(blocks)(self._vandermonde)
        self._moments = lru_cache(blocks // 2)(self._moments_at_nodes)

    def _vandermonde(self, degree: int, terms: int) -> arb_mat:
        """From a polynomial's coefficients to its values at its own panel's nodes."""
        with working_precision(self.bits):
            return arb_mat([powers(ball(2 * node - 1), terms) for node in nodes(degree)]).mid()

    def _sampling(
        self, offset: Fraction, width: Fraction, degree: int, source: Fraction, terms: int
    ) -> arb_mat:
        """From a panel's coefficients to its values at those nodes that fall inside it."""
        places = ((offset + width * node) / source for node in nodes(degree))
        with working_precision(self.bits):
            return arb_mat(
                [powers(ball(2 * x - 1), terms) if 0 <= x < 1 else [0] * terms for x in places]
            ).mid()

    def _moments_at_nodes(
        self, offset: Fraction, width: Fraction, degree: int, count: int, bits: int
    ) -> list[list[arb]]:
        def moments(size: Fraction) -> list[arb]:
            return self.law.mixed(lambda part: part.moments(size, count)) if size > 0 else padded([], count)

        with working_precision(bits):
            return [moments(offset + width * node) for node in nodes(degree)]

    def _near(self, offset: Fraction, width: Fraction, degree: int, source: Fraction, terms: int) -> arb_mat:
        """From a panel's coefficients to ∫ v(x) f(s − x) dx over it, at the nodes s."""
        count = max(terms, degree + 1)

        def entries() -> list[arb]:
            to_lower = self._moments(offset, width, degree, count, ctx.prec)
            to_upper = self._moments(offset - source, width, degree, count, ctx.prec)
            scales = exponential_series(ball(-2 / source), terms)
            factorials = [arb.fac_ui(k) for k in range(terms)]
            rows: list[arb] = []
            for node, whole, beyond in zip(nodes(degree), to_lower, to_upper, strict=True):
                # The binomial theorem for ξᵏ = (place − 2Y/source)ᵏ, as a product of two series.
                place = ball(2 * (offset + width * node) / source - 1)
                sizes = arb_poly([(whole[k] - beyond[k]) * scales[k] for k in range(terms)])
                product = padded((sizes * arb_poly(exponential_series(place, terms))).coeffs(), terms)
                rows += map(arb.__mul__, product, factorials)
            return rows

        cancelling = count * max(16, math.ceil(4 * (offset + width) / source)).bit_length()
        tolerance = arb(2) ** (32 - self.bits)
        bits = -(-(self.bits + cancelling) // 64) * 64
        return arb_mat(degree, terms, sharpened(entries, lambda _: tolerance, bits))

    def _inverse(self, width: Fraction, degree: int, lead: Fraction) -> arb_mat:
        """Solves v − lead · v′ − (the panel's own part of E v) = given at the nodes, for v's coefficients.

        The last equation sets v at the lower end. At rate 0, where ``lead`` = a/λ is 0, it drops the top power.
        """
        terms = degree + 1
        with working_precision(self.bits):
            values = self.vandermonde(degree, terms)
            differentiate = arb_mat([[k * (k == j + 1) for k in range(terms)] for j in range(terms)])
            system = values - values * differentiate * ball(2 * lead / width)
            if self.law.parts:
                system -= self.near(Fraction(0), width, degree, width, terms)
            last = powers(arb(-1), terms) if lead else unit_row(degree, terms).entries()
            identity = arb_mat([[int(j == k) for k in range(terms)] for j in range(terms)])
            return arb_mat(terms, terms, system.entries() + last).solve(identity, algorithm="approx").mid()

    def _moment_matrix(self, terms: int) -> arb_mat:
        """From a polynomial's coefficients to ∫ v ξᵏ dξ."""
        with working_precision(self.bits):
            integrals = [arb(2 * (1 - k % 2)) / (k + 1) for k in range(self.most_terms + terms)]
            return arb_mat([integrals[k : k + terms] for k in range(self.most_terms)]).mid()

    def _source(self, function: str, offset: Fraction, width: Fraction, degree: int) -> arb_mat:
        """A column of the densities' "survival", "excess" or "density" at the nodes."""

        def at(size: Fraction) -> list[arb]:
            if function == "density":
                return self.law.mixed(lambda part: part.series(size, size, 1))
            return self.law.mixed(lambda part: [getattr(part, function)(size)])

        tolerance, underflow = arb(2) ** (32 - self.bits), arb(2) ** -_UNDERFLOW_BITS
        values = sharpened(
            lambda: [at(offset + width * node)[0] for node in nodes(degree)],
            lambda value: abs(value.mid()) * tolerance + underflow,
            self.bits,
        )
        return arb_mat(degree, 1, values)

    def _far(self, offset: Fraction, width: Fraction, source: Fraction) -> FarField | None:
        """The expansion for a cluster of width ``source``, or None if it would not converge quickly."""
        least, spread = offset - source, (width + source) / 2
        centre = least + spread
        radius = min(part.radius(centre) for _, part in self.law.parts)
        # A density that is constant between its kinks needs no margin.
        smooth = [part for _, part in self.law.parts if not part.kinks]
        if least < 0 or spread > radius or any(2 * spread > part.radius(centre) for part in smooth):
            return None
        with working_precision(self.bits):
            tolerance = arb(10) ** -(self._digits + 1)
            mass = (
                (self.source("survival", least, Fraction(0), 1)[0, 0])
                - (self.source("survival", centre + spread, Fraction(0), 1)[0, 0])
            )
            if abs(mass) < tolerance:
                return FarField([], 0, 0)
            margin = min((min(part.radius(centre), 3 * part.detail) for part in smooth), default=math.inf)
            gain = math.log10(min(margin / spread, 1e100))
            likely = min(self.most_terms, math.ceil(self._digits / max(gain, 0.1)) + 6)
            negligible = tolerance / ball(source)
            for count in sorted({likely, self.most_terms}):
                series = self._series(centre, spread, count, negligible)
                mean = sum((term / (2 * k + 1) for k, term in enumerate(series[::2])), arb(0))
                # The series alone could miss a narrow peak that lies away from its centre.
                has_mass = abs(mean - mass / ball(2 * spread)) < 10 * negligible
                if has_mass and all(abs(term) < negligible for term in series[-3:]):
                    return _truncated(series, spread, source / (2 * spread), negligible)
        return None

    def _series(self, centre: Fraction, spread: Fraction, count: int, negligible: arb) -> list[arb]:
        def series() -> list[arb]:
            return self.law.mixed(lambda part: part.series(centre, spread, count))

        with working_precision(self.bits, series_terms=count):
            allowed, relative = negligible / 1000, arb(2) ** (64 - self.bits)
            return sharpened(series, lambda term: allowed + abs(term.mid()) * relative, self.bits)


def _truncated(series: list[arb], spread: Fraction, source_share: Fraction, negligible: arb) -> FarField:
    def terms_needed(share: Fraction) -> int:
        """Bound the coefficients in one of the two variables, with the other at its extreme."""
        with working_precision(32):
            bounds = sizes(arb_poly([ball(1 - share), ball(share)])).coeffs()
        return max((k + 1 for k, bound in enumerate(bounds) if not bound < negligible), default=1)

    sizes = arb_poly([term.abs_upper() for term in series])
    # One more term for the nodes keeps v′ as accurate as v on a very narrow panel.
    target_terms, source_terms = terms_needed(1 - source_share) + 1, terms_needed(source_share)
    scales = exponential_series(ball(spread), len(series))
    derivatives = [(term / scale).mid() for term, scale in zip(series, scales, strict=True)]
    return FarField(padded(derivatives, target_terms + source_terms), target_terms, source_terms)

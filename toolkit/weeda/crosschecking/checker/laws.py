"""The order-size laws, written afresh in mpmath."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

from .context import Context, Real


class Density(NamedTuple):
    """A law without atoms."""

    at: Callable[[Real], Real]
    #: E[Yᵏ; Y ≤ d], for k and d.
    below: Callable[[int, Real], Real]
    #: EYᵏ, for k = 1 and 2.
    moment: Callable[[int], Real]
    #: Whether the density may be singular at 0 and at its kinks.
    rough: bool = False
    kinks: Sequence[Real] = ()
    #: The shortest length over which it changes near 0, if that is far below the mean.
    finest: Real = None
    #: E exp(−θY), where there is a formula.
    transform: Callable[[Real], Real] | None = None


def gamma(mp: Context, shape: Real, mean: Real) -> Density:
    scale, power = mean / shape, shape - 1
    factor = 1 / (mp.gamma(shape) * scale**shape)
    return Density(
        lambda y: factor * y**power * mp.exp(-y / scale),
        lambda k, d: scale**k * mp.rf(shape, k) * mp.gammainc(shape + k, 0, d / scale, regularized=True),
        lambda k: scale**k * mp.rf(shape, k),
        rough=not mp.isint(shape),
        transform=lambda theta: (1 + scale * theta) ** -shape,
    )


def exponential(mp: Context, mean: Real) -> Density:
    return gamma(mp, mp.one, mean)._replace(at=lambda y: mp.exp(-y / mean) / mean)


def weibull(mp: Context, shape: Real, mean: Real = None, scale: Real = None) -> Density:
    scale = scale or mean / mp.gamma(1 + 1 / shape)

    def hazard(y: Real) -> Real:
        # Further out nothing is left of the law at any precision in use, and exp is slow.
        return min((y / scale) ** shape, mp.mpf(10**4))

    return Density(
        lambda y: shape / y * (h := hazard(y)) * mp.exp(-h),
        lambda k, d: scale**k * mp.gammainc(1 + k / shape, 0, hazard(d)),
        lambda k: scale**k * mp.gamma(1 + k / shape),
        rough=not mp.isint(shape),
    )


def lognormal(mp: Context, sigma: Real, mean: Real = None, median: Real = None, mu: Real = None) -> Density:
    if mu is None:
        mu = mp.log(median) if median else mp.log(mean) - sigma**2 / 2
    factor, spread = 1 / (sigma * mp.sqrt(2 * mp.pi)), -2 * sigma**2

    def moment(k: int) -> Real:
        return mp.exp(k * mu + (k * sigma) ** 2 / 2)

    return Density(
        lambda y: factor / y * mp.exp((mp.ln(y) - mu) ** 2 / spread),
        lambda k, d: moment(k) * mp.ncdf((mp.ln(d) - mu) / sigma - k * sigma),
        moment,
        rough=True,
    )


def lomax(mp: Context, shape: Real, mean: Real) -> Density:
    scale = mean * (shape - 1)
    return integrated(
        mp,
        lambda y: shape / scale * (1 + y / scale) ** (-shape - 1),
        lambda k: mean if k == 1 else 2 * mean * scale / (shape - 2) if shape > 2 else mp.inf,
        finest=scale / shape,
    )


def uniform(mp: Context, low: Real, high: Real) -> Density:
    def below(k: int, d: Real) -> Real:
        return (min(max(d, low), high) ** (k + 1) - low ** (k + 1)) / ((k + 1) * (high - low))

    height = 1 / (high - low)
    return Density(lambda y: height * (low < y < high), below, lambda k: below(k, high), kinks=(low, high))


def phase_type(mp: Context, initial: list[Real], generator: list[list[Real]]) -> Density:
    """f(y) = α exp(Ty) t. ``expm`` at every node would be slow, so f is a Taylor series on each short step."""
    start, matrix, ones = mp.matrix([initial]), mp.matrix(generator), mp.ones(len(initial), 1)
    exits, step = -matrix * ones, 1 / mp.mnorm(matrix, "inf")
    terms, leap = [exits], mp.expm(matrix * step)
    while mp.factorial(len(terms)) < 10**mp.dps:
        terms.append(matrix * terms[-1] * (step / len(terms)))
    columns = [list(term) for term in reversed(terms)]

    @cache
    def doubled(times: int) -> Any:
        return doubled(times - 1) ** 2 if times else leap

    @cache
    def phases(steps: int) -> Any:
        with mp.workdps(mp.working_digits):
            bit = (steps & -steps).bit_length() - 1
            return phases(steps - 2**bit) * doubled(bit) if steps else start

    @cache
    def series(steps: int) -> list[Real]:
        with mp.workdps(mp.working_digits):
            row = list(phases(steps))
            return [mp.fdot(row, column) for column in columns]

    def at(y: Real) -> Real:
        steps = int(y / step)
        return mp.polyval(series(steps), y / step - steps)

    return integrated(
        mp,
        at,
        lambda k: mp.factorial(k) * (start * (-matrix) ** -k * ones)[0],
        finest=step,
        transform=lambda theta: (start * mp.lu_solve(theta * mp.eye(len(initial)) - matrix, exits))[0],
    )


def written(mp: Context, formulas: Callable[[Context], list[Any]], ranges: list[list[Real]]) -> Density:
    """A user's density: one formula on each range of sizes, scaled to a mass of exactly 1."""
    pieces = list(zip(formulas(mp), ranges, strict=True))

    def beyond(k: int, d: Real) -> Real:
        parts = ((f, max(low, d), high) for f, (low, high) in pieces if high > d)
        return mp.fsum(_weighted(mp, f, k, low, high) for f, low, high in parts)

    def at(y: Real) -> Real:
        return mp.fsum(formula(y) for formula, (low, high) in pieces if low < y < high) / mass

    mass, kinks = beyond(0, mp.zero), [end for ends in ranges for end in ends if mp.isfinite(end)]
    return integrated(mp, at, lambda k: beyond(k, mp.zero) / mass, rough=True, kinks=kinks)


def _weighted(mp: Context, density: Callable[[Real], Real], k: int, low: Real, high: Real) -> Real:
    """∫yᵏ·density, over a range that may be endless."""
    if mp.isfinite(high):
        return mp.mass(lambda y: y**k * density(y) if low < y < high else 0, low, high, True)
    # With y = far/t, the endless part becomes 0 < t < 1.
    far = 2 * low + 1
    turned = mp.mass(lambda t: (far / t) ** k * density(far / t) * far / t**2, 0, 1, True)
    return _weighted(mp, density, k, low, far) + turned


def integrated(
    mp: Context, at: Callable[[Real], Real], moment: Callable[[int], Real], **more: Any
) -> Density:
    """A law whose partial moments have no handy formula. Each is integrated from the nearest one known."""
    known: dict[int, dict[Real, Real]] = {}
    mean, values = moment(1), cache(at)

    def below(k: int, d: Real) -> Real:
        table = known.setdefault(k, {mp.zero: mp.zero})
        start = max(size for size in table if size <= d)
        for end in sorted({d, *(cut for cut in landmarks(mp, law, d) if cut > start)} - {start}):
            rough = law.rough and (not start or start in law.kinks or end in law.kinks)
            part = mp.mass(lambda y: (y / mean) ** k * values(y), start, end, rough)
            table[end], start = table[start] + part * mean**k, end
        return table[d]

    law = Density(at, below, cache(moment), **more)
    return law


def landmarks(mp: Context, law: Density, reach: Real) -> list[Real]:
    """Where to cut an integral from 0 to ``reach``, so that ``quad`` can overlook no feature of the density."""
    mean = law.moment(1)
    cuts, size = list(law.kinks), 4 * min(mean, law.finest or mean)
    while size < reach:
        cuts.append(size)
        size *= 4
    deviation = mp.sqrt(abs(law.moment(2) - mean**2))
    while 0 < deviation < mean / 4:
        cuts += [mean - 2 * deviation, mean + 2 * deviation]
        deviation *= 4
    return [cut for cut in cuts if 0 < cut < reach]


DENSITIES: dict[str, Callable[..., Density]] = {
    law.__name__: law for law in (exponential, gamma, weibull, lognormal, lomax, uniform, phase_type, written)
}


class LawData(NamedTuple):
    """A law as the checker is given it."""

    #: (size, probability), by increasing size.
    atoms: list[tuple[Fraction, Fraction]]
    #: (probability, a key of ``DENSITIES``, its parameters).
    parts: list[tuple[Fraction, str, dict[str, Any]]]


class Law:
    """A mixture of atoms and densities."""

    def __init__(self, mp: Context, data: LawData) -> None:
        def real(value: Any) -> Any:
            if isinstance(value, list):
                return [real(entry) for entry in value]
            return mp.convert(value) if isinstance(value, Fraction) or not callable(value) else value

        self.mp, self.sizes = mp, [size for size, _ in data.atoms]
        self.atoms = [(real(size), real(share)) for size, share in data.atoms]
        self.parts = [
            (real(share), DENSITIES[name](mp, **{key: real(value) for key, value in given.items()}))
            for share, name, given in data.parts
        ]
        self._sums = [list(accumulate((p * y**k for y, p in self.atoms), initial=mp.zero)) for k in range(3)]
        self.mean = self.moment(1)
        self.rough = any(part.rough for _, part in self.parts)
        self.kinks = {kink for _, part in self.parts for kink in part.kinks if kink}
        self.spread_below, self.met = cache(self._spread_below), cache(self._met)

    def density(self, y: Real) -> Real:
        return self.mp.fdot((share, part.at(y)) for share, part in self.parts)

    def landmarks(self, reach: Real) -> set[Real]:
        return {cut for _, part in self.parts for cut in landmarks(self.mp, part, reach)}

    def spread_moment(self, k: int) -> Real:
        """The densities' part of EYᵏ."""
        return self.mp.fsum(share * (part.moment(k) if k else 1) for share, part in self.parts)

    def _spread_below(self, k: int, d: Fraction) -> Real:
        """The densities' part of E[Yᵏ; Y ≤ d]."""
        return self.mp.fsum(share * part.below(k, self.mp.convert(d)) for share, part in self.parts if d > 0)

    def moment(self, k: int) -> Real:
        return self._sums[k][-1] + self.spread_moment(k)

    def below(self, k: int, d: Fraction) -> Real:
        """E[Yᵏ; Y ≤ d]."""
        return self._sums[k][bisect_right(self.sizes, d)] + self.spread_below(k, d)

    def _met(self, k: int, d: Fraction) -> Real:
        """E min(Y, d)ᵏ."""
        return self.below(k, d) + self.mp.convert(d) ** k * (1 - self.below(0, d))

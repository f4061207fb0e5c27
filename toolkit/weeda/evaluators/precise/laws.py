"""An order-size law taken apart into exact atoms and weighted densities.

An order of size 0 changes nothing, so such orders are left out and the arrival rate is thinned to match.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import accumulate

from flint import arb

from ...errors import AccuracyError, InputError
from ...order_sizes.atomic import Discrete
from ...order_sizes.base import OrderSize
from ...order_sizes.continuous import Gamma, Lognormal, Lomax, Uniform, Weibull
from ...order_sizes.mixtures import Mixture
from ...order_sizes.phase_type import PhaseType
from . import densities
from .balls import ball
from .densities import Density

_MOST_ATOMS = 100_000


def _components(law: OrderSize, weight: Fraction) -> Iterator[tuple[Fraction, OrderSize]]:
    if isinstance(law, Mixture):
        for share, part in zip(law.weights, law.laws, strict=True):
            yield from _components(part, weight * share.exact)
    else:
        yield weight, law


def _density(law: OrderSize) -> Density:
    if isinstance(law, Gamma):
        return densities.GammaDensity(law.shape.exact, law.scale.exact)
    if isinstance(law, Weibull):
        return densities.WeibullDensity(law.shape.exact, law.scale, law.parameters)
    if isinstance(law, Lomax):
        return densities.LomaxDensity(law.shape.exact, law.scale.exact)
    if isinstance(law, Lognormal):
        return densities.LognormalDensity(law.sigma.exact, law.median, law.parameters)
    if isinstance(law, Uniform):
        return densities.UniformDensity(law.low.exact, law.high.exact)
    if isinstance(law, PhaseType):
        return densities.PhaseDensity(law.phase_form())
    raise InputError(
        f"digits: the order size {law!r} is known only in double precision, so more digits would mean nothing; "
        "use a built-in law such as weeda.Gamma, or leave out digits"
    )


class PreciseLaw:
    """The law of the orders of positive size, which make up the fraction ``share`` of all orders."""

    def __init__(self, law: OrderSize) -> None:
        atoms: defaultdict[Fraction, Fraction] = defaultdict(Fraction)
        parts = []
        for weight, part in _components(law, Fraction(1)):
            if not isinstance(part, Discrete):
                parts.append((weight, _density(part)))
            elif len(part.atoms[0]) > _MOST_ATOMS:
                raise AccuracyError(
                    f"digits: {len(part.atoms[0]):,} distinct order sizes are too many for high precision; "
                    "round them to a coarser unit, or leave out digits"
                )
            else:
                for size, probability in part.exact_atoms():
                    atoms[size] += weight * probability
        self.share = 1 - atoms.pop(Fraction(0), Fraction(0))
        self.mean = law.mean / float(self.share)
        self.parts = [(weight / self.share, density) for weight, density in parts if weight]
        self.kinks = sorted({kink for _, density in self.parts for kink in density.kinks})
        self.atoms = sorted((size, weight / self.share) for size, weight in atoms.items() if weight)
        self.sizes = [size for size, _ in self.atoms]
        downward = self.atoms[::-1]
        self._mass_from = [*accumulate((weight for _, weight in downward), initial=Fraction(0))][::-1]
        self._mean_from = [*accumulate((y * weight for y, weight in downward), initial=Fraction(0))][::-1]

    def atom_survival(self, size: Fraction, inclusive: bool = False) -> Fraction:
        """The atoms' part of P(Y > y), or of P(Y ≥ y) if ``inclusive``."""
        return self._mass_from[(bisect_left if inclusive else bisect_right)(self.sizes, size)]

    def atom_excess(self, size: Fraction) -> Fraction:
        above = bisect_right(self.sizes, size)
        return self._mean_from[above] - size * self._mass_from[above]

    def mixed(self, function: Callable[[Density], list[arb]]) -> list[arb]:
        """The weighted sum of a list of numbers over the densities."""
        (weight, density), *others = self.parts
        total = function(density)
        if weight != 1:
            factor = ball(weight)
            total = [factor * term for term in total]
        for weight, density in others:
            factor = ball(weight)
            total = [old + factor * term for old, term in zip(total, function(density), strict=True)]
        return total

"""Laws of the order size whose density is a sum of terms y^j e^(−μy)."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import sympy as sp

from .derivation import DerivationError
from .exact_numbers import Number, positive
from .exponential_sums import integrate
from .notation import F, f, mu, y


@dataclass(frozen=True)
class OrderSize:
    """A law, given by its density in y. Make one with ``erlang`` or ``hyperexponential``."""

    name: str
    density: sp.Expr

    def substitute(self, expression: sp.Expr) -> sp.Expr:
        """Put this law in place of the abstract F and f."""
        with_cdf = expression.replace(F, lambda size: integrate(self.density, y, sp.S.Zero, size))
        return with_cdf.replace(f, lambda size: self.density.subs(y, size))


EXPONENTIAL = OrderSize("exponential", mu * sp.exp(-mu * y))


def erlang(shape: int, mean: Number) -> OrderSize:
    """The sum of ``shape`` independent exponentials with one mean.

    >>> erlang(2, mean=5).density
    4*y*exp(-2*y/5)/25
    """
    if isinstance(shape, bool) or not isinstance(shape, Integral) or shape < 1:
        raise DerivationError(f"shape must be a whole number of at least 1, not {shape!r}")
    decay = shape / positive("mean", mean)
    density = decay**shape * y ** (shape - 1) * sp.exp(-decay * y) / sp.factorial(shape - 1)
    return OrderSize(f"Erlang-{shape}", density)


def hyperexponential(weights: Sequence[Number], means: Sequence[Number]) -> OrderSize:
    """A mixture of exponentials.

    >>> hyperexponential([0.8, 0.2], [2.5, 15]).density
    8*exp(-2*y/5)/25 + exp(-y/15)/75
    """
    if len(weights) != len(means):
        raise DerivationError(f"there are {len(weights)} weights for {len(means)} means")
    chances = [positive("a weight", weight) for weight in weights]
    if sum(chances) != 1:
        raise DerivationError(f"the weights add up to {sum(chances)}, not 1; write a third as '1/3'")
    decays = [1 / positive("a mean", mean) for mean in means]
    terms = (chance * decay * sp.exp(-decay * y) for chance, decay in zip(chances, decays, strict=True))
    return OrderSize("hyperexponential", sp.Add(*terms))

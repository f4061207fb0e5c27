"""Laws from outside the library: SciPy's two kinds of distribution, and a user's own object."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import MAX_ATOMS
from ..model.numbers import Floats, show
from .atomic import Discrete
from .base import BuiltInLaw, OrderSize, atom_arrays

_NEGLIGIBLE_TAIL = 1e-18


class _Foreign(OrderSize):
    """A law known only through functions in double precision."""

    def __init__(
        self, source: Any, mean: float, survival: Callable[..., Any], kinks: Any, atoms: Any = ((), ())
    ) -> None:
        self._source, self._survival = source, survival
        self.mean, self.kinks, self.atoms = mean, kinks, atoms

    def survival(self, size: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self._survival(np.asarray(size, dtype=float)), dtype=float)

    def excess(self, stock: Any) -> Floats:
        own = getattr(self._source, "excess", super().excess)
        return np.asarray(own(np.asarray(stock, dtype=float)), dtype=float)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        if hasattr(self._source, "rvs"):
            return np.asarray(self._source.rvs(size=count, random_state=generator), dtype=float)
        if hasattr(self._source, "ccdf"):
            return np.asarray(self._source.sample(count, rng=generator), dtype=float)
        return np.asarray(getattr(self._source, "sample", super().sample)(generator, count), dtype=float)

    def __repr__(self) -> str:
        family = getattr(getattr(self._source, "dist", None), "name", type(self._source).__name__)
        return f"{family} (mean {self.mean:.6g})"


def adapt(given: Any) -> OrderSize:
    """``given`` as an :class:`OrderSize`, checked to be the law of a size with a finite mean."""
    if isinstance(given, BuiltInLaw | _Foreign):
        return given
    if hasattr(given, "survival"):
        kinks, atoms = getattr(given, "kinks", ()), getattr(given, "atoms", ((), ()))
        return _checked(_Foreign(given, _mean(given), given.survival, kinks, atoms))
    if hasattr(given, "support") and (hasattr(given, "sf") or hasattr(given, "ccdf")):
        return _from_scipy(given)
    raise InputError(
        f"order_size: {show(given)} is not a law; give one like weeda.Exponential(mean=5), "
        "a SciPy distribution, or an object with mean and survival(size)"
    )


def _mean(law: Any) -> float:
    try:
        mean = float(law.mean() if callable(law.mean) else law.mean)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"order_size: it has no single mean ({error}); give one law with all its parameters"
        ) from None
    if not 0 < mean < math.inf:
        raise InputError(
            f"order_size: the mean is {'infinite' if mean > 0 else mean}; give a law with a finite, positive mean"
        )
    return mean


def _from_scipy(law: Any) -> OrderSize:
    mean = _mean(law)
    low, high = map(float, law.support())
    if low < 0:
        raise InputError(
            f"order_size: the distribution reaches down to {low:g}; truncate it to sizes of 0 or more"
        )
    survival = law.sf if hasattr(law, "sf") else law.ccdf
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return Discrete(family.xk + (low - family.xk.min()), family.pk)
    # New-style continuous distributions have a pmf too, which is zero everywhere.
    if not hasattr(law, "pmf") or not law.pmf(law.median()) > 0:
        ends = [end for part in getattr(law, "components", [law]) for end in map(float, part.support())]
        return _checked(_Foreign(law, mean, survival, sorted({end for end in ends if 0 < end < math.inf})))
    reach = 16
    while (
        reach < MAX_ATOMS // 8
        and law.pmf(low + np.arange(reach // 2, reach)).sum() + survival(low + reach) > _NEGLIGIBLE_TAIL
    ):
        reach *= 2
    sizes = low + np.arange(min(reach, high - low + 1))
    shares = law.pmf(sizes)
    # A heavy tail becomes one far atom that keeps the mean. Beyond the store, nothing else about it matters.
    tail, tail_mean = float(survival(sizes[-1])), mean - sizes @ shares
    if tail_mean > max(1e-14 * mean, tail * sizes[-1]) and tail > 0:
        sizes, shares = np.append(sizes, tail_mean / tail), np.append(shares, tail)
    return Discrete(sizes[shares > 1e-40], shares[shares > 1e-40])


def _checked(law: OrderSize) -> OrderSize:
    try:
        sizes, shares = atom_arrays(law)
        valid = (
            sizes.shape == shares.shape
            and (sizes >= 0).all()
            and (shares >= 0).all()
            and shares.sum() < 1 + 1e-12
        )
    except (TypeError, ValueError, IndexError):
        valid = False
    if not valid or sizes.size > MAX_ATOMS:
        raise InputError(
            f"order_size.atoms: give (sizes, probabilities), two lists of up to {MAX_ATOMS:,} numbers, 0 or more"
        )
    probe = law.mean * np.append(0, np.geomspace(1e-6, 1e3, 63))
    try:
        tail = law.survival(probe.reshape(8, 8)).reshape(64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"order_size: survival(size) must map a NumPy array to one of the same shape ({error})"
        ) from None
    if not (
        abs(tail[0] + shares[sizes == 0].sum() - 1) < 1e-12
        and (np.diff(tail) < 1e-12).all()
        and tail[-1] > -1e-12
    ):
        raise InputError("order_size: survival(size) is not P(Y > size); make it fall from 1 towards 0")
    return law

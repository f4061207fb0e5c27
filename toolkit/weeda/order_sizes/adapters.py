"""Laws from outside the library: SciPy's two kinds of distribution, and a user's own object."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import InputError
from ..legendre import basis
from ..limits import MAX_ATOMS
from ..model.numbers import Floats, show
from .atomic import Discrete
from .base import BuiltInLaw, OrderSize, atom_arrays, met_from, table_of
from .counted import Counted
from .survival_table import GAUSS_POINTS, SurvivalTable

#: So many means hold all that is not smooth in F.
_BODY = 40


class _Foreign(OrderSize):
    """A law known only through functions in double precision."""

    def __init__(
        self, source: Any, mean: float, survival: Callable[..., Any], kinks: Any, atoms: Any = ((), ())
    ) -> None:
        self._source, self._survival = source, survival
        self.mean, self.kinks, self.atoms = mean, kinks, atoms
        self._table: SurvivalTable | None = None

    def survival(self, size: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self._survival(np.asarray(size, dtype=float)), dtype=float)

    def excess(self, stock: Any) -> Floats:
        stock = np.asarray(stock, dtype=float)
        if getattr(type(self._source), "excess", OrderSize.excess) is not OrderSize.excess:
            return np.asarray(self._source.excess(stock), dtype=float)
        return np.maximum(self.mean - self.met(stock), 0)

    def met(self, stock: Floats) -> Floats:
        """E min(Y, s)."""
        if self._table is None or stock.max(initial=0) > self._table.breaks[-1]:
            self._table = table_of(self, stock.max(initial=self.mean), tabulate=True)
        return met_from(self, self._table, stock)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        if hasattr(self._source, "rvs"):
            return np.asarray(self._source.rvs(size=count, random_state=generator), dtype=float)
        if hasattr(self._source, "ccdf"):
            return np.asarray(self._source.sample(count, rng=generator), dtype=float)
        return np.asarray(getattr(self._source, "sample", super().sample)(generator, count), dtype=float)

    def __repr__(self) -> str:
        return f"{_name(self._source)} (mean {self.mean:.6g})"


def adapt(given: Any) -> OrderSize:
    """``given`` as an :class:`OrderSize`, checked to be the law of a size with a finite mean."""
    if isinstance(given, BuiltInLaw | Counted | _Foreign):
        return given
    if hasattr(given, "survival"):
        kinks, atoms = getattr(given, "kinks", ()), getattr(given, "atoms", ((), ()))
        return _with_true_mean(
            _checked(_Foreign(given, _mean(given), given.survival, kinks, atoms)), trusted=1e-6
        )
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
    if type(law).__name__ == "TruncatedDistribution" and hasattr(law, "_dist"):
        # SciPy would integrate the density anew for each size, slowly and to about eight digits.
        survival = partial(_truncated, law._dist.ccdf, low, high)
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):
        return Discrete(family.xk + (low - family.xk.min()), family.pk)
    if {"rv_discrete", "DiscreteDistribution"} & {kind.__name__ for kind in type(family).__mro__}:
        return Counted(law, mean, _name(law))
    ends = [end for part in getattr(law, "components", [law]) for end in map(float, part.support())]
    if hasattr(family, "_hbins"):
        # A histogram's edges would be found anyway, but slowly.
        ends += np.interp(family._hbins, family._hbins[[0, -1]], [low, high]).tolist()
    kinks = sorted({end for end in ends if 0 < end < math.inf})
    return _with_true_mean(_checked(_Foreign(law, mean, survival, kinks)), trusted=1e-3)


def _truncated(survival: Callable[[Any], Floats], low: float, high: float, size: Floats) -> Floats:
    return (survival(np.clip(size, low, high)) - survival(high)) / (survival(low) - survival(high))


def _name(law: Any) -> str:
    return str(getattr(getattr(law, "dist", None), "name", type(law).__name__))


def _with_true_mean(law: _Foreign, trusted: float) -> _Foreign:
    """The law with ∫F̄ for its mean, if that is known better. A mean further off than ``trusted`` is a mistake.

    Purchases are priced by the mean, and SciPy finds many means to eight digits only.
    """
    start = 2 * max([_BODY * law.mean / 2, *law.kinks, *atom_arrays(law)[0][-1:]])
    rule, edges = basis(GAUSS_POINTS), start * 1.25 ** np.arange(200)
    total, doubt = float(law.met(np.array(start))), math.inf
    for low, high in pairwise(edges):
        tail = law.survival(low + (high - low) * rule.nodes)
        if not np.isfinite(tail).all():
            break
        total += (high - low) * float(tail @ rule.weights)
        if tail[-1] * high < 1e-17 * law.mean:
            # F̄ computed as 1 − F drops to zero early.
            doubt = 1e-14 * law.mean + (1e-15 * high if low > start and tail[-1] <= 0 else 0)
            break
    if total > law.mean * (1 + trusted) or total + doubt < law.mean * (1 - trusted):
        raise InputError(
            f"order_size: its mean is given as {law.mean:.10g}, but survival(size) integrates to "
            f"{'at least ' * math.isinf(doubt)}{total:.10g}; correct one of them"
        )
    if abs(total - law.mean) > doubt:
        law.mean = total
    return law


def _checked(law: _Foreign) -> _Foreign:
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

"""A derived closed form, and the numerical functions made from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import sympy as sp
from mpmath.libmp import dps_to_prec

from . import notation as n
from .derivation import Derivation, DerivationError
from .error_bounds import FLOATS, Enclosure, accurate_value, private_context
from .exact_numbers import exact, positive

_mean = sp.Symbol("mean", positive=True)
_SYMBOLS = {
    "stock": n.s,
    "u": n.u,
    "lower": n.b1,
    "upper": n.b2,
    "max_stock": n.M,
    "rate": n.a,
    "arrival_rate": n.lam,
    "mean": _mean,
    "holding_cost": n.c_s,
    "production_cost": n.c_p,
    "purchase_cost": n.c_r,
    "start_cost": n.c_start,
    "stop_cost": n.c_stop,
}
_NAMES = {symbol: name for name, symbol in _SYMBOLS.items()}
_FLOAT_TOLERANCE = 1e-12


@dataclass(frozen=True, repr=False)
class Formula:
    """An ``expression``, the ``derivation`` that found it, and the ``ordering`` it assumes.

    The numerical functions take keyword arguments, listed in ``arguments``. Those of other formulas are
    ignored, so one dictionary of a plant's data serves them all.
    """

    expression: sp.Expr
    derivation: Derivation
    ordering: tuple[sp.Expr, ...]
    built_in: tuple[tuple[str, sp.Rational], ...] = ()  # arguments whose values the expression has absorbed

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        """The names that need a value."""
        return tuple(name for name, symbol in _SYMBOLS.items() if self._in_the_mean.has(symbol))

    def mpmath(self, digits: int = 30, **fixed: Any) -> Callable[..., Any]:
        """A function of the remaining arguments, good to ``digits`` digits, in a private mpmath context."""
        if isinstance(digits, bool) or not isinstance(digits, Integral) or digits < 1:
            raise DerivationError(f"digits must be a whole number of at least 1, not {digits!r}")
        context = private_context(dps_to_prec(digits)).clone()
        self._check_names(fixed)

        def function(**given: Any) -> Any:
            return context.mpf(self._exactly(self._select(fixed | given), context.prec + 4))

        return function

    def numpy(self, **fixed: Any) -> Callable[..., Any]:
        """A function of the remaining arguments, which broadcast, good to a relative 1e-12.

        Entries for which floats cannot promise that are computed again with more bits.

        >>> from weeda_derivations import exponential_form
        >>> exponential_form("t_1").numpy(arrival_rate=1, mean=5)(stock=[0, 10])
        array([1., 3.])
        """
        self._check_names(fixed)
        return lambda **given: self._in_floats(self._select(fixed | given))

    def __repr__(self) -> str:
        return f"<Formula {self.expression}>"

    def _repr_latex_(self) -> str:
        return f"$${sp.latex(self.expression)}$$"

    @cached_property
    def _in_the_mean(self) -> sp.Expr:
        return self.expression.xreplace({n.mu: 1 / _mean}) if self.expression.has(n.mu) else self.expression

    def _check_names(self, given: Mapping[str, Any]) -> None:
        if unknown := ", ".join(name for name in given if name not in _SYMBOLS):
            raise DerivationError(f"unknown argument {unknown}; the names are {', '.join(_SYMBOLS)}")
        for name, value in self.built_in:
            if name in given and exact(name, given[name]) != value:
                raise DerivationError(f"this formula was derived for {name} = {value}; derive another")

    def _select(self, given: Mapping[str, Any]) -> dict[sp.Symbol, Any]:
        self._check_names(given)
        if missing := [name for name in self.arguments if name not in given]:
            raise DerivationError(f"this formula also needs {', '.join(missing)}")
        relevant = {*self.arguments, *(_NAMES.get(each) for each in self.ordering)}
        return {_SYMBOLS[name]: value for name, value in given.items() if name in relevant}

    def _check_ordering(self, values: Mapping[sp.Symbol, Any]) -> None:
        chain = [each for each in self.ordering if each in values or each == 0]
        for low, high in pairwise(chain):
            if np.any(np.greater(values.get(low, 0), values.get(high, 0))):
                raise DerivationError(f"this formula needs {_NAMES.get(low, low)} <= {_NAMES[high]}")

    def _branch(self, values: Mapping[sp.Symbol, sp.Rational]) -> sp.Expr:
        """The balanced case if ``values`` show that it applies, and otherwise the general one."""
        if not isinstance(self._in_the_mean, sp.Piecewise):
            return self._in_the_mean
        return next(
            case for case, condition in self._in_the_mean.args if condition.xreplace(values) == sp.true
        )

    def _exactly(self, given: Mapping[sp.Symbol, Any], bits: int) -> Any:
        values = {symbol: _rational(symbol, value) for symbol, value in given.items()}
        self._check_ordering(values)
        return accurate_value(self._branch(values), values, bits)

    def _in_floats(self, given: Mapping[sp.Symbol, Any]) -> Any:
        scalars = {symbol: _rational(symbol, value) for symbol, value in given.items() if np.ndim(value) == 0}
        floats = {symbol: _floats(symbol, scalars.get(symbol, value)) for symbol, value in given.items()}
        self._check_ordering(floats)
        try:
            shape = np.broadcast_shapes(*(array.shape for array in floats.values()))
        except ValueError as error:
            raise DerivationError(f"the arguments do not broadcast: {error}") from None
        with np.errstate(all="ignore"):
            known = {symbol: FLOATS.rounded(array) for symbol, array in floats.items()}
            midpoint, radius = Enclosure(known, FLOATS).of(self._branch(scalars))
            result = np.array(np.broadcast_to(midpoint.real, shape))
            trusted = np.isfinite(result) & (radius <= _FLOAT_TOLERANCE * abs(result))
        entries = {symbol: np.broadcast_to(np.asarray(value), shape) for symbol, value in given.items()}
        for index in map(tuple, np.argwhere(~trusted)):
            result[index] = float(
                self._exactly({symbol: each[index] for symbol, each in entries.items()}, 53)
            )
        return result[()]


def _rational(symbol: sp.Symbol, value: Any) -> sp.Rational:
    return (positive if symbol.is_positive else exact)(_NAMES[symbol], value)


def _floats(symbol: sp.Symbol, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind in "iu" or array.dtype == float:
        for extreme in (array.min(), array.max()) if array.size else ():
            _rational(symbol, extreme)  # raises for NaN, an infinity or a wrong sign
        return array.astype(float)
    return np.array([float(_rational(symbol, each)) for each in array.flat]).reshape(array.shape)

"""Reads a SymPy equation as numbers: the library's functions go in, and the audit's calculus does the rest."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

import weeda_derivations as wd
from weeda_derivations import notation as n

from ..model.numbers import Floats
from ..order_sizes.base import atom_arrays
from ..paper.natural_process.densities import density_of
from .amounts import Amount
from .calculus import over_sizes, slope
from .claims import Probe
from .trials import Band, NotApplicable, Trial

_PLAIN: dict[type, Callable[..., Any]] = {
    sp.Pow: np.power,
    sp.exp: np.exp,
    sp.Min: np.minimum,
    sp.LessThan: np.less_equal,
    sp.GreaterThan: np.greater_equal,
    sp.StrictLessThan: np.less,
    sp.StrictGreaterThan: np.greater,
}


@dataclass(frozen=True)
class Reading:
    """The meaning of each symbol and function, at one rate of one problem."""

    trial: Trial
    rate: int
    symbols: Mapping[sp.Symbol, Any]
    functions: Mapping[sp.Function, Callable[..., Amount]]
    #: The range within which a derivative may look ahead.
    length: float
    #: Where an integrand over u may jump.
    levels: Any = ()

    @classmethod
    def of(cls, trial: Trial, rate: int) -> Reading:
        problem = trial.problem
        symbols = {
            n.a: problem.rates[rate],
            n.lam: problem.arrival_rate,
            n.M: problem.max_stock,
            n.c_s: problem.holding_cost,
            n.c_p: problem.production_cost[rate],
            n.c_r: problem.purchase_cost,
            # The stray expectation sign of (2.7) has nothing to act on.
            sp.Symbol("E"): 1,
        }
        return cls(trial, rate, symbols, _functions(trial, rate), trial.length(rate))

    def at(self, symbols: Mapping[sp.Symbol, Any]) -> Reading:
        return replace(self, symbols={**self.symbols, **symbols})

    def meaning(self, functions: Mapping[sp.Function, Callable[..., Amount]]) -> Reading:
        return replace(self, functions={**self.functions, **functions})

    def __call__(self, expression: sp.Basic) -> Amount:
        parts = expression.args
        match expression:
            case sp.Symbol():
                return Amount.of(self.symbols[expression])
            case sp.Eq() | sp.Ne():
                return self(parts[0]) - self(parts[1])
            case sp.Add():
                return reduce(operator.add, map(self, parts))
            case sp.Mul():
                return reduce(operator.mul, map(self, parts))
            case AppliedUndef():
                return self.functions[expression.func](*map(self._number, parts))
            case sp.Piecewise():
                total = Amount.of(np.nan)
                for value, condition in reversed(parts):
                    total = self(value).where(condition == sp.true or self._number(condition), total)
                return total
            case sp.Integral():
                return self._integral(expression.function, *expression.limits[0])
            case sp.Derivative():
                variable, inner = expression.variables[0], expression.expr
                return slope(lambda at: self.at({variable: at})(inner), self.symbols[variable], self.length)
            case sp.Subs():
                return self.at(dict(zip(parts[1], map(self._number, parts[2]), strict=True)))(parts[0])
        return Amount.of(self._number(expression))

    def _number(self, expression: sp.Basic) -> Any:
        """An expression in the data alone, which has no error and may be infinite."""
        if expression.is_Symbol:
            return self.symbols[expression]
        if expression.is_number:
            return float(expression)
        parts = map(self._number, expression.args)
        if expression.is_Add or expression.is_Mul:
            return reduce(operator.add if expression.is_Add else operator.mul, parts)
        return _PLAIN[type(expression)](*parts)

    def _integral(self, integrand: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr) -> Amount:
        """f(y) dy is read as dF(y), and g(u) du as dG(u), so that atoms count."""

        def of(factor: sp.Expr) -> Callable[[Floats], Amount]:
            return lambda points: self.at({variable: points})(factor)

        if integrand.has(n.f(variable)):
            weighed = of(integrand.subs(n.f(variable), 1))
            return over_sizes(weighed, self.trial.law, self._number(low), self._number(high))
        (density,) = integrand.atoms(n.g_i)
        for fixed in integrand.atoms(sp.Subs):
            opened = sp.Integral(integrand.xreplace({fixed: fixed.expr}), (variable, low, high))
            return self.at(dict(zip(fixed.variables, map(self._number, fixed.point), strict=True)))(opened)
        for derivative in integrand.atoms(sp.Derivative):
            # The limits do not depend on the level, so its derivative may move outside.
            whole = sp.Integral(integrand.xreplace({derivative: density}), (variable, low, high))
            return self(sp.Derivative(whole, *derivative.variables))
        stock, lower, upper = map(self._number, density.args[1:])
        if (self._number(low), self._number(high)) != (-np.inf, lower):
            raise NotApplicable("an integral against g must run from −∞ to b₁")
        weighed = of(integrand.subs(density, 1))
        return self.trial.undershoot_mean(Band(self.rate, lower, upper), stock, weighed, self.levels)


def _functions(trial: Trial, rate: int) -> dict[sp.Function, Callable[..., Amount]]:
    law = trial.law
    density = None if atom_arrays(law)[0].size else density_of(law)
    # Without a density, (3.18) and (3.19) are integrated over u: g becomes G, and f becomes 1 − F.
    undershoot = "undershoot_density" if density else "undershoot_distribution"

    def in_band(function: str, stock: Any, lower: float, upper: float, *landing: float) -> Amount:
        """A walk from below the band is over before it starts, and adds nothing."""
        return trial.call(function, rate, *landing, np.clip(stock, lower, upper), lower, upper) * (
            stock >= lower
        )

    def fall(u: float, stock: Any, lower: float, upper: float = np.inf) -> Amount:
        return in_band(undershoot, stock, lower, upper, u)

    return {
        n.F: lambda size: Amount.of(1 - law.survival(np.asarray(size))),
        n.f: lambda size: Amount.of((density or law.survival)(np.asarray(size))),
        **{symbol: partial(trial.call, "time", rate) for symbol in (n.t_1, n.t_i, n.T_1, n.T_i)},
        **{symbol: partial(trial.call, "cost", rate) for symbol in (n.k_1, n.k_i, n.K_1)},
        n.P_i: lambda upper, stock, lower: in_band("exit_probability", stock, lower, upper),
        n.g_1: fall,
        n.g_i: fall,
    }


def both_forms(label: str, residual: Callable[[sp.Rel], Amount]) -> Probe:
    """A probe of the derived equation, and of the very object that holds the printed one."""
    return Probe(partial(residual, wd.derive(label).result), partial(residual, wd.PRINTED[label]))

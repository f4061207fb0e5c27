"""Rewriting of expressions that are linear in integrals against an abstract law F.

Three rules suffice: linearity, ∫ f(y) dy = F(high) − F(low) with F(0) = 0 and F(∞) = 1, and a
shift or reflection of the variable that makes it the argument of f.
"""

from collections import defaultdict

import sympy as sp

from .derivation import DerivationError
from .notation import F, f, s, u, y


def _cdf(size: sp.Expr) -> sp.Expr:
    return {sp.S.Zero: sp.S.Zero, sp.oo: sp.S.One}.get(size, F(size))


def _over_order_size(integral: sp.Integral) -> tuple[sp.Expr, sp.Symbol, sp.Expr, sp.Expr]:
    """Integrand, variable and limits: over y when the integral is against f, otherwise over u."""
    integrand, (variable, low, high) = integral.function, integral.limits[0]
    sizes = [density.args[0] for density in integrand.atoms(f) if density.has(variable)]
    against_f = len(sizes) == 1 and sizes[0].diff(variable) in (1, -1)
    new, meaning = (y, sizes[0]) if against_f else (u, variable)
    if new in integral.free_symbols:
        return integrand, variable, low, high
    sign, offset = meaning.diff(variable), meaning.subs(variable, 0)
    low, high = [sign * end + offset for end in (low, high)][:: int(sign)]
    return integrand.subs(variable, sign * (new - offset)), new, low, high


def _split(integral: sp.Integral, kept_inside: tuple[sp.Symbol, ...]) -> sp.Expr:
    if len(integral.limits) != 1 or len(integral.limits[0]) != 3:
        raise DerivationError(f"{integral} must have one variable and both limits")
    integrand, variable, low, high = _over_order_size(integral)
    low, high = sp.expand(low), sp.expand(high)
    groups: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for term in sp.Add.make_args(sp.expand(integrand)):
        constant, rest = term.as_independent(variable, *kept_inside, as_Add=False)
        sign = -1 if constant.could_extract_minus_sign() and kept_inside else 1
        groups[sign * constant] += sign * rest
    total = sp.S.Zero
    for constant, rest in groups.items():
        weight = sp.expand(rest / f(variable))
        if not weight.has(variable):
            total += constant * weight * (_cdf(high) - _cdf(low))
        elif low != high:
            total += constant * sp.Integral(sp.factor_terms(rest), (variable, low, high))
    return total


def _rewrite(expression: sp.Expr, kept_inside: tuple[sp.Symbol, ...]) -> sp.Expr:
    split = expression.replace(lambda e: isinstance(e, sp.Integral), lambda e: _split(e, kept_inside))
    return sp.expand(split, deep=not kept_inside)


def tidy(expression: sp.Expr) -> sp.Expr:
    """A form for reading: constants leave the integrals, but y − s stays in one piece."""
    split = _rewrite(expression, (s,))
    return sp.Add(*(sp.expand_mul(term, deep=False) for term in sp.Add.make_args(split)))


def normal_form(expression: sp.Expr) -> sp.Expr:
    """A form for comparing, which is 0 if the three rules make the expression vanish."""
    folded = sp.piecewise_fold(expression) if expression.has(sp.Piecewise) else expression
    if isinstance(folded, sp.Piecewise):
        return sp.Piecewise(*((_rewrite(value, ()), condition) for value, condition in folded.args))
    return _rewrite(folded, ())

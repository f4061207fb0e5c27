"""Exact calculus on sums of terms polynomial · exp(linear).

Such a sum is zero exactly when the coefficient of each distinct exponential is, and

    ∫ p(x) e^(cx) dx = e^(cx) Σ (−1)^j p^(j)(x) / c^(j+1)    for c ≠ 0.

SymPy's general ``integrate`` and ``simplify`` split on every symbolic c and take far longer.
"""

from collections import defaultdict
from itertools import product

import sympy as sp

from .derivation import DerivationError
from .notation import b1, u


def by_exponent(expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Map each exponent to its coefficient. A sum in a denominator counts as part of a coefficient."""
    if isinstance(expression, sp.exp):
        return {sp.expand(expression.exp): sp.S.One}
    if not (expression.has(sp.exp) and (expression.is_Add or expression.is_Mul)):
        return {sp.S.Zero: expression}
    parts = [by_exponent(argument).items() for argument in expression.args]
    terms: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for factors in product(*parts) if expression.is_Mul else ([term] for part in parts for term in part):
        exponents, coefficients = zip(*factors, strict=True)
        terms[sp.Add(*exponents)] += sp.Mul(*coefficients)
    return dict(terms)


def integrate(expression: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """The definite integral. A symbolic rate of growth is taken to be nonzero."""
    total = sp.S.Zero
    for exponent, coefficient in by_exponent(expression).items():
        growth = exponent.diff(variable)
        polynomial = sp.Poly(coefficient, variable, domain=sp.EXRAW)
        if growth == 0:
            primitive = sum(c * variable ** (j + 1) / (j + 1) for (j,), c in polynomial.terms())
        else:
            orders = range(len(polynomial.all_coeffs()))
            primitive = sum((-1) ** j * coefficient.diff(variable, j) / growth ** (j + 1) for j in orders)
        for sign, end in ((1, sp.S(high)), (-1, sp.S(low))):
            if not end.is_infinite:
                total += sign * (primitive * sp.exp(exponent)).subs(variable, end)
            elif growth * end != -sp.oo:
                raise DerivationError(f"the integral of {expression} does not converge at {end}")
    return total


def evaluate_integrals(expression: sp.Expr) -> sp.Expr:
    """Work out every integral and derivative of known functions."""
    expression = expression.replace(sp.Derivative, sp.diff)
    return expression.replace(
        lambda e: isinstance(e, sp.Integral), lambda e: integrate(e.function, *e.limits[0])
    )


def _collected(terms: dict[sp.Expr, sp.Expr], shift: sp.Expr = sp.S.Zero) -> sp.Expr:
    total = sp.S.Zero
    for exponent, coefficient in terms.items():
        # The undershoot enters through u − b1 alone, and reads best that way.
        undershoot = exponent.diff(u) * (u - b1)
        total += (
            sp.factor(coefficient) * sp.exp(undershoot) * sp.exp(sp.factor(exponent - undershoot - shift))
        )
    return total


def _nonzero_terms(expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    terms = ((exponent, sp.cancel(coefficient)) for exponent, coefficient in by_exponent(expression).items())
    return {exponent: coefficient for exponent, coefficient in terms if coefficient != 0}


def simplify(expression: sp.Expr) -> sp.Expr:
    """A sum with one term for each exponential, or a quotient of two; 0 if the expression vanishes."""
    if not any(power.exp.is_negative and power.base.has(sp.exp) for power in expression.atoms(sp.Pow)):
        return _collected(_nonzero_terms(expression))
    numerator, denominator = map(_nonzero_terms, sp.together(expression).as_numer_denom())
    shift = min(denominator, key=sp.default_sort_key)
    return sp.factor_terms(_collected(numerator, shift)) / sp.factor_terms(_collected(denominator, shift))

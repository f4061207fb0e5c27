"""Closed forms for Erlang and hyperexponential order sizes, by roots and residues.

In x = s − floor, the Laplace transform turns w′ into p W − w(0) and the convolution into f̂(p) W. These
laws have a rational f̂, so W is rational too, and w is the sum of the residues of W(p) e^(px): a sum of
exponentials over the roots of a p = λ (1 − f̂(p)). The condition at the top then fixes w(0).

Everything is exact. A root stays an abstract root of its irreducible polynomial, in a ``RootSum``, and
its residue is a polynomial in that root. A rate equal to mean demand only makes the root 0 double.
"""

from collections import defaultdict
from functools import lru_cache

import sympy as sp

from .boundary_problems import boundary_problem
from .derivation import Derivation, DerivationError, difference, step
from .exact_numbers import Number, positive
from .exponential_sums import by_exponent, evaluate_integrals
from .formula import Formula
from .notation import a, lam, s, y
from .order_sizes import OrderSize

_p = sp.Symbol("p")
_x = sp.Symbol("x", real=True)
_W = sp.Function("W")


def _transform(expression: sp.Expr, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The transform of an exponential sum, as symbolic multipliers of rational functions over Q."""
    parts: dict[sp.Expr, sp.Expr] = defaultdict(lambda: sp.S.Zero)
    for exponent, coefficient in by_exponent(expression).items():
        growth, offset = exponent.diff(variable), sp.factor(exponent.subs(variable, 0))
        for (power,), polynomial_coefficient in sp.Poly(coefficient, variable).terms():
            number, multiplier = sp.factor(polynomial_coefficient).as_coeff_Mul()
            parts[multiplier * sp.exp(offset)] += number * sp.factorial(power) / (_p - growth) ** (power + 1)
    return dict(parts)


def _joined(parts: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    return sp.Add(*(multiplier * rational for multiplier, rational in parts.items()))


def _inverse(rational: sp.Expr, x: sp.Expr) -> sp.Expr:
    """The sum of the residues of rational(p) e^(px)."""
    numerator, denominator = (sp.Poly(part, _p, domain=sp.QQ) for part in sp.fraction(sp.cancel(rational)))
    total = sp.S.Zero
    for factor, order in denominator.factor_list()[1]:
        # Divide the Taylor series at a root of the factor, computing modulo that factor.
        top = [_taylor(numerator, j, factor) for j in range(order)]
        bottom = [_taylor(denominator, order + j, factor) for j in range(order)]
        reciprocal, laurent = bottom[0].invert(factor), list[sp.Poly]()
        for j in range(order):
            known = sum(laurent[i] * bottom[j - i] for i in range(j))
            laurent.append(((top[j] - known) * reciprocal).rem(factor))
        polynomial = sum(c.as_expr() * x**j / sp.factorial(j) for j, c in enumerate(reversed(laurent)))
        total += sp.RootSum(factor.as_expr(), sp.Lambda(_p, polynomial * sp.exp(_p * x)), _p)
    return total


def _taylor(polynomial: sp.Poly, order: int, modulus: sp.Poly) -> sp.Poly:
    return polynomial.diff((_p, order)).quo_ground(sp.factorial(order)).rem(modulus)


@lru_cache(maxsize=256)
def _solve(function: str, sizes: OrderSize, arrival_rate: sp.Rational, rate: sp.Rational | None) -> Formula:
    problem = boundary_problem(function)
    unknown, walk = problem.unknown, problem.walk
    equation = problem.equation.subs({lam: arrival_rate} if rate is None else {lam: arrival_rate, a: rate})
    start, density = unknown(walk.floor), _joined(_transform(sizes.density, y))

    remainder = difference(equation)
    convolution = next(each for each in remainder.atoms(sp.Integral) if each.has(unknown))
    images = {unknown(s).diff(s): _p * _W(_p) - start, convolution: density * _W(_p), unknown(s): _W(_p)}
    source = remainder.xreplace(dict.fromkeys(images, sp.S.Zero))
    linear = sp.expand(remainder - source, deep=False).xreplace(images)
    source = evaluate_integrals(sizes.substitute(source)).subs(s, _x + walk.floor)
    kernel = sp.cancel(linear.diff(_W(_p)))

    # W is the response to the sources plus w(0) times the response to a unit start.
    forcing = _transform(source.subs(start, 0), _x)
    unit = linear.diff(start) + _joined(_transform(source.diff(start), _x))

    def forced(stock: sp.Expr) -> sp.Expr:
        return _joined({key: _inverse(-part / kernel, stock - walk.floor) for key, part in forcing.items()})

    def free(stock: sp.Expr) -> sp.Expr:
        return _inverse(-unit / kernel, stock - walk.floor)

    transform = _joined({key: sp.factor(-part / kernel) for key, part in forcing.items()})
    steps = [
        step("equation", equation.lhs, equation.rhs, f"Put the rates into ({problem.label})."),
        step("density", sp.Function("fhat")(_p), density, "The density has a rational Laplace transform."),
        step(
            "transform",
            _W(_p),
            transform + start * sp.factor(-unit / kernel),
            "Transform in the stock above its lowest value, and solve for the transform W of the unknown.",
        ),
        step(
            "residues",
            unknown(s),
            forced(s) + start * free(s),
            "Invert by adding the residues at the roots of each denominator.",
        ),
    ]
    if problem.produces:
        solution = steps[-1].equation.rhs.xreplace({start: (walk.at_top - forced(walk.top)) / free(walk.top)})
        steps.append(
            step("solution", unknown(s), solution, "The condition at the top fixes the lowest value.")
        )
    derivation = Derivation(function, f"Closed form of {function} for {sizes.name} order sizes", tuple(steps))
    built_in = {"arrival_rate": arrival_rate, "mean": -density.diff(_p).subs(_p, 0)}
    if rate is not None:
        built_in["rate"] = rate
    return Formula(derivation.result.rhs, derivation, problem.ordering, tuple(built_in.items()))


def residue_form(
    function: str, sizes: OrderSize, *, arrival_rate: Number, rate: Number | None = None
) -> Formula:
    """The closed form of ``t_1``, ``k_1``, ``t_i``, ``k_i``, ``P_i``, ``g_1`` or ``g_i`` for ``sizes``.

    Costs, levels and the stock stay symbolic. Only the functions with subscript i use ``rate``.

    >>> from weeda_derivations import erlang
    >>> residue_form("t_1", erlang(2, mean=2), arrival_rate=1).expression
    s/2 + 3/4 + exp(-2*s)/4
    """
    if not isinstance(sizes, OrderSize):
        raise DerivationError(f"sizes must come from erlang() or hyperexponential(), not {sizes!r}")
    exact_rate = positive("rate", rate) if boundary_problem(function).produces else None
    return _solve(function, sizes, positive("arrival_rate", arrival_rate), exact_rate)

"""Closed forms for exponential order sizes, f(y) = μ e^(−μy), with every parameter symbolic.

Written as ∫ w(x) f(s − x) dx, the convolution is a multiple of e^(−μs) times a plain integral, so the
operator d/ds + μ removes it and leaves a linear ODE. The operator also wipes out any multiple of
e^(−μs); the original equation at the lowest stock puts that information back.

The ODE's roots are 0 and λ/a − μ. They coincide when the rate a equals the mean demand λ/μ, so that
case is solved on its own.
"""

from functools import cache

import sympy as sp

from .boundary_problems import BoundaryProblem, boundary_problem
from .derivation import Derivation, Step, difference, require_zero, step
from .exponential_sums import evaluate_integrals, integrate, simplify
from .formula import Formula
from .notation import a, lam, mu, s
from .order_sizes import EXPONENTIAL

BALANCE = {lam: a * mu}
_x = sp.Symbol("x", real=True)


def _over_landing_stock(expression: sp.Expr, unknown: sp.Function) -> sp.Expr:
    """Work out the known integrals, and write the convolution over x = s − y."""

    def rewrite(integral: sp.Integral) -> sp.Expr:
        size, low, high = integral.limits[0]
        if not integral.has(unknown):
            return simplify(integrate(integral.function, size, low, high))
        outside, inside = sp.expand(integral.function.subs(size, s - _x)).as_independent(_x)
        return outside * sp.Integral(inside, (_x, s - high, s - low))

    return expression.replace(lambda e: isinstance(e, sp.Integral), rewrite)


def _residual(equation: sp.Eq, unknown: sp.Function, solution: sp.Expr) -> sp.Expr:
    return evaluate_integrals(difference(equation).replace(unknown, lambda stock: solution.subs(s, stock)))


def _solve(problem: BoundaryProblem, equation: sp.Eq) -> tuple[Step, ...]:
    unknown, walk = problem.unknown, problem.walk
    right = _over_landing_stock(equation.rhs, unknown)
    remainder = equation.lhs - right
    ode = sp.expand(remainder.diff(s) + mu * remainder)
    general = sp.dsolve(ode, unknown(s)).rhs
    constants = sorted(general.free_symbols - ode.free_symbols, key=str)

    lost = _residual(equation, unknown, general).subs(s, walk.floor)
    conditions = [lost, general.subs(s, walk.top) - walk.at_top] if problem.produces else [lost]
    matrix, constant_terms = sp.linear_eq_to_matrix([sp.expand(each) for each in conditions], constants)
    values = matrix.adjugate() * constant_terms / matrix.det(method="berkowitz")
    solution = simplify(general.subs(dict(zip(constants, values, strict=True))))

    leftover = simplify(_residual(equation, unknown, solution))
    require_zero(leftover, f"the closed form for {unknown} satisfies ({problem.label})")
    steps = [
        step("integral equation", equation.lhs, right, f"Put the exponential law into ({problem.label})."),
        step(
            "differential equation",
            ode,
            0,
            "Add mu times the equation to its derivative: the integral cancels.",
        ),
        step(
            "general solution", unknown(s), general, "Solve this linear equation with constant coefficients."
        ),
        step(
            "lost condition",
            sp.Subs(equation.lhs, s, walk.floor) if problem.produces else unknown(walk.floor),
            sp.expand(right.subs(s, walk.floor).doit()),
            "Differentiating forgot the integral equation's value at the lowest stock, so impose that again.",
        ),
    ]
    if problem.produces:
        steps.append(step("top condition", unknown(walk.top), walk.at_top, "The walk ends at the top."))
    reason = f"Solve for the constants; put back into ({problem.label}), the result leaves {leftover}."
    return (*steps, step("solution", unknown(s), solution, reason))


def with_balanced_case(
    label: str, title: str, steps: tuple[Step, ...], balanced_steps: tuple[Step, ...]
) -> Derivation:
    """Join the general case to the one where the rate equals mean demand."""
    general, balanced = steps[-1].equation, balanced_steps[-1].equation
    both = sp.Piecewise((balanced.rhs, sp.Eq(a * mu, lam)), (general.rhs, True))
    renamed = (Step(f"balanced {each.name}", each.equation, each.reason) for each in balanced_steps)
    reason = "The balanced case is the one where the rate equals mean demand."
    return Derivation(label, title, (*steps, *renamed, step("closed form", general.lhs, both, reason)))


@cache
def exponential_form(function: str) -> Formula:
    """The closed form of ``t_1``, ``k_1``, ``t_i``, ``k_i``, ``P_i``, ``g_1`` or ``g_i``.

    >>> exponential_form("t_1").expression
    (mu*s + 1)/lambda
    """
    problem = boundary_problem(function)
    equation = sp.Eq(problem.equation.lhs, EXPONENTIAL.substitute(problem.equation.rhs), evaluate=False)
    title = f"Closed form of {function} for exponential order sizes"
    steps = _solve(problem, equation)
    if problem.produces:
        derivation = with_balanced_case(function, title, steps, _solve(problem, equation.subs(BALANCE)))
    else:
        derivation = Derivation(function, title, steps)
    return Formula(derivation.result.rhs, derivation, problem.ordering)

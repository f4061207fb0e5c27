"""The strategy that starts rate a at or below b1 and stops at b2, for exponential order sizes.

The paper's z(0) is one, with b1 = 0. The process regenerates at each stop, so (3.9) is the single
equation r = K / T, where K and T sum the k(x; d) and t(x; d) of (2.1) and (2.2) over one stop and one
start. A level b that is not at a bound is optimal only if ∂K/∂b = r ∂T/∂b.
"""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from . import notation as n
from .derivation import Derivation, Step, require_zero, step
from .exponential_sizes import BALANCE, exponential_form, with_balanced_case
from .exponential_sums import evaluate_integrals, simplify
from .formula import Formula
from .notation import b1, b2, r, s, u

_K, _T = sp.symbols("K T")
_ORDERING = (sp.S.Zero, b1, b2)


@dataclass(frozen=True)
class TwoLevelStrategy:
    """r(z) in closed form, and what the best levels satisfy.

    The two equations hold at a level strictly inside its range, with the symbol r for the average
    cost. The slopes ∂r/∂b1 and ∂r/∂b2 also tell when a level belongs at 0 or at M.
    """

    average_cost: Formula
    start_equation: sp.Eq
    stop_equation: sp.Eq
    start_slope: Formula
    stop_slope: Formula


def _over_cycle(idle: sp.Function, running: sp.Function) -> sp.Expr:
    """The stop at b2 plus the start at u. After running out, (2.3), (2.6), (2.18) and (2.19) apply."""
    density = n.g_1(u, b2, b1)
    from_stock = sp.Integral((running(u) - idle(u)) * density, (u, 0, b1))
    from_empty = sp.Integral(running(0) * density, (u, -sp.oo, 0))
    return idle(b2) - running(b2) + from_stock + from_empty


def _in_closed_form(total: sp.Expr, balanced: bool) -> sp.Expr:
    def form(function: sp.Function, stock: sp.Expr) -> sp.Expr:
        expression = exponential_form(function.name).expression
        if isinstance(expression, sp.Piecewise):
            expression = expression.args[0 if balanced else 1].expr
        return expression.subs(BALANCE if balanced else {}).subs(s, stock)

    total = total.replace(n.g_1, lambda _, stock, __: form(n.g_1, stock))
    for function in (n.t_1, n.t_i, n.k_1, n.k_i):
        total = total.xreplace({call: form(function, *call.args) for call in total.atoms(function)})
    closed = simplify(evaluate_integrals(total))
    require_zero(simplify(closed.diff(n.M)), "the cycle does not depend on the size of the store")
    return closed


@cache
def _cycle(balanced: bool) -> tuple[Step, ...]:
    cost = n.c_start + n.c_stop + _over_cycle(n.k_1, n.k_i)
    time = _over_cycle(n.t_1, n.t_i)
    closed_cost, closed_time = _in_closed_form(cost, balanced), _in_closed_form(time, balanced)
    setup = (
        step("cycle", _K, cost, "Add (2.1) for the stop to its mean for the next start."),
        step("cycle's length", _T, time, "Do the same with (2.2)."),
    )
    return (
        *(() if balanced else setup),
        step("cost", _K, closed_cost, "Insert the closed forms and integrate: the largest stock drops out."),
        step("length", _T, closed_time, "Likewise."),
        step(
            "average cost",
            r,
            closed_cost / closed_time,
            "Each stop renews the process, so (3.9) gives a ratio.",
        ),
    )


def _by_case(derivation: Derivation, name: str, level: sp.Symbol | None = None) -> sp.Expr:
    """The right side of a step in both cases, differentiated in ``level`` if one is given."""
    sides = [derivation[prefix + name].equation.rhs for prefix in ("balanced ", "")]
    if level is not None:
        sides = [simplify(side.diff(level)) for side in sides]
    conditions = (condition for _, condition in derivation.result.rhs.args)
    return sp.Piecewise(*zip(sides, conditions, strict=True))


@cache
def two_level_strategy() -> TwoLevelStrategy:
    """Derive the average cost of a start and stop strategy, and the equations for its best levels.

    >>> cost = two_level_strategy().average_cost.mpmath(
    ...     digits=20, rate=4, arrival_rate=1, mean=5, holding_cost=0.5, production_cost=8,
    ...     purchase_cost=35, start_cost=5, stop_cost=5,
    ... )
    >>> print(cost(lower=0, upper=19.5))
    71.469458016660563561
    """
    cost = with_balanced_case("r", "Average cost of a two-level strategy", _cycle(False), _cycle(True))
    steps, slopes = [], []
    for name, level in (("start", b1), ("stop", b2)):
        more_cost, more_time = _by_case(cost, "cost", level), _by_case(cost, "length", level)
        slopes.append(sp.piecewise_fold((more_cost - cost.result.rhs * more_time) / _by_case(cost, "length")))
        reason = (
            f"By the quotient rule r is stationary in the {name} level when K changes r times as fast as T."
        )
        steps.append(step(name, more_cost, r * more_time, reason))
    levels = Derivation("optimal-levels", "The best levels of a two-level strategy", tuple(steps))
    return TwoLevelStrategy(
        average_cost=Formula(cost.result.rhs, cost, _ORDERING),
        start_equation=levels["start"].equation,
        stop_equation=levels["stop"].equation,
        start_slope=Formula(slopes[0], levels, _ORDERING),
        stop_slope=Formula(slopes[1], levels, _ORDERING),
    )

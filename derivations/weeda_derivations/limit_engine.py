"""From the events of one short step to a differential equation, as from (2.15) to (2.16).

Let w(s) be the expected total still to come at stock s. Conditioning on the events of (0, Δτ] gives

    w(s) = Σ probability · ∫ (cost + value) dF(y) + o(Δτ).

Put τ1 = θ Δτ with θ in (0, 1] left free, and expand in Δτ. Order 0 must give w(s) back, and order 1
must vanish whatever θ is. The second demand is the equation for w.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from .derivation import Derivation, DerivationError, require_zero, step
from .integrals import normal_form, tidy
from .notation import dtau, f, s, tau1, y

_theta = sp.Symbol("theta", positive=True)


@dataclass(frozen=True)
class Event:
    """One thing that can happen during a step. Its fields may depend on s, y, τ1 and Δτ."""

    name: str
    probability: sp.Expr  # that an order comes, or that none does, to first order in Δτ
    sizes: tuple[sp.Expr, sp.Expr] | None  # the range of the order's size y; None without an order
    cost: sp.Expr  # incurred during the step
    value: sp.Expr  # still to come after it

    def over_sizes(self) -> sp.Expr:
        """Cost plus value, integrated over the order sizes of this event."""
        total = sp.S.Zero + self.cost + self.value
        if self.sizes is None or total == 0:
            return total
        return sp.Integral(total * f(y), (y, *self.sizes))


def slope_at_zero(expression: sp.Expr, increment: sp.Symbol) -> sp.Expr:
    """The first-order coefficient, with Leibniz's rule applied to variable limits."""
    at_zero = expression.diff(increment).subs(increment, 0)
    return at_zero.replace(lambda e: isinstance(e, sp.Subs), lambda e: e.doit(deep=False))


def limit_equation(
    unknown: sp.Expr, events: Sequence[Event], label: str = "limit", title: str = "The limit of one step"
) -> Derivation:
    """Derive the equation for ``unknown``, an abstract function applied to s, from a step's events.

    >>> from weeda_derivations.notation import a, dtau, s, t_i
    >>> no_orders = [Event("no order", 1, None, cost=dtau, value=t_i(s + a * dtau))]
    >>> limit_equation(t_i(s), no_orders).result
    Eq(Derivative(t_i(s), s), -1/a_i)
    """
    expectation = sp.Add(*(event.probability * event.over_sizes() for event in events))
    scaled = expectation.subs(tau1, _theta * dtau)
    require_zero(normal_form(scaled.subs(dtau, 0) - unknown), f"a step of length 0 leaves {unknown} as it is")
    first_order = tidy(slope_at_zero(scaled, dtau))
    if first_order.has(sp.zoo, sp.nan):
        raise DerivationError("these events have no limit: what a step adds is not of first order in Δτ")
    if normal_form(first_order).has(_theta):
        raise DerivationError("these events have no limit: it depends on when in the step the order comes")
    derivative = unknown.diff(s)
    speed = first_order.coeff(derivative)
    if speed == 0:
        raise DerivationError(f"these events give no equation for {derivative}: the stock never drifts")
    slope = sp.Add(*(-term / speed for term in sp.Add.make_args(first_order) if not term.has(derivative)))
    steps = (
        step(
            "expectation",
            unknown,
            expectation,
            f"Condition on the events of one step ({'; '.join(event.name for event in events)}), "
            "leaving out two or more orders, whose chance is of second order.",
        ),
        step(
            "first order",
            0,
            first_order,
            "Expand in the length of the step, limits of integration included: order zero cancels, "
            "and order one is the same at whatever moment of the step the order comes.",
        ),
        step("limit", derivative, slope, "Solve for the derivative."),
    )
    return Derivation(label, title, steps)

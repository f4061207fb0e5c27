"""The model: how the stock moves at one production rate, and what a walk collects on its way.

The stock rises at the production rate and drops by each order; orders form a Poisson process. Every
function of sections 2 and 3 is the expected total that some walk collects. They differ only in the
running cost, and in what happens at the top and below the floor.
"""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from . import notation as n
from .derivation import Derivation, DerivationError, Step, step
from .integrals import tidy
from .limit_engine import Event, limit_equation
from .notation import a, b1, b2, c_p, c_r, c_s, dtau, lam, s, tau1, u, y

ZERO, ONE = sp.S.Zero, sp.S.One
_WAIT_DENSITY = lam * sp.exp(-lam * tau1)


@dataclass(frozen=True)
class Walk:
    """A walk of the natural process, whose expected total from stock s is ``unknown``.

    ``endings`` cuts the stock below the floor into ranges, from the floor down: each pair is a range's
    lower end and what the walk collects by ending there. With no endings it buys the shortage and goes
    on from 0.
    """

    unknown: sp.Expr
    rate: sp.Expr
    running_cost: sp.Expr = ZERO  # per unit time, at stock s
    purchase_cost: sp.Expr = ZERO
    floor: sp.Expr = ZERO
    endings: tuple[tuple[sp.Expr, sp.Expr], ...] = ()
    top: sp.Expr = n.M
    at_top: sp.Expr = ZERO

    def value(self, stock: sp.Expr) -> sp.Expr:
        return self.unknown.subs(s, stock)

    def drift(self, stock: sp.Expr, duration: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The stock after a stretch without orders, and the cost of that stretch."""
        time = sp.Dummy("time")
        path = stock + self.rate * time
        accrued = sp.Poly(self.running_cost.subs(s, path), time).integrate().as_expr()
        return sp.expand(path.subs(time, duration)), accrued.subs(time, duration)

    def order_events(self, until: sp.Expr) -> tuple[Event, ...]:
        """What an order at τ1 can lead to by the time ``until``."""
        before, cost_before = self.drift(s, tau1)
        with_purchase = cost_before + self.purchase_cost * (y - before)
        chance = step_probabilities()[1]

        def going_on(name: str, sizes: tuple[sp.Expr, sp.Expr], stock: sp.Expr, cost: sp.Expr) -> Event:
            end, cost_after = self.drift(stock, until - tau1)
            return Event(name, chance, sizes, sp.expand(cost + cost_after), self.value(end))

        largest = before - self.floor
        events = [going_on("an order met from stock", (ZERO, largest), before - y, cost_before)]
        if not self.endings:
            events.append(going_on("an order beyond the stock", (largest, sp.oo), ZERO, with_purchase))
        for lowest, payoff in self.endings:
            name = "a still larger one" if events[1:] else "an order that ends the walk"
            events.append(Event(name, chance, (largest, before - lowest), with_purchase, payoff))
            largest = before - lowest
        return tuple(events)

    def events(self) -> tuple[Event, ...]:
        """Everything that can happen in a step of length Δτ."""
        stock, cost = self.drift(s, dtau)
        return Event("no order", step_probabilities()[0], None, cost, self.value(stock)), *self.order_events(
            dtau
        )

    def in_the_limit(self, label: str, title: str) -> Derivation:
        """The equation of a walk with production, from the limit of one step."""
        return limit_equation(self.unknown, self.events(), label, title)

    def by_first_order(self) -> tuple[Step, Step]:
        """The equation of a walk without production, from conditioning on the first order."""
        given_time = sp.Add(*(event.over_sizes() for event in self.order_events(tau1)))
        mean = sum(
            coefficient * sp.integrate(tau1**power * _WAIT_DENSITY, (tau1, 0, sp.oo))
            for (power,), coefficient in sp.Poly(tidy(given_time), tau1).terms()
        )
        return (
            step(
                "expectation",
                self.unknown,
                sp.Integral(given_time * _WAIT_DENSITY, (tau1, 0, sp.oo)),
                "The stock stands still until the first order, so condition on that order's time and size.",
            ),
            step(
                "renewal equation", self.unknown, tidy(mean), "Integrate over the exponential waiting time."
            ),
        )

    def top_condition(self, label: str, title: str) -> Derivation:
        """The boundary condition at the level where the walk stops rising."""
        reason = "A walk that starts at the top ends there at once, with nothing accrued on the way."
        steps = (step("boundary condition", self.value(self.top), self.at_top, reason),)
        return Derivation(label, title, steps, is_definition=True)


@cache
def exact_step_probabilities() -> tuple[sp.Expr, sp.Expr]:
    """P{τ1 > Δτ} and P{τ1 ≤ Δτ}."""
    order = sp.integrate(_WAIT_DENSITY, (tau1, 0, dtau))
    return 1 - order, order


@cache
def step_probabilities() -> tuple[sp.Expr, ...]:
    """The same to first order in Δτ."""
    return tuple(chance.series(dtau, 0, 2).removeO() for chance in exact_step_probabilities())


def _ends_with(payoff: sp.Expr) -> tuple[tuple[sp.Expr, sp.Expr], ...]:
    return ((-sp.oo, payoff),)


_AT_OR_BELOW_U = ((u, ZERO), (-sp.oo, ONE))

WALKS = {
    "t_1": Walk(n.t_1(s), ZERO, ONE, endings=_ends_with(ZERO)),
    "k_1": Walk(n.k_1(s), ZERO, c_s * s, c_r, endings=_ends_with(ZERO)),
    "G_1": Walk(n.G_1(u, s, b1), ZERO, floor=b1, endings=_AT_OR_BELOW_U),
    "t_i": Walk(n.t_i(s), a, ONE),
    "k_i": Walk(n.k_i(s), a, c_s * s + c_p, c_r),
    "P_i": Walk(n.P_i(b2, s, b1), a, floor=b1, endings=_ends_with(ZERO), top=b2, at_top=ONE),
    "G_i": Walk(n.G_i(u, s, b1, b2), a, floor=b1, endings=_AT_OR_BELOW_U, top=b2),
    # A strategy may switch on running out, so what follows then is an unknown of its own.
    "c_i": Walk(n.c_i(s), a, endings=_ends_with(n.c_i(n.below_zero))),
    "v_i": Walk(n.v_i(s), a, c_s * s + c_p - n.r, c_r, endings=_ends_with(n.v_i(n.below_zero))),
}


def step_events(function: str) -> tuple[Event, ...]:
    """The events of one step for ``t_i``, ``k_i``, ``P_i``, ``G_i``, ``c_i`` or ``v_i``.

    >>> [(event.probability, event.sizes) for event in step_events("t_i")[1:]]
    [(lambda*Δτ, (0, a_i*tau_1 + s)), (lambda*Δτ, (a_i*tau_1 + s, oo))]
    """
    running = [name for name, walk in WALKS.items() if walk.rate != 0]
    if function not in running:
        raise DerivationError(f"no step events for {function!r}; choose from {', '.join(running)}")
    return WALKS[function].events()

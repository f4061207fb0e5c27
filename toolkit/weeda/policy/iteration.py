"""De Leve's iteration cycle (section 4), from any strategy to one that satisfies (4.7) and (4.8).

How accurately to evaluate, how much to change at once and when to stop are the controller's business.
"""

from __future__ import annotations

from collections.abc import Callable

from ..model.layout import Layout
from .controller import Controller
from .cutting import cut
from .improvement import Improvement


def iterate(
    z: Layout, controller: Controller, record: Callable[[Improvement], None] | None = None
) -> Improvement:
    """The last turn. ``record`` sees each one."""
    while True:
        z1, following = turn(z, controller)
        if record:
            record(z1)
        next_z = controller.next_strategy(z1, following)
        if next_z is None:
            return z1
        # The values of a large history take much memory, so they go before the next are made.
        del z1
        z = next_z


def turn(z: Layout, controller: Controller) -> tuple[Improvement, Layout]:
    """From z(n) to z₁(n) and z(n + 1)."""
    # Evaluate: r(z) and the relative values, (3.13) and (3.14).
    values = controller.plant.values(z, controller.accuracy(z))

    allowances = controller.allowances(values)
    # The paper makes one pass. The controller may first try a step that adds no bands, and then refuse it.
    while True:
        # Improve: in each state the best decision, if z takes over after it, (4.1) and (4.5).
        z1 = Improvement(controller.plant, values, next(allowances), controller.rough)

        # If z satisfies (4.7) and (4.8), it is optimal.
        if controller.is_satisfied(z1):
            return z1, z

        # Cut: drop each intervention of z₁ that it pays to postpone, (4.2)–(4.4) and (4.6).
        following = cut(z1)
        if controller.accepts(z1, following):
            return z1, following
        del z1

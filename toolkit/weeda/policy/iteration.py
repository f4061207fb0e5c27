"""De Leve's iteration cycle (section 4), from any strategy to one that satisfies (4.7) and (4.8).

How accurately to evaluate, how much to change at once and when to stop are the controller's business.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..model.layout import Layout
from .controller import Controller
from .cutting import cut
from .improvement import Improvement


def iterate(start: Layout, controller: Controller) -> Iterator[Improvement]:
    """The improvement of each strategy z(0), z(1), … in turn."""
    z: Layout | None = start
    while z is not None:
        # Evaluate: r(z) and the relative values, (3.13) and (3.14).
        values = controller.plant.values(z, controller.accuracy(z))

        for allowance in controller.allowances(values):
            # Improve: in each state the best decision, if z takes over after it, (4.1) and (4.5).
            z1 = Improvement(controller.plant, values, allowance, controller.rough)

            # Cut: drop each intervention of z₁ that it pays to postpone, (4.2)–(4.4) and (4.6).
            # If z satisfies (4.7) and (4.8), there is nothing to drop.
            following = z if z1.optimal else cut(z1)
            if controller.accepts(z1, following):
                break

        yield z1
        z = controller.next_strategy(z1, following)

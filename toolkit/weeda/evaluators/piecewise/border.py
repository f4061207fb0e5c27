"""The small system that ties the bands together.

The border states are the top of each band and the restart after a shortage. Between two visits to them the plant
pays ``cost`` and spends ``time``, so their values x satisfy x = Px + cost − r·time. States are eliminated as
Grassmann, Taksar and Heyman do, without subtracting, which also finds the ergodic sets.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...exact_numbers import Flags, Floats

#: A set that is left less often than this is closed, as far as double precision can tell.
_NEVER = 1e-10
#: A trap's values are set to so many times any other. Less might not steer the plant out; more costs digits.
_TRAP_PENALTY = 100


class Border(NamedTuple):
    #: r, for each column of costs.
    averages: Floats
    #: x, as [state, column].
    values: Floats
    ergodic_sets: int
    #: The number of other sets that hold the plant practically for ever. Their values are only "very large".
    traps: int
    #: How far r is from that of another trap that the plant does return to.
    doubt: Floats


def solve_border(rows: Floats, leads: Flags, cheapest: bool) -> Border:
    """``rows`` holds P, then time, then the costs. ``leads`` marks transitions known to be possible.

    With ``cheapest``, r is that of the cheapest trap, and the values steer the plant out of the others.
    """
    size = len(rows)
    work, alive = rows.copy(), np.ones(size, dtype=bool)
    chances = work[:, :size]
    for _ in range(size - 1):
        np.fill_diagonal(chances, 0)
        leaving = chances.sum(axis=1) * alive
        state = int(leaving.argmax())
        if leaving[state] < _NEVER:
            break
        work[state] /= leaving[state]
        alive[state] = False
        entering = chances[:, state].copy()
        chances[:, state] = 0
        # Rows already eliminated are updated too, so no back substitution is left.
        work += entering[:, None] * work[state]
    traps = np.flatnonzero(alive)
    averages = work[traps, size + 1 :] / work[traps, size, None]
    sets, recurrent = _ergodic_sets((rows[:, :size] != 0) | leads) if traps.size > 1 else (1, alive)
    candidates = recurrent[traps] if recurrent[traps].any() else alive[traps]
    chosen = int(np.argmin(np.where(candidates | cheapest, averages[:, 0], np.inf)))
    values = work[:, size + 1 :] - work[:, size, None] * averages[chosen]
    values[traps] = 0
    others = traps[traps != traps[chosen]]
    if others.size:
        chances[traps] = np.eye(size)[traps]
        penalty = _TRAP_PENALTY * (np.abs(values).max() + np.abs(rows[:, size + 1 :]).max())
        values += (
            penalty
            * chances[:, others]
            @ np.where(np.delete(averages < averages[chosen], chosen, axis=0), -1, 1)
        )
    doubt = np.abs(averages[candidates] - averages[chosen]).max(axis=0)
    return Border(averages[chosen], values, sets, others.size, doubt)


def _ergodic_sets(leads: Flags) -> tuple[int, Flags]:
    """How many closed classes the graph has, and which states are in one."""
    reaches = leads | np.eye(len(leads), dtype=bool)
    for _ in range(len(leads).bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    recurrent = np.asarray((reaches <= reaches.T).all(axis=1))
    return len(np.unique(reaches[recurrent], axis=0)), recurrent

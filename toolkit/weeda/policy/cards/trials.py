"""Exact evaluations of cards, each made once, and the two ways to rank them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...errors import AccuracyError, InputError
from ...evaluators.protocol import Accuracy
from ...model.problem import Problem, floor_of, layout_of
from ...model.strategy import Strategy
from ...threads import one_thread
from ..measures import Measures, measures_of
from ..plant import Plant, with_one_cost
from ..routes import Assessment
from .card import Card, by_level

#: Descents stop after so many evaluations. Three rates need about a fifth of it.
MOST_TRIALS = 1_000
#: A cost with a larger relative error comes from a trap, and counts at the top of its range.
_UNRELIABLE = 1e-4
#: The aim of a trial. It bounds the largest residual, and the cost errs only by the average, about 1e-14.
_AIM = 1e-9
#: A saving below this share of the cost is not looked for. Smaller, and a descent would follow the noise.
_LEAST_SAVING = 1e-10
_COSTS = (
    "holding_cost",
    "production_cost",
    "purchase_cost",
    "switching_cost",
    "backlog_cost",
    "shortage_fee",
)


class ServiceGoal(NamedTuple):
    """A fill rate to reach. Up to ``window`` above it counts as meeting it exactly."""

    fill_rate: float
    window: float
    #: What the optimum would save per unit time for each unit of fill rate that it gave up.
    worth: float


class CardTrial(NamedTuple):
    """``lack`` is the goal's fill rate less the card's, or 0 without a goal. A card of no use costs infinity."""

    cost: float
    lack: float
    card: Card


Ranking = Callable[[float, float], tuple[float, float]]


def feasible_first(cost: float, lack: float) -> tuple[float, float]:
    return max(lack, 0), cost


def least_saving(optimum: Assessment) -> float:
    """What is worth another evaluation, and more than the noise of one."""
    return max(_LEAST_SAVING * optimum.cost, optimum.error)


def total_cost(measures: Measures) -> float:
    return sum(getattr(measures, name, 0) for name in _COSTS)


class CardTrials:
    """``tolerance`` is the least saving that counts. With ``simple``, no pair of rates may have two rules.

    With ``sketch`` and no goal, the costs are those of the evaluator's finest draft.
    """

    def __init__(
        self,
        problem: Problem,
        goal: ServiceGoal | None,
        tolerance: float,
        progress: Callable[[str], None] | None,
        simple: bool = False,
        sketch: bool = False,
    ) -> None:
        self.problem, self.goal, self.tolerance, self.simple = problem, goal, tolerance, simple
        self.has_atoms = bool(np.size(problem.order_size.atoms[0]))
        #: The distance over which the cost of a threshold changes much.
        self.length = min(problem.order_size.mean, problem.max_stock + problem.max_backlog)
        self.evaluations = 0
        self._progress, self._accuracy = progress, Accuracy(_AIM, draft=int(sketch))
        # The floor of an unlimited backlog follows the lowest threshold.
        self._plant = lru_cache(maxsize=2)(partial(Plant.on_floor, problem))
        self._seen: dict[Card, CardTrial] = {}

    def __call__(self, card: Card) -> CardTrial:
        if card not in self._seen:
            self._seen[card] = self._evaluated(card)
        return self._seen[card]

    def __contains__(self, card: Card) -> bool:
        return card in self._seen

    def admits(self, card: Card) -> bool:
        return not (self.simple and card.surplus())

    @property
    def spent(self) -> bool:
        return self.evaluations >= MOST_TRIALS

    def priced(self, cost: float, lack: float) -> tuple[float, float]:
        """The ranking in which service has a price, and no floor."""
        return 0, cost + (self.goal.worth * lack if self.goal and lack else 0)

    def best(self, ranking: Ranking = feasible_first) -> CardTrial:
        """Of those that tie, the one with the fewest surplus rules, and then the fewest thresholds."""
        ranked = sorted(
            (
                (ranking(t.cost, t.lack), t)
                for t in self._seen.values()
                if t.cost < math.inf and self.admits(t.card)
            ),
            key=lambda entry: entry[0],
        )
        missing, cost = ranked[0][0]
        tied = [trial for rank, trial in ranked if rank <= (missing, cost + self.tolerance)]
        return min(tied, key=lambda trial: (trial.card.surplus(), len(by_level(trial.card.edges()))))

    @one_thread()
    def _cost(self, strategy: Strategy) -> tuple[float, float]:
        """The error estimate is as dear as the cost, so its cheap bound stands in for it unless that is large."""
        floor = floor_of(self.problem, strategy)
        values = with_one_cost(
            self._plant(floor).values(layout_of(self.problem, strategy, floor), self._accuracy)
        )
        if values.blur and not values.traps:
            return values.cost, 0.0
        return (
            values.cost,
            values.error if values.error_bound > _UNRELIABLE * values.cost else values.error_bound,
        )

    def _evaluated(self, card: Card) -> CardTrial:
        try:
            strategy = card.strategy(self.problem)
            if self.goal is None:
                (cost, error), lack = self._cost(strategy), 0.0
            else:
                measures = measures_of(self.problem, strategy)
                cost, lack = total_cost(measures), self.goal.fill_rate - measures.fill_rate
                error = sum(measures.error_estimates.get(name, 0) for name in _COSTS)
        except (InputError, AccuracyError):
            # A loop of switches, a missed forced intervention, or no single long-run cost.
            return CardTrial(math.inf, 1.0, card)
        self.evaluations += 1
        if self._progress:
            self._progress(f"moving thresholds: trial {self.evaluations}, average cost {cost:.10g}")
        return CardTrial(cost + error * (error > _UNRELIABLE * cost), lack, card)

"""The work behind ``solve``: the optimum, then a fill-rate target, more digits and a plain strategy, as asked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from ..model.numbers import Number, number
from ..model.problem import Problem
from ..model.strategy import Strategy
from .accuracy import aim_of, shortfall_of, split_share
from .cards.trials import MOST_TRIALS, CardTrials, least_saving
from .fill_rate_target import TargetMet, meet_target
from .history import History, Iteration
from .plain_strategies import best_plain, is_plain
from .report import exact
from .results import Solution
from .routes import Assessment, cost_of, optimised

#: A relative loss from a jump in the fill rate below this is within what a smooth case promises.
_NOTABLE_JUMP = 1e-8
#: With more than this share of the orders split, an evaluation takes seconds, so a search compares sketches.
_MANY_SPLIT = 0.02


@dataclass
class SolveRequest:
    """One call of ``solve``. Once it has run, ``shortfall`` says if the accuracy is less than was wanted."""

    problem: Problem
    digits: int | None = None
    tolerance: float | None = None
    progress: Callable[[str], None] | None = None
    round_to: Number | None = None
    simple: bool = False
    shortfall: str | None = None

    def solved(self, start: Strategy | None) -> Solution[Any]:
        problem, aim = self.problem, aim_of(self.digits, self.tolerance)
        strategy, found, history = free = optimised(problem, start, aim, self.progress)
        self._check(strategy, *found)
        best: Solution[Any] = Solution(*found, strategy, problem, None, history)
        met = None if problem.min_fill_rate is None else meet_target(problem, free, aim, self.progress)
        if met:
            best = self._with_target(best, met)
        rough = best.strategy
        if self.digits is not None:
            from .precise import shortfall_of_digits

            best = self._refined(best, strategy, met)
            # At a jump in the fill rate, the gap has a note of its own.
            if not best._remarks:
                self.shortfall = shortfall_of_digits(best.average_cost, best.optimality_gap, self.digits)
        if self.round_to is None and not self.simple:
            return best
        return self._made_plain(best, rough, found, met)

    def _check(self, strategy: Strategy, cost: float, error: float, gap: float = 0) -> None:
        if self.digits is None:
            self.shortfall = (
                shortfall_of(self.problem, strategy, cost, error, gap, self.tolerance) or self.shortfall
            )

    def _cost(self, strategy: Strategy) -> tuple[float, float]:
        cost, error = cost_of(self.problem, strategy, aim_of(self.digits, self.tolerance))
        self._check(strategy, cost, error)
        return cost, error

    def _with_target(self, free: Solution, met: TargetMet) -> Solution:
        at_price = met.at_price
        best = replace(free, fill_rate_price=at_price.price, cost_without_target=free.average_cost)
        if met.strategy is free.strategy:
            return best
        self._check(at_price.strategy, *at_price.priced)
        cost, error = self._cost(met.strategy)
        gap, remarks = max(cost - met.bound, 0) + error, []
        loss = gap - at_price.priced.gap - error
        if loss > max(_NOTABLE_JUMP * cost, error) and met.strategy is not at_price.strategy:
            remarks.append(
                "The fill rate of the optimum jumps over the target as the price of a shortage rises, so no price "
                "meets it exactly. This is the cheapest strategy found that meets it; the optimality gap is its "
                "distance from the bound that the price gives, which may take a random mix of two strategies."
            )
        return replace(
            best,
            average_cost=cost,
            error_estimate=error,
            optimality_gap=gap,
            strategy=met.strategy,
            _history=at_price.history,
            _remarks=tuple(remarks),
        )

    def _refined(self, best: Solution[Any], free: Strategy, met: TargetMet | None) -> Solution[Any]:
        from ..evaluators.precise.numbers import to_mpf
        from .precise import evaluate_precisely, meet_target_precisely, optimise_precisely

        assert self.digits is not None
        problem, digits = self.problem, self.digits
        steps = optimise_precisely(problem, free, digits, progress=self.progress)
        last, changes = steps[-1], dict[str, Any](digits=digits)
        if met:
            changes |= {
                "fill_rate_price": to_mpf(Fraction(0), digits),
                "cost_without_target": last.average_cost,
            }
        if met is None or met.strategy is free:
            gap, history = last.optimality_gap, _polished(best._history, steps)
            return replace(best, **changes, **_numbers(last, gap), _history=history)._knowing(last)
        if best._remarks:
            # At a jump only the cost of the strategy found can have more digits.
            last = evaluate_precisely(problem, best.strategy, digits, progress=self.progress)
            changes["fill_rate_price"] = to_mpf(number("price", met.at_price.price).exact, min(digits, 6))
            return replace(best, **changes, **_numbers(last, _gap(last, Fraction(met.bound))))
        price, steps, last, bound = meet_target_precisely(problem, met, digits, self.progress)
        changes |= _numbers(last, _gap(last, bound)) | {
            "average_cost": to_mpf(exact(last.average_cost), digits),
            "error_estimate": to_mpf(
                exact(last.error_estimate) + exact(last.average_cost) / 10 ** (digits + 6), 3
            ),
            "fill_rate_price": to_mpf(price, digits),
        }
        return replace(best, **changes, _history=_polished(best._history, steps))

    def _made_plain(
        self, best: Solution[Any], rough: Strategy, found: Assessment, met: TargetMet | None
    ) -> Solution[Any]:
        problem, step = self.problem, None if self.round_to is None else self.round_to.exact
        plain = replace(best, optimum=best, round_to=self.round_to, simple=self.simple)
        if is_plain(problem, best.strategy, step, self.simple):
            return plain
        goal, sketch = met.goal if met else None, split_share(problem, rough) > _MANY_SPLIT
        trials = CardTrials(problem, goal, least_saving(found), self.progress, self.simple, sketch)
        strategy = best_plain(trials, rough, step)
        limit = f"The search for a plain strategy stopped at its limit of {MOST_TRIALS:,} evaluations."
        plain = replace(plain, strategy=strategy, _remarks=(limit,) * trials.spent)
        if self.digits is None:
            cost, error = self._cost(strategy)
            gap = max(cost - best.average_cost + best.optimality_gap, 0) + error
            return replace(plain, average_cost=cost, error_estimate=error, optimality_gap=gap)
        from .precise import evaluate_precisely

        values = evaluate_precisely(problem, strategy, self.digits, progress=self.progress)
        return replace(
            plain, **_numbers(values, _gap(values, exact(best.average_cost) - exact(best.optimality_gap)))
        )


def _numbers(values: Any, gap: Any) -> dict[str, Any]:
    names = ("average_cost", "error_estimate", "strategy")
    return {name: getattr(values, name) for name in names} | {"optimality_gap": gap}


def _gap(values: Any, bound: Fraction) -> Any:
    """From a precise cost down to a bound, raised enough that it is still one as printed."""
    from ..evaluators.precise.numbers import to_mpf

    gap = max(exact(values.average_cost) - bound, Fraction(0)) + exact(values.error_estimate)
    return to_mpf(gap * Fraction(101, 100), 3)


def _polished(history: History, steps: list[Any]) -> History:
    """By now the structure is settled, and each step only moves thresholds."""
    polished = tuple(
        Iteration(old.average_cost, old.error_estimate, old.strategy, new.strategy)
        for old, new in zip(steps, [*steps[1:], steps[-1]], strict=True)
    )
    return replace(history, polished=polished)

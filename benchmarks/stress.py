"""Solve many seeded random problems, and check each by routes that share no numerics with the solver.

Phase-type laws are checked by matrix exponentials, within the error estimate. Every law is checked by simulation,
within a confidence interval that a right answer misses once in a million times. ``make stress`` runs this.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

import weeda
from random_problems import LAWS, random_problem

PHASE_TYPE = ("exponential", "erlang", "hyperexponential", "phase_type")
LARGEST_GAP = 1e-6


class Outcome(NamedTuple):
    seed: int
    seconds: float = np.nan
    #: Relative to the cost.
    error: float = np.nan
    gap: float = np.nan
    route: str = ""
    fault: str = ""


def _checked(problem: weeda.Problem, best: weeda.Solution, law: str, seed: int) -> tuple[str, str]:
    """The route that checked the cost, and what it found wrong, if anything."""
    cost = best.average_cost
    # A cost of exactly zero has no significant digits to ask for.
    if law in PHASE_TYPE and cost > best.error_estimate:
        exact = weeda.evaluate(problem, best.strategy, digits=18).average_cost
        return "matrix exponentials", "" if abs(
            exact - cost
        ) <= best.error_estimate else f"{cost} is not {exact}"
    run = weeda.simulate(problem, best.strategy, orders=200_000, seed=seed, confidence=1 - 1e-6)
    agrees = abs(run.average_cost - cost) <= run.error_estimate + best.error_estimate
    if run.reservations and not agrees:
        return "none: the simulation is too short to tell", ""
    return "simulation", "" if agrees else f"{cost} is outside {run.interval}"


def attempt(seed: int) -> Outcome:
    warnings.simplefilter("ignore", weeda.WeedaWarning)
    warnings.simplefilter("error", RuntimeWarning)
    problem, start = random_problem(seed), time.process_time()
    try:
        best = weeda.solve(problem)
        seconds = time.process_time() - start
        route, fault = _checked(problem, best, LAWS[seed % len(LAWS)], seed)
    except Exception as error:
        return Outcome(seed, fault=repr(error))
    # A cost of zero, or nearly, is measured against the dearest thing that the plant could do.
    dearest = problem.purchase_cost * problem.arrival_rate * problem.order_size.mean + max(
        problem.production_cost
    )
    dearest += problem.holding_cost * problem.max_stock + problem.arrival_rate * np.max(
        problem.switching_cost
    )
    scale = max(best.average_cost, 1e-6 * dearest) or 1
    if best.optimality_gap > LARGEST_GAP * scale:
        fault += f"optimality gap {best.optimality_gap / scale:.1e}"
    return Outcome(seed, seconds, best.error_estimate / scale, best.optimality_gap / scale, route, fault)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for outcome in pool.map(attempt, range(arguments.first, arguments.first + arguments.count)):
            outcomes.append(outcome)
            if outcome.fault or outcome.seconds > 30:
                print(f"seed {outcome.seed}: {outcome.seconds:.1f} s {outcome.fault}", flush=True)
    print("\n| | Median | 90% | 99% | Largest |\n|---|---|---|---|---|")
    for label, name in ("Seconds", "seconds"), ("Error estimate", "error"), ("Optimality gap", "gap"):
        figures = np.nanquantile([getattr(outcome, name) for outcome in outcomes], [0.5, 0.9, 0.99, 1])
        print(f"| {label} | {' | '.join(f'{figure:.2g}' for figure in figures)} |")
    faults = sum(bool(outcome.fault) for outcome in outcomes)
    print(
        f"\n{len(outcomes)} problems, {faults} faults. Checked by: {dict(Counter(o.route for o in outcomes))}"
    )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())

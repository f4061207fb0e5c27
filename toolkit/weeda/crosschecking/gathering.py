"""What the checker is handed: the law, the rules and the solvers' functions, all as plain data."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.numbers import Number, number
from ..model.problem import Problem, tariff_of
from ..model.strategy import Strategy
from ..order_sizes.atomic import Atoms, Discrete
from ..order_sizes.base import BuiltInLaw, OrderSize
from ..order_sizes.mixtures import Mixture
from ..paper.natural_process import NaturalProcess
from ..policy.relative_values import RelativeValues
from ..policy.routes import cost_of
from .checker.functions import Walk
from .checker.inequalities import Candidate, Switch
from .checker.laws import DENSITIES, LawData

# The paper's functions are checked on a walk that passes no more corners than this, and no more mean orders.
_MOST_CORNERS, _MOST_ORDERS = 24, 4
_ASKEW = Fraction(379, 1009)


def _exact(value: Any) -> Any:
    return [_exact(entry) for entry in value] if isinstance(value, tuple) else value.exact


def _parts(law: OrderSize, share: Fraction) -> Iterator[tuple[Fraction, OrderSize]]:
    if not isinstance(law, Mixture):
        yield share, law
        return
    for weight, part in zip(law.weights, law.laws, strict=True):
        if weight:
            yield from _parts(part, share * weight.exact)


def _formulas(law: Any, mp: Any) -> list[Callable[[Any], Any]]:
    """The pieces of a SymPy density, as functions in the checker's context."""
    import sympy

    names = {name: getattr(mp, name) for name in dir(mp) if not name.startswith("_")}
    return [sympy.lambdify(law.symbol, formula, [names, "mpmath"]) for _, _, formula in law.pieces]


def law_data(law: OrderSize) -> LawData:
    atoms: defaultdict[Fraction, Fraction] = defaultdict(Fraction)
    parts = []
    for share, part in _parts(law, Fraction(1)):
        if isinstance(part, Discrete):
            for size, probability in part.exact_atoms():
                atoms[size] += share * probability
        elif isinstance(part, Atoms):
            shares = [Fraction(probability) for probability in part.atoms[1].tolist()]
            scale = share / sum(shares)
            for size, probability in zip(part.atoms[0].tolist(), shares, strict=True):
                atoms[number("size", size).exact] += scale * probability
        elif isinstance(part, BuiltInLaw) and part.law in DENSITIES:
            parts.append((share, part.law, {key: _exact(value) for key, value in part.parameters.items()}))
        elif isinstance(part, BuiltInLaw) and hasattr(part, "pieces"):
            ranges = [[getattr(end, "exact", end) for end in piece[:2]] for piece in part.pieces]
            parts.append((share, "written", {"formulas": partial(_formulas, part), "ranges": ranges}))
        else:
            raise InputError(
                f"order_size: {part!r} is known only through its own double-precision code, so mpmath can give no "
                "second opinion on it; write it as a built-in law or a sympy.stats variable, or check with simulate"
            )
    return LawData(sorted(atoms.items()), parts)


def candidate(problem: Problem, strategy: Strategy, digits: int | None) -> Candidate:
    """The solver's v for a strategy, in double precision or to so many digits."""
    cost: Any = None
    if digits is None:
        floor, edges, series, points = RelativeValues(problem, strategy).pieces()
        edges, points = edges.tolist(), points.tolist()
        if problem.max_backlog == math.inf:
            cost = cost_of(problem, strategy)[0]
    else:
        from ..policy.precise import evaluate_precisely

        values = evaluate_precisely(problem, strategy, digits)
        cost, (floor, edges, series, points) = values.average_cost, values.pieces()
    rules: list[list[Switch]] = [[] for _ in problem.rates]
    for rule in strategy:
        first, last = ((level - floor, side) for level, side in (rule.stock.first, rule.stock.last))
        rules[problem.rates.index(rule.rate)].append(Switch(first, last, problem.rates.index(rule.switch_to)))
    tariff = tariff_of(problem, strategy, floor)
    return Candidate(tariff, _exact(problem.switching_cost), rules, edges, series, points, cost)


def _smallest_sums(sizes: list[Fraction]) -> list[Fraction]:
    sums, waiting = [Fraction(0)], sizes[:_MOST_CORNERS]
    while waiting and len(sums) <= _MOST_CORNERS:
        if (least := heapq.heappop(waiting)) > sums[-1]:
            sums.append(least)
            for size in sizes[:_MOST_CORNERS]:
                heapq.heappush(waiting, least + size)
    return sums


def walk(problem: Problem, law: LawData, rate: int, digits: int | None, undershoot: bool) -> Walk:
    """The paper's functions at one rate, in a store that is cut down until they can be followed closely."""
    kinks = [number("kink", kink).exact for kink in problem.order_size.kinks]
    sums = _smallest_sums(sorted({*(size for size, _ in law.atoms), *kinks} - {0}))
    length = min(problem.order_size.mean, problem.rates[rate] / problem.arrival_rate)
    top = min(problem.max_stock.exact, Fraction(f"{_MOST_ORDERS * length:.2g}"), *sums[_MOST_CORNERS:])
    small = problem.replace(max_stock=top, strategy=None)
    process, speed, lower = NaturalProcess(small, digits), problem.rates[rate], top / 4
    depth = _ASKEW * min(top, Fraction(f"{length:.2g}")) * undershoot

    def stocks(heights: list[Fraction], bottom: Fraction = Fraction(0)) -> Any:
        return np.array([Number(bottom + x) for x in heights], dtype=object if digits else float)

    band = Number(lower), Number(lower + top)
    functions = {
        "t": lambda heights: process.time(speed, stocks(heights)),
        "k": lambda heights: process.cost(speed, stocks(heights)),
        "P": lambda heights: process.exit_probability(speed, stocks(heights, lower), *band),
        "g": lambda heights: process.undershoot_density(speed, lower - depth, stocks(heights, lower), *band),
    }
    corners = [x for size in sums for x in (size, size - depth) if 0 < x < top]
    return Walk(tariff_of(small), rate, dict(functions), depth, corners)

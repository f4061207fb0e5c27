"""The long-run cost of a strategy, and what it does, estimated from one run.

The run starts in a renewal state, so it needs no warm-up. Its cycles are independent, and each long-run
average is a ratio of two sums over them.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..display import html_table, text_table
from ..errors import InputError, WeedaWarning, check_progress
from ..model.numbers import Floats, count, number
from ..model.problem import Problem, checked, index_of, layout_of, strategy_of
from ..model.strategy import Strategy
from .intervals import ROUNDING, Estimate, ratio_estimate, skewness
from .paths import SamplePath, sample_path
from .plant import Legs, Plant, order_blocks
from .renewals import busiest_renewal, start_in, stray_renewal
from .tally import Tally
from .walks import walk_sums

MAX_ORDERS = 10**10
MAX_PATH_ORDERS = MAX_WALKS = 10**6
_FEWEST_BATCHES = 50
_LARGEST_SKEWNESS = 0.3
_FEW_SHORTAGES = 10
_TRIAL, _RUN, _SEARCH, _WALKS = range(4)


@dataclass(frozen=True)
class SimulatedMeasures:
    """What a strategy does in the long run. The four costs add up to the average cost."""

    #: The share of the demanded quantity that is met from stock.
    fill_rate: Estimate
    mean_stock: Estimate
    #: The share of orders that stock does not cover in full.
    short_orders: Estimate
    #: Switches per unit time; each switch of a chain counts.
    switch_frequency: Estimate
    holding_cost: Estimate
    production_cost: Estimate
    purchase_cost: Estimate
    switching_cost: Estimate
    _time_shares: tuple[tuple[float, Estimate], ...]

    @property
    def time_shares(self) -> dict[float, Estimate]:
        """The share of time at each rate."""
        return dict(self._time_shares)

    def _scalars(self) -> dict[str, Estimate]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)[:-1]}

    def _table(self, part: Callable[[Estimate], Any]) -> dict[str, Any]:
        shares = {str(rate): part(share) for rate, share in self._time_shares}
        return {name: part(estimate) for name, estimate in self._scalars().items()} | {"time_shares": shares}

    def _rows(self) -> Iterator[tuple[str, Estimate]]:
        for name, estimate in self._scalars().items():
            yield name.replace("_", " ").capitalize(), estimate
        for rate, share in self._time_shares:
            yield f"Share of time at rate {rate}", share

    def _repr_html_(self) -> str:
        return html_table((), self._rows())


@dataclass(frozen=True, eq=False)
class Simulation:
    """What :func:`simulate` found. ``error_estimate`` is the half-width of the confidence interval."""

    average_cost: float
    error_estimate: float
    confidence: float
    orders: int
    seed: int
    #: Reasons not to trust the interval, each also raised as a warning. Normally there are none.
    reservations: tuple[str, ...]
    measures: SimulatedMeasures = field(repr=False)
    path: SamplePath = field(repr=False)
    strategy: Strategy = field(repr=False)
    problem: Problem = field(repr=False)

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval for the average cost."""
        return self._cost.interval

    @property
    def _cost(self) -> Estimate:
        return Estimate(self.average_cost, self.error_estimate)

    def ck(self, rate: Any, stock: Any, *, walks: int = 10_000) -> Estimate:
        """ck(z; i, s) of (3.5) and (3.7): the sum of k(x; d) over a walk's interventions before B_z.

        It is the mean of new walks from one state. B_z holds the top of every band of a positive rate.
        """
        return self._walk_mean("decision_cost", rate, stock, walks)

    def ct(self, rate: Any, stock: Any, *, walks: int = 10_000) -> Estimate:
        """ct(z; i, s) of (3.6) and (3.8): the sum of t(x; d) over the same walks as :meth:`ck`."""
        return self._walk_mean("decision_time", rate, stock, walks)

    def _walk_mean(self, function: str, rate: Any, stock: Any, walks: int) -> Estimate:
        from ..paper.natural_process.process import NaturalProcess

        index, level = index_of(self.problem, rate), number("stock", stock)
        if level.exact > self.problem.max_stock.exact:
            raise InputError(f"stock: {level} is above max_stock; give at most {self.problem.max_stock}")
        walks = count("walks", walks, 100, MAX_WALKS)
        plant = Plant(self.problem, layout_of(self.problem, self.strategy))
        term = getattr(NaturalProcess(self.problem), function)
        sums = walk_sums(plant, _generator(self.seed, _WALKS), (index, level.exact), walks, term)
        if skewness(sums, np.ones(walks)) > _LARGEST_SKEWNESS:
            message = "a few walks decide the mean, so its interval is not to be trusted; ask for more walks"
            warnings.warn(message, WeedaWarning, stacklevel=3)
        return ratio_estimate(sums, np.ones(walks), self.confidence)

    def to_dict(self) -> dict[str, Any]:
        """What ``weeda simulate --json`` prints. An unbounded error or end is None."""

        def finite(value: float) -> float | None:
            return value if np.isfinite(value) else None

        errors = self.measures._table(lambda estimate: finite(estimate.error_estimate))
        return {
            "average_cost": self.average_cost,
            "error_estimate": finite(self.error_estimate),
            "interval": [finite(end) for end in self.interval],
            "confidence": self.confidence,
            "orders": self.orders,
            "seed": self.seed,
            "reservations": list(self.reservations),
            "strategy": self.strategy.to_list(),
            "measures": self.measures._table(lambda estimate: estimate.value) | {"error_estimates": errors},
        }

    def _rows(self) -> list[tuple[str, Any]]:
        basis = f"{100 * self.confidence:.10g}% confidence, {self.orders:,} orders, seed {self.seed}"
        return [("Average cost", f"{self._cost} ({basis})"), *self.measures._rows()]

    def __str__(self) -> str:
        return f"{text_table(self._rows())}\n\n{self.strategy}"

    def _repr_html_(self) -> str:
        rows = self._rows() + [("Warning", text) for text in self.reservations]
        return html_table((), rows) + self.strategy._repr_html_()


def simulate(
    problem: Problem,
    strategy: Iterable[Any] | None = None,
    *,
    orders: int = 1_000_000,
    seed: int = 1,
    confidence: float = 0.95,
    path_orders: int = 200,
    progress: Callable[[str], None] | None = None,
) -> Simulation:
    """Estimate a strategy's average cost and measures by exact event simulation.

    Parameters
    ----------
    strategy : by default the problem's own.
    orders : the length of the run. The interval narrows with its square root.
    seed : the same seed gives the same run; give different ones for independent runs.
    confidence : the chance that an interval holds the true value.
    path_orders : for how many orders the sample path is kept.
    progress : called now and then with a line that says how far the run is.

    A :class:`WeedaWarning` says when the run is too short for its interval, or when the strategy may have
    more than one ergodic set.

    >>> import weeda
    >>> low, high = weeda.simulate(weeda.example(), orders=50_000, confidence=0.999).interval
    >>> low < 71.469 < high
    True
    """
    strategy = strategy_of(checked(problem), strategy)
    orders, seed = count("orders", orders, 1, MAX_ORDERS), count("seed", seed, 0, 2**128)
    path_orders = count("path_orders", path_orders, 1, MAX_PATH_ORDERS)
    confidence = float(number("confidence", confidence))
    if not 0 < confidence < 1:
        raise InputError(f"confidence: {confidence:g} is not between 0 and 1; give a share, like 0.95")
    check_progress(progress)

    plant = Plant(problem, layout_of(problem, strategy))
    hub = busiest_renewal(plant, _generator(seed, _TRIAL), min(max(orders // 20, 1_000), 10**6))
    tally, opening = _run(plant, hub, _generator(seed, _RUN), orders, path_orders, progress)
    sums, times = tally.batches()
    elapsed = times.sum(axis=0)
    costs = {
        "holding_cost": problem.holding_cost * sums["stock_time"],
        "production_cost": np.array(problem.production_cost) @ times,
        "purchase_cost": problem.purchase_cost * sums["bought"],
        "switching_cost": sums["switching_cost"],
    }
    total = np.sum(list(costs.values()), axis=0)
    cost = ratio_estimate(total, elapsed, confidence)
    demand = sums["orders"] * problem.order_size.mean
    measures = SimulatedMeasures(
        fill_rate=ratio_estimate(demand - sums["bought"], demand, confidence),
        mean_stock=ratio_estimate(sums["stock_time"], elapsed, confidence),
        short_orders=ratio_estimate(sums["short"], sums["orders"], confidence),
        switch_frequency=ratio_estimate(sums["switches"], elapsed, confidence),
        **{name: ratio_estimate(part, elapsed, confidence) for name, part in costs.items()},
        _time_shares=tuple(
            (rate, ratio_estimate(time, elapsed, confidence))
            for rate, time in zip(problem.rates, times, strict=True)
        ),
    )
    reservations = (
        *_ergodic_doubts(plant, hub, _generator(seed, _SEARCH), max(orders // 4, 20_000)),
        *_length_doubts(problem, cost, total, elapsed, sums["short"].sum()),
    )
    for reservation in reservations:
        warnings.warn(reservation, WeedaWarning, stacklevel=2)
    path = sample_path(problem, opening, path_orders)
    return Simulation(
        cost.value,
        cost.error_estimate,
        confidence,
        orders,
        seed,
        reservations,
        measures,
        path,
        strategy,
        problem,
    )


def _generator(seed: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose,)))


def _run(
    plant: Plant,
    hub: int,
    generator: np.random.Generator,
    orders: int,
    path_orders: int,
    progress: Callable[[str], None] | None,
) -> tuple[Tally, list[Legs]]:
    tally, opening, done = Tally(plant.problem, plant.layout, hub, orders), [], 0
    start_in(plant, hub)
    for block in order_blocks(plant.problem, generator, orders):
        plant.run(block)
        legs = plant.take_legs()
        tally.add(legs)
        if done < path_orders:
            opening.append(legs)
        done += int(np.count_nonzero(~legs.at_top))
        if progress:
            progress(f"{done:,} of {orders:,} orders")
    return tally, opening


def _ergodic_doubts(plant: Plant, hub: int, generator: np.random.Generator, orders: int) -> Iterator[str]:
    def name(state: int) -> str:
        rate, cell = divmod(state, plant.layout.action.shape[1])
        return f"rate {plant.problem.rates[rate]} at stock {plant.levels[(cell - 1) // 2]:.10g}"

    stray = stray_renewal(plant, generator, hub, orders)
    if stray is not None:
        yield (
            f"the strategy seems to have more than one ergodic set: from {name(stray)}, {orders:,} orders "
            f"never led to {name(hub)}, and the results hold only for a start there; "
            "change the strategy so that the sets join, or simulate longer"
        )


def _cost_can_vary(problem: Problem) -> bool:
    prices = problem.holding_cost, problem.purchase_cost, *map(max, problem.switching_cost)
    return any(prices) or len(set(problem.production_cost)) > 1


def _length_doubts(
    problem: Problem, cost: Estimate, total: Floats, elapsed: Floats, shortages: float
) -> Iterator[str]:
    # An event that a run never shows may still be expected three times in it, at 95% confidence.
    unseen = 3 * problem.purchase_cost * problem.order_size.mean / elapsed.sum()
    if total.size < _FEWEST_BATCHES:
        reason = f"it holds fewer than {_FEWEST_BATCHES} independent cycles"
    elif skewness(total, elapsed) > _LARGEST_SKEWNESS:
        reason = "a few rare cycles decide the cost"
    elif shortages < _FEW_SHORTAGES and unseen > cost.error_estimate:
        reason = "shortages are so rare that their cost may be missing"
    elif cost.error_estimate <= ROUNDING * cost.value and _cost_can_vary(problem):
        reason = "the cost never varied, so a rare event may be missing"
    else:
        return
    yield f"the run is too short for its interval to be trusted: {reason}; raise orders, or use evaluate"

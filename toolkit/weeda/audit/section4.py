"""Section 4: improvement, cutting, and what the optimal strategy satisfies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from weeda_derivations import notation as n

from ..model.numbers import Floats
from ..model.problem import layout_of
from ..model.strategy import Strategy
from ..policy.interface import evaluate, solve
from ..policy.steps import improve
from .amounts import Amount
from .claims import Claim, Probe
from .reading import Reading, both_forms
from .trials import SHARES, Band, NotApplicable, Trial, Values, cells_of

_MOST_CYCLES, _MOST_SUMS = 25, 2_000
#: A threshold is less exact than the cost, which is flat around it.
_THRESHOLD_ERROR = 1e-8


def _stocks(z: Values) -> Floats:
    """An even grid, and points in each stretch between thresholds, however narrow."""
    between = z.levels[:-1, None] + np.diff(z.levels)[:, None] * np.array(SHARES)
    return np.append((np.arange(40) + SHARES[1]) * z.trial.store / 40, between[between > 0])


def _first_following(z: Values, first: Strategy, rate: int, stock: Floats) -> Amount:
    """c(z₁; i, s): make the switches of ``first`` at once, and then follow z."""
    problem = z.trial.problem
    layout = layout_of(problem, first)
    cells = cells_of(layout, stock)
    final, after = layout.final[rate, cells], np.maximum(stock, 0)
    total = layout.charges(np.array(problem.switching_cost, dtype=float))[rate, cells] - z.totals(rate, stock)
    for target in np.unique(final).tolist():
        total += (z.totals(target, after) + z.c(target, after)) * (final == target)
    return total


def _least_over_decisions(z: Values, stock: Floats) -> list[Amount]:
    """min_d c(d.z; i, s) for each rate, where d may be several switches in a row."""
    rates = range(len(z.trial.problem.rates))
    fees, totals = z.trial.problem.switching_cost, [z.totals(rate, stock) for rate in rates]
    least = [z.c(rate, stock) for rate in rates]
    for _ in rates:
        before = [each.value for each in least]
        for rate in rates:
            for target in rates:
                offer = totals[target] - totals[rate] + least[target] + fees[rate][target]
                least[rate] = offer.where(offer.value < least[rate].value - offer.error, least[rate])
        if np.array_equal(before, [each.value for each in least]):
            break
    return least


def _minimum(optimal: bool, trial: Trial) -> Iterator[Probe]:
    z = trial.optimum if optimal else trial.start
    stock = _stocks(z)
    least = _least_over_decisions(z, stock)

    def residual(rate: int) -> Amount:
        reached = z.c(rate, stock) if optimal else _first_following(z, trial.improved, rate, stock)
        return reached - least[rate]

    return (Probe(partial(residual, rate)) for rate in (0, *trial.rates))


def _postponed(trial: Trial, band: Band, stock: float) -> Amount:
    """c(A.z₁; x) of (4.2), where A is all but this band."""
    z, improved = trial.start, layout_of(trial.problem, trial.improved)
    now = partial(_first_following, z, trial.improved, band.rate)

    def on_arrival(stock: Floats) -> Amount:
        if stock.ndim or not band.upper == stock < trial.store:
            return now(stock)
        # Where c jumps at the top, rising stock can wait for the value just above it.
        at, above = now(stock), now(stock + 1e-11 * trial.store)
        return at.where(at.value < above.value, above)

    return trial.exit_mean(
        band, stock, on_arrival, np.append(z.levels, np.array(improved.levels, dtype=float))
    )


def _postponing_pays(trial: Trial) -> Iterator[Probe]:
    def loss(band: Band, stock: float) -> Amount:
        now = _first_following(trial.start, trial.improved, band.rate, np.array(stock))
        return (_postponed(trial, band, stock) - now).above_zero()

    # Near its foot a band covers interventions that were cut.
    return (Probe(partial(loss, band, band.stock(SHARES[0]))) for band in trial.following.some_bands)


def _wider_bands(z: Values) -> Iterator[tuple[Band, float]]:
    """Bands of z made a little wider, each with a stock that it has gained and in which z intervenes."""
    for band in z.some_bands:
        reach = SHARES[1] * z.trial.length(band.rate) / 2
        wider = [(band._replace(lower=band.lower - reach), band.lower - reach / 2)]
        wider += [(band._replace(upper=band.upper + reach), band.upper + reach / 2)] * bool(band.rate)
        for each, stock in wider:
            if (
                reach < stock < z.trial.store - reach
                and z.layout.action[band.rate, cells_of(z.layout, stock)] != band.rate
            ):
                yield each, stock


def _without_cutting(trial: Trial) -> Amount:
    """The cost at which improvement alone comes to rest."""
    z = trial.start.strategy
    for _ in range(_MOST_CYCLES):
        before, z = z, improve(trial.problem, z)
        if z.instructions(6) == before.instructions(6):
            return Values(trial, evaluate(trial.problem, z)).cost
    raise NotApplicable(f"improvement alone does not come to rest in {_MOST_CYCLES} cycles")


def _union_or_intersection(trial: Trial) -> Iterator[Probe]:
    """X itself satisfies (4.3), so the union is X, and with it (4.6) leaves z₁ uncut."""

    def with_cutting() -> Amount:
        end = solve(trial.problem, trial.start.strategy)
        return Amount.of(end.average_cost, end.optimality_gap + least.result.optimality_gap) - least.cost

    def gain(wider: Band, stock: float) -> Amount:
        now = _first_following(trial.start, trial.improved, wider.rate, np.array(stock))
        return (now - _postponed(trial, wider, stock)).above_zero()

    trial.require_few_corners()
    least = trial.optimum
    yield Probe(with_cutting, lambda: _without_cutting(trial) - least.cost)
    yield from (Probe(partial(gain, *wider)) for wider in _wider_bands(trial.following))


def _next_strategy(trial: Trial) -> Iterator[Probe]:
    def foreign_decisions() -> Amount:
        z, improved = trial.following, layout_of(trial.problem, trial.improved)
        stock = _stocks(z)
        ours, theirs = (
            z.layout.action[:, cells_of(z.layout, stock)],
            improved.action[:, cells_of(improved, stock)],
        )
        foreign = (ours != theirs) & (ours != np.arange(len(ours))[:, None])
        return Amount(foreign.sum(), 0, foreign.size)

    yield Probe(foreign_decisions)
    yield Probe(lambda: (trial.following.cost - trial.start.cost).above_zero())


def _nothing_left_to_cut(trial: Trial) -> Iterator[Probe]:
    z = trial.optimum

    def gain(wider: Band, stock: float) -> Amount:
        c = partial(z.c, wider.rate)
        return (c(np.array(stock)) - trial.exit_mean(wider, stock, c, z.levels)).above_zero()

    return (Probe(partial(gain, *wider)) for wider in _wider_bands(z))


def _lower_levels(trial: Trial) -> Iterator[Probe]:
    z = trial.optimum

    def residual(band: Band) -> Amount:
        c = partial(z.c, band.rate)
        switching = c(np.array(band.lower - 1e-11 * trial.store))
        return _at_threshold(trial.exit_mean(band, band.lower, c, z.levels) - switching)

    bands = [band for band in z.some_bands if band.lower > 0]
    if not bands:
        raise NotApplicable("the optimal strategy has no lower level above 0")
    return (Probe(partial(residual, band)) for band in bands)


def _at_threshold(residual: Amount) -> Amount:
    return residual + Amount(0, _THRESHOLD_ERROR * residual.size, 0)


def _in_band(z: Values, band: Band, stock: float) -> Reading:
    reading = Reading.of(z.trial, band.rate).at({n.b1: band.lower, n.b2: stock, n.s: stock})
    return replace(reading.meaning({n.c_i: lambda stock: z.c(band.rate, np.asarray(stock))}), levels=z.levels)


def _postponement(trial: Trial) -> Iterator[Probe]:
    """Waiting from inside one of z's bands until its top is what z does, so it is worth c(z; x)."""
    z = trial.start

    def residual(band: Band, equation: sp.Rel) -> Amount:
        stock = band.stock(SHARES[1])
        rise = band.upper - stock
        # b₂ + db must not be rounded past the top.
        rise -= max(stock + rise - band.upper, 0)
        return _in_band(z, band, stock).at({n.db: rise, n.postponed: z.c(band.rate, np.array(stock))})(
            equation
        )

    return (both_forms("4.9", partial(residual, band)) for band in z.some_bands if band.rate)


def _upper_levels(trial: Trial) -> Iterator[Probe]:
    z = trial.optimum

    def residual(band: Band, equation: sp.Rel) -> Amount:
        gaps = trial.corners_below([band.upper], _MOST_SUMS)[:-1, None] - z.levels
        if (np.abs(gaps) < 1e-7 * trial.span).any():
            raise NotApplicable(
                "the upper level is a sum of atoms above a threshold, so the slope jumps there"
            )
        reading = _in_band(z, band, band.upper)
        reading = replace(
            reading, length=min(reading.length, z.levels[z.levels > band.upper][0] - band.upper)
        )
        return _at_threshold(reading(equation).against(z.cost.size / trial.problem.rates[band.rate]))

    bands = [band for band in z.some_bands if band.rate and band.upper < trial.store]
    if not bands:
        raise NotApplicable("the optimal strategy has no upper level below M")
    return (both_forms("4.10", partial(residual, band)) for band in bands)


_IMPROVES = "weeda.improve's decisions against the least of (4.1), on a grid"
_POSTPONES = "how far postponing until weeda.cut's set costs more than z₁ at once, by quadrature against G"

CLAIMS = (
    Claim(
        "4.1",
        "One decision, and then z",
        "weeda.improve",
        _IMPROVES,
        partial(_minimum, False),
        "c(d.z; x) = k(x; d) − r·t(x; d) + E[c(z; u) | d]",
        is_definition=True,
    ),
    Claim(
        "4.2",
        "Postponing z until a set A",
        "weeda.cut",
        _POSTPONES,
        _postponing_pays,
        "c(A.z; x) = ∫ c(z; u) P_A⁽¹⁾(du; x)",
        is_definition=True,
    ),
    Claim(
        "4.3",
        "The sets K_z worth waiting for",
        "weeda.cut",
        _POSTPONES,
        _postponing_pays,
        "A is in K_z if c(A.z; x) ≤ c(z; x) for every x",
        is_definition=True,
    ),
    Claim(
        "4.4",
        "The set A′ that survives the cut",
        "weeda.cut",
        "how far above the least cost the iteration ends, and what a set smaller than weeda.cut's would gain",
        _union_or_intersection,
        "A′_z = ⋃ A, over A in K_z",
        "A′_z = ⋂ A, over A in K_z",
        note="The whole state space is in K_z, so a union cuts nothing, and the iteration can never drop an "
        "intervention. Later in the section the text itself speaks of an intersection.",
    ),
    Claim(
        "4.5",
        "The best decision d*",
        "weeda.improve",
        _IMPROVES,
        partial(_minimum, False),
        "c(d*.z; x) = min c(d.z; x), over d in D(x)",
        is_definition=True,
    ),
    Claim(
        "4.6",
        "The next strategy",
        "weeda.cut",
        "the share of its switches that are not z₁'s, and how far its cost rises",
        _next_strategy,
        "z⁽ⁿ⁺¹⁾(x) = z₁⁽ⁿ⁾(x) in A′, and the null decision elsewhere",
        is_definition=True,
    ),
    Claim(
        "4.7",
        "No decision improves the optimum",
        "weeda.solve",
        "c of weeda.solve's strategy against the least of (4.1), on a grid",
        partial(_minimum, True),
        "min c(d.z₀; x) = c(z₀; x), over d in D(x)",
    ),
    Claim(
        "4.8",
        "No cut improves the optimum",
        "weeda.solve",
        "what widening a band of weeda.solve's strategy gains, by quadrature against G",
        _nothing_left_to_cut,
        "A′_z₀ = A_z₀",
        note="Two equations bear this number. The second is 4.8b here.",
    ),
    Claim(
        "4.8b",
        "The condition on a lower level",
        "weeda.cut",
        "waiting against switching at the optimal lower levels, by quadrature against G",
        _lower_levels,
        "∫ c(z₁; i, u) dGᵢ(u; b₁; b₁, b₂) + Pᵢ(b₂; b₁; b₁)·c(z₁; i, b₂), which is to equal c(z₁; i, b₁)",
        note="This is the second equation that bears the number (4.8).",
    ),
    Claim(
        "4.9",
        "The worth of postponing a switch",
        "weeda.cut",
        "c inside a band against waiting until its top, by quadrature against G",
        _postponement,
    ),
    Claim(
        "4.10",
        "The condition on an upper level",
        "weeda.cut",
        "the left side at the optimal upper levels, by quadrature and differences",
        _upper_levels,
        note="Both forms have the same left side. It vanishes at the best level, as the text around it says, so a "
        "small residual is a failure of the printed ≠. That sign may be the transcription's.",
    ),
)

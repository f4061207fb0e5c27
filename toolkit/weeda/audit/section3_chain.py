"""Section 3, (3.1) to (3.14): the function c(z; x) and the embedded chain.

c and r come from the relative values, and ck, ct and P from the chain, so an equation with both sets one route
against the other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..model.numbers import Floats
from .amounts import Amount
from .claims import Claim, Probe
from .trials import SHARES, Band, NotApplicable, Trial, Values, cells_of

_WALKS = 4_000
#: A simulated mean may be out by this many half-widths of its 95% interval: about six standard errors.
_SPREAD = 3
_State = tuple[int, float]


def _running_states(z: Values) -> list[tuple[Band, float]]:
    return [(band, band.stock(SHARES[1])) for band in z.some_bands]


def _switching_states(z: Values) -> list[_State]:
    """States outside B_z in which z intervenes: a shortage, and the middle of each stretch of stock."""
    stocks = [z.levels[0] - SHARES[0] * z.trial.span, *(z.levels[:-1] + SHARES[1] * np.diff(z.levels))]
    states = [(rate, stock) for rate in (0, *z.trial.rates) for stock in stocks]
    found = [(rate, stock) for rate, stock in states if _decision(z, rate, stock) != rate]
    return found[:: 1 + len(found) // 12]


def _decision(z: Values, rate: int, stock: float) -> int:
    return int(z.layout.action[rate, cells_of(z.layout, stock)])


def _mean_at_next_intervention(z: Values, rate: int, stock: float) -> Amount:
    """∫ c dP⁽¹⁾, from a state in which z may intervene at once."""
    if _decision(z, rate, stock) != rate:
        return z.c(rate, np.array(stock))
    for band in z.bands:
        if band.rate == rate and band.lower <= stock <= band.upper:
            return z.trial.exit_mean(band, stock, partial(z.c, rate), z.levels)
    raise NotApplicable("the rate runs at a single level only")


def _defining_equation(trial: Trial) -> Iterator[Probe]:
    z = trial.start

    def residual(rate: int, stock: float) -> Amount:
        target, at = _decision(z, rate, stock), np.array(stock)
        return (
            z.c(rate, at)
            - z.decision(rate, at, target)
            - _mean_at_next_intervention(z, target, max(stock, 0))
        )

    return (Probe(partial(residual, *state)) for state in _switching_states(z)[::2])


def _null_decisions(trial: Trial) -> Iterator[Probe]:
    z = trial.start

    def residual(rate: int, stock: float) -> Amount:
        return z.c(rate, np.array(stock)) - _mean_at_next_intervention(z, rate, stock)

    return (Probe(partial(residual, band.rate, stock)) for band, stock in _running_states(z))


def _interventions(trial: Trial) -> Iterator[Probe]:
    z = trial.start

    def residual(rate: int, stock: float) -> Amount:
        target, at = _decision(z, rate, stock), np.array(stock)
        return z.c(rate, at) - z.decision(rate, at, target) - z.c(target, np.maximum(at, 0))

    return (Probe(partial(residual, *state)) for state in _switching_states(z))


def _simulated(function: str, switching: bool, trial: Trial) -> Iterator[Probe]:
    z, total = trial.start, {"ck": "cost", "ct": "time"}[function]

    def residual(rate: int, stock: float) -> Amount:
        exact = trial.from_chain(function, rate, stock)
        mean = getattr(trial.simulation, function)(trial.problem.rates[rate], stock, walks=_WALKS)
        # An intervention too rare to turn up in the sample adds nothing to its standard error.
        largest = max(
            trial.call(total, each, np.array([0, z.levels[-2]])).value.max() for each in (0, *trial.rates)
        )
        largest += max(map(max, trial.problem.switching_cost)) * (function == "ck")
        return (exact - Amount.of(mean.value, _SPREAD * mean.error_estimate + 20 * largest / _WALKS)).against(
            largest
        )

    # A walk that goes on at a slow rate may meet more interventions, and so says more.
    by_target = sorted(_switching_states(z), key=lambda state: _decision(z, *state))
    states = by_target if switching else [(band.rate, stock) for band, stock in _running_states(z)]
    return (Probe(partial(residual, *state)) for state in states[:2])


def _tops(trial: Trial) -> list[_State]:
    """B_z."""
    return [(trial.problem.rates.index(rate), float(stock)) for rate, stock in trial.chain.states]


def _from_top(trial: Trial, rate: int, stock: float) -> _State:
    """z(y_i). Under a rule that is open at y_i, the switch is the one for the stocks just above."""
    above = min(np.nextafter(stock, np.inf), trial.store)
    stock = stock if _decision(trial.start, rate, stock) != rate else float(above)
    return _decision(trial.start, rate, stock), stock


def _chain_values(trial: Trial) -> list[Amount]:
    return [trial.start.c(rate, np.array(stock)) for rate, stock in _tops(trial)]


def _stored(trial: Trial, value: float) -> Amount:
    """A number from the chain's system, which is as good as the r that it gave."""
    return Amount.of(value, abs(value) * 100 * trial.chain.error_estimate / (trial.start.cost.size or 1))


def _linear_system(trial: Trial) -> Iterator[Probe]:
    def residual(row: int) -> Amount:
        chain, values = trial.chain, _chain_values(trial)
        walk = _stored(trial, chain.ck_star[row]) - trial.start.cost * _stored(trial, chain.ct_star[row])
        chances = chain.transitions[row]
        return (
            values[row]
            - walk
            - sum(_stored(trial, p) * value for p, value in zip(chances, values, strict=True))
        )

    return (Probe(partial(residual, row)) for row in range(len(trial.chain.states)))


def _starred(function: str, trial: Trial) -> Iterator[Probe]:
    def residual(row: int, rate: int, stock: float) -> Amount:
        target, stock = _from_top(trial, rate, stock)
        whole = _stored(trial, getattr(trial.chain, f"{function}_star")[row])
        return whole - _term(trial, function, rate, stock, target) - trial.from_chain(function, target, stock)

    return (Probe(partial(residual, row, *top)) for row, top in enumerate(_tops(trial)))


def _term(trial: Trial, function: str, rate: int, stock: Floats | float, target: int) -> Amount:
    """k(x; d) for ck, and t(x; d) for ct."""
    name = {"ck": "decision_cost", "ct": "decision_time"}[function]
    return trial.call(name, rate, stock, trial.problem.rates[target])


def _from_any_state(trial: Trial) -> Iterator[Probe]:
    z = trial.start

    def residual(rate: int, stock: float) -> Amount:
        walk = trial.from_chain("ck", rate, stock) - z.cost * trial.from_chain("ct", rate, stock)
        chances = [trial.from_chain("entry_probability", rate, stock, top) for top, _ in trial.chain.states]
        onward = sum(chance * value for chance, value in zip(chances, _chain_values(trial), strict=True))
        return z.c(rate, np.array(stock)) - walk - onward

    states = [*((band.rate, stock) for band, stock in _running_states(z)), *_switching_states(z)]
    return (Probe(partial(residual, *state)) for state in states)


def _with_and_without_dashes(residual: Callable[..., Amount], *arguments: object) -> Probe:
    return Probe(partial(residual, 1, *arguments), partial(residual, -1, *arguments))


def _sum_recursion(trial: Trial) -> Iterator[Probe]:
    z = trial.start

    def switched(sign: int, function: str, rate: int, stock: Floats) -> Amount:
        def outcome(target: int, stock: Floats) -> Amount:
            onward = trial.from_chain(function, target, np.maximum(stock, 0))
            return sign * _term(trial, function, rate, stock, target) + onward

        return z.by_decision(rate, stock, outcome)

    def running(function: str, band: Band, stock: float) -> Amount:
        below = trial.undershoot_mean(band, stock, partial(switched, 1, function, band.rate), z.levels)
        return trial.from_chain(function, band.rate, stock) - below

    def switching(sign: int, function: str, rate: int, stock: float) -> Amount:
        return trial.from_chain(function, rate, stock) - switched(sign, function, rate, np.array(stock))

    for function in ("ck", "ct"):
        yield from (Probe(partial(running, function, *state)) for state in _running_states(z))
        yield from (_with_and_without_dashes(switching, function, *state) for state in _switching_states(z))
        yield from (Probe(partial(trial.from_chain, function, *top)) for top in _closed_tops(trial))


def _closed_tops(trial: Trial) -> list[_State]:
    return [(rate, stock) for rate, stock in _tops(trial) if _decision(trial.start, rate, stock) != rate]


def _chance_recursion(trial: Trial) -> Iterator[Probe]:
    z = trial.start

    def chance(top: int, rate: int, stock: Floats | float) -> Amount:
        return trial.from_chain("entry_probability", rate, stock, trial.problem.rates[top]).against(1)

    def switched(top: int, rate: int, stock: Floats) -> Amount:
        return z.by_decision(rate, stock, lambda target, stock: chance(top, target, np.maximum(stock, 0)))

    def running(sign: int, top: int, band: Band, stock: float) -> Amount:
        if band.lower == 0 and (z.layout.action[band.rate, : z.layout.zero] == band.rate).any():
            raise NotApplicable("a rate runs on after some shortages and not others, so it has no single b₁")
        if band.rate < top:
            expected = trial.undershoot_mean(band, stock, partial(switched, top, band.rate), z.levels)
        elif band.rate == top:
            expected = sign * trial.call("exit_probability", top, stock, band.lower, band.upper)
        else:
            expected = Amount.of(0.0)
        return chance(top, band.rate, stock) - expected

    def switching(sign: int, top: int, rate: int, stock: float) -> Amount:
        return chance(top, rate, stock) - sign * switched(top, rate, np.array(stock))

    for top in {top for top, _ in _tops(trial)} & set(trial.rates):
        yield from (_with_and_without_dashes(running, top, *state) for state in _running_states(z))
        yield from (_with_and_without_dashes(switching, top, *state) for state in _switching_states(z))


_C = "weeda.EmbeddedChain.c"
_BY_QUADRATURE = "c from the relative values, by quadrature against G"
_SIMULATED = f"the chain's value against the mean of {_WALKS:,} simulated walks"
_TWO_ROUTES = "the chain's ck, ct and P, with c and r from the relative values"
_SUMS = """\
ck(z; x) = ∫ (k(u; z(u)) + ck(z; z(u))) dGᵢ(u)  inside a band
           {dash}k(x; z(x)) + ck(z; z(x))  at an intervention outside B_z
           {dash}0  in B_z"""
_CHANCES = """\
P(yⱼ; i, s) = ∫ P(yⱼ; z(i, u)) dGᵢ(u)  inside a band, i < j
              {dash}Pᵢ(b₂; s; b₁)  inside a band, i = j
              {dash}P(yⱼ; z(i, s))  at an intervention
              0  inside a band, i > j"""
_DASHES = (
    "The dashes that lead the middle cases are tried as minus signs. One stands before a 0, so they are almost "
    "surely the transcription's remains of a brace."
)

CLAIMS = (
    Claim(
        "3.1",
        "The function c(z; x)",
        _C,
        _BY_QUADRATURE,
        _defining_equation,
        "c(z; x) = k(x; z(x)) − r·t(x; z(x)) + ∫ c(z; u) P⁽¹⁾(du; z; x)",
        is_definition=True,
    ),
    Claim(
        "3.2",
        "c under a null decision",
        _C,
        _BY_QUADRATURE,
        _null_decisions,
        "c(z; x) = ∫ c(z; u) P⁽¹⁾(du; z; x)",
    ),
    Claim(
        "3.3",
        "c inside a band",
        _C,
        _BY_QUADRATURE,
        _null_decisions,
        "c(z; i, s) = ∫ c(z; i, u) dGᵢ(u; s; b₁, b₂) + Pᵢ(b₂; s; b₁)·c(z; i, b₂)\n"
        "without the second term at rate 0, and without the first where there is no b₁",
    ),
    Claim(
        "3.4",
        "c at an intervention",
        _C,
        "c from the relative values",
        _interventions,
        "c(z; x) = k(x; z(x)) − r·t(x; z(x)) + c(z; z(x))",
    ),
    *(
        Claim(
            label,
            f"{name} {'at an intervention' if switching else 'inside a band'}",
            f"weeda.EmbeddedChain.{name}",
            _SIMULATED,
            partial(_simulated, name, switching),
            f"{name}(z; x) = E Σ {name[1]}(uₗ; z(uₗ)), over the interventions before B_z"
            + ", x included" * switching,
            is_definition=True,
        )
        for label, name, switching in (
            ("3.5", "ck", False),
            ("3.6", "ct", False),
            ("3.7", "ck", True),
            ("3.8", "ct", True),
        )
    ),
    Claim(
        "3.9",
        "The linear system on B_z",
        "weeda.EmbeddedChain",
        _TWO_ROUTES,
        _linear_system,
        "c(z; yᵢ) = ck*(z; yᵢ) − r·ct*(z; yᵢ) + Σ P(yⱼ; yᵢ)·c(z; yⱼ)",
    ),
    *(
        Claim(
            label,
            f"{name}* from a state of B_z",
            "weeda.EmbeddedChain",
            "the chain's values, with the natural process's",
            partial(_starred, name),
            f"{name}*(z; yᵢ) = {name[1]}(yᵢ; z(yᵢ)) + {name}(z; z(yᵢ))",
        )
        for label, name in (("3.10", "ck"), ("3.11", "ct"))
    ),
    Claim(
        "3.12",
        "c outside B_z",
        _C,
        _TWO_ROUTES,
        _from_any_state,
        "c(z; x) = ck(z; x) − r·ct(z; x) + Σ P(yⱼ; x)·c(z; yⱼ)",
    ),
    Claim(
        "3.13",
        "The recursion for ck and ct",
        "weeda.EmbeddedChain.ck",
        "the chain's values, by quadrature against G",
        _sum_recursion,
        _SUMS.format(dash="− "),
        _SUMS.format(dash=""),
        note=_DASHES,
    ),
    Claim(
        "3.14",
        "The recursion for P(yⱼ; x)",
        "weeda.EmbeddedChain.entry_probability",
        "the chain's values, by quadrature against G",
        _chance_recursion,
        _CHANCES.format(dash="− "),
        _CHANCES.format(dash=""),
        note=_DASHES,
    ),
)

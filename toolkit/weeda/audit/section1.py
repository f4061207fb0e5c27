"""Section 1: the forced interventions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from .amounts import Amount
from .claims import Claim, Probe
from .trials import SHARES, Trial


def _violations(wrong: list[bool]) -> Amount:
    return Amount(sum(wrong), 0, len(wrong))


def _always_intervenes(trial: Trial) -> Iterator[Probe]:
    def residual() -> Amount:
        z, (idle, *running) = trial.optimum.strategy, trial.problem.rates
        forced = [(idle, -share * trial.span) for share in SHARES]
        forced += [(rate, trial.problem.max_stock) for rate in running]
        return _violations([z.decision(rate, stock) == rate for rate, stock in forced])

    yield Probe(residual)


def _walks_end(trial: Trial) -> Iterator[Probe]:
    def residual(rate: int) -> Amount:
        stock = trial.store * np.array([-0.5, 0, 0.5, 1])
        forced = stock >= trial.store if rate else stock < 0
        return _violations(list((trial.call("time", rate, stock).value == 0) != forced))

    return (Probe(partial(residual, rate)) for rate in (0, *trial.rates))


CLAIMS = (
    Claim(
        "1.1",
        "Every strategy intervenes in A₀",
        "weeda.model.layout.lay_out",
        "the share of states in A₀ where the optimal strategy does not intervene",
        _always_intervenes,
        "A_z ⊃ A₀",
        is_definition=True,
    ),
    Claim(
        "1.2",
        "The forced interventions A₀",
        "weeda.model.layout.lay_out",
        "the share of states where t = 0 outside A₀, or t > 0 inside it",
        _walks_end,
        "A₀ = {(i, s): s ≥ M, i > 1} ∪ {(1, s): s < 0}",
        is_definition=True,
    ),
)

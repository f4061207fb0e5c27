"""From a claim to its verdict: derive it, try it on each problem, and weigh the residuals."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

import weeda_derivations as wd
from weeda_derivations.derivation import draw

from ..errors import WeedaError, WeedaWarning
from .amounts import Amount
from .claims import Claim
from .trials import NotApplicable, Trial
from .verdicts import Evidence, Residual, Verdict

#: A relative residual below this passes, whatever the error estimates say.
_FLOOR = 1e-8
#: A check whose errors may be above this, relative to the terms, shows nothing.
_USELESS = 0.1


def weigh(amounts: Iterable[Amount], *, unequal: bool = False) -> Residual:
    """The worst of these residuals. With ``unequal`` the claim is that they do not vanish."""
    found = []
    for amount in amounts:
        size = np.maximum(amount.size, 1e-280)
        residuals, tolerances = np.broadcast_arrays(np.abs(amount.value) / size, _FLOOR + amount.error / size)
        for residual, tolerance in zip(residuals.ravel().tolist(), tolerances.ravel().tolist(), strict=True):
            if tolerance < _USELESS:
                found.append(Residual(residual, tolerance, (residual <= tolerance) != unequal))
    if not found:
        raise NotApplicable("the errors of computation are too large for the check to show anything")
    return max(found, key=lambda each: (not each.holds, each.residual))


def _evidence(claim: Claim, trial: Trial) -> Evidence:
    ours, printed, reason = [], [], "the strategy has no state of this kind"
    unequal = isinstance(wd.PRINTED.get(claim.label), sp.Ne)
    # What a solver warns of is in its error estimates, which widen the tolerance.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeedaWarning)
        try:
            for probe in claim.probes(trial):
                try:
                    corrected = probe.ours()
                    printed.append(probe.printed() if probe.printed else corrected)
                    ours.append(corrected)
                except WeedaError as error:
                    reason = str(error)
            if not ours:
                raise NotApplicable(reason)
            return Evidence(trial.name, weigh(printed, unequal=unequal), weigh(ours))
        except WeedaError as error:
            # A solver's message goes on to a remedy that is not the audit's.
            return Evidence(trial.name, None, None, str(error).split("; ")[0])


def judge(claim: Claim, trials: Sequence[Trial], reserve: Sequence[Trial] = ()) -> Verdict:
    """The ``reserve`` is called on for as long as the evidence leaves the verdict open."""
    printed, corrected, is_definition = claim.printed, claim.corrected or None, claim.is_definition
    residual = agrees = None
    if claim.label in wd.PRINTED:
        comparison = wd.compare(claim.label, wd.PRINTED[claim.label])
        residual, agrees = str(comparison.residual), comparison.agrees
        printed, derived = (textwrap.dedent(draw(form)) for form in (comparison.stated, comparison.derived))
        corrected, is_definition = None if agrees else derived, wd.derive(claim.label).is_definition
    evidence = [_evidence(claim, trial) for trial in trials]
    for trial in reserve:
        if any(each.printed and not (corrected and each.printed.holds) for each in evidence):
            break
        evidence.append(_evidence(claim, trial))
    return Verdict(
        label=claim.label,
        title=claim.title,
        implemented_by=claim.implemented_by,
        printed=printed,
        corrected=corrected,
        symbolic_residual=residual,
        symbolic_agrees=agrees,
        method=claim.method,
        evidence=tuple(evidence),
        is_definition=is_definition,
        note=claim.note,
    )

"""Pickles that outlive the layout of the package.

A pickle names one function, ``weeda._restore``, and says what it holds by a name from ``_HOMES``. So code may move:
only that table changes. Pickles of version 0.1 name modules, and ``_MOVED`` serves those that have changed since.
"""

from __future__ import annotations

import copyreg
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)

#: The name of each kind of object that a pickle may hold, by today's module. A name here never changes; if its class
#: is renamed, it becomes "name=NewName".
_HOMES = {
    "audit.pages": "Typeset",
    "audit.section5.causes": "Attempt",
    "audit.section5.comparison": "ExactRow SectionFive",
    "audit.section5.printed": "PrintedRow",
    "audit.verdicts": "Audit Discrepancy Evidence Verdict",
    "crosschecking.report": "CheckedClaim Crosscheck",
    "evaluators.precise.numbers": "PreciseNumber=_shown",
    "exact_numbers": "Number",
    "model.problem": "Problem",
    "model.strategy": "Interval Rule Strategy",
    "order_sizes.adapters": "ForeignLaw=_Foreign",
    "order_sizes.atomic": "Deterministic Discrete Empirical",
    "order_sizes.continuous": "Exponential Gamma Lognormal Lomax Uniform Weibull",
    "order_sizes.counted": "Counted",
    "order_sizes.from_density": "FromDensity",
    "order_sizes.mixtures": "Hyperexponential Mixture",
    "order_sizes.phase_type": "PhaseType",
    "order_sizes.symbolic": "SymbolicLaw",
    "orders.fit_results": "Fit",
    "orders.likelihood": "Candidate",
    "orders.orders": "Orders",
    "orders.periods": "Period",
    "paper.embedded_chain": "EmbeddedChain",
    "paper.natural_process": "NaturalProcess",
    "policy.history": "History Iteration",
    "policy.measures": "Measures",
    "policy.results": "Evaluation Solution",
    "policy.stationary": "StationaryDistribution",
    "proof.results": "Proof",
    "simulation.estimates": "SimulatedMeasures Simulation",
    "simulation.intervals": "Estimate",
    "simulation.paths": "SamplePath",
    "what_if.sensitivity": "Sensitivities",
    "what_if.sweep_results": "Point Sweep",
}
#: What version 0.1 wrote, and its name in ``_HOMES``. None is for a cache, which is read and thrown away.
_MOVED: dict[str, dict[str, str | None]] = {
    "weeda.audit.section5.comparison": {"Row": "ExactRow"},
    "weeda.audit.verdicts": {"Residual": "Discrepancy"},
    "weeda.embedded_chain.chain": {"EmbeddedChain": "EmbeddedChain"},
    "weeda.history.fit_results": {"Fit": "Fit"},
    "weeda.history.likelihood": {"Candidate": "Candidate"},
    "weeda.history.orders": {"Orders": "Orders"},
    "weeda.model.numbers": {"Number": "Number"},
    "weeda.natural_process.process": {"NaturalProcess": "NaturalProcess"},
    "weeda.precise.evaluation": {"PreciseValues": None},
    "weeda.precise.numbers": {"_shown": "PreciseNumber"},
    "weeda.quadrature.mesh": {"Mesh": None},
}


def _named(name: str) -> Any:
    for home, entries in _HOMES.items():
        for entry in entries.split():
            if entry.partition("=")[0] == name:
                return getattr(import_module(f"weeda.{home}"), entry.rpartition("=")[2])
    raise ImportError(f"this pickle holds a {name}, which this version of weeda does not know; upgrade weeda")


def _restore(name: str, blank: bool, *arguments: Any) -> Any:
    maker = _named(name)
    return maker.__new__(maker, *arguments) if blank else maker(*arguments)


_restore.__module__ = "weeda"


def pickled_by_name(kind: Kind) -> Kind:
    """Make the class's pickles independent of where it lives. It must be in ``_HOMES``."""
    entries = (entry.partition("=") for line in _HOMES.values() for entry in line.split())
    name = next(name for name, _, now in entries if kind.__name__ in (name, now))

    def reduced(instance: Any) -> Any:
        maker, arguments, *state = instance.__reduce_ex__(2)
        blank = maker is copyreg.__newobj__  # type: ignore[attr-defined]
        return _restore, (name, blank, *arguments[blank:]), *state

    copyreg.pickle(kind, reduced)
    for former, now in _MOVED.get(kind.__module__, {}).items():
        if now == name:
            setattr(sys.modules[kind.__module__], former, kind)
    return kind


class _Discarded:
    def __setstate__(self, state: Any) -> None:
        pass


class _FormerModules:
    """The last resort of ``import``: a module of ``_MOVED`` that is gone, or the package that it was in."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        known = any(f"{module}.".startswith(f"{name}.") for module in _MOVED)
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for former, now in _MOVED.get(module.__name__, {}).items():
            setattr(module, former, _named(now) if now else _Discarded)


sys.meta_path.append(_FormerModules())

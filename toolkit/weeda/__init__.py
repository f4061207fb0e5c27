"""Optimal switching among production rates under compound Poisson demand, after P.J. Weeda (1968)."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._version import __version__
from .pickling import _restore as _restore

if TYPE_CHECKING:
    from . import audit as audit
    from . import plots as plots
    from .crosschecking.interface import Crosscheck, crosscheck
    from .errors import AccuracyError, InputError, WeedaError, WeedaWarning
    from .files.problem_file import example, load
    from .model.problem import Problem
    from .model.strategy import Interval, Rule, Strategy
    from .order_sizes.atomic import Deterministic, Discrete, Empirical
    from .order_sizes.base import OrderSize
    from .order_sizes.continuous import Exponential, Gamma, Lognormal, Lomax, Uniform, Weibull
    from .order_sizes.from_density import FromDensity
    from .order_sizes.mixtures import Hyperexponential, Mixture
    from .order_sizes.phase_type import PhaseType
    from .orders.fitting import Fit, fit
    from .orders.orders import read_orders
    from .paper.embedded_chain import EmbeddedChain
    from .paper.natural_process import NaturalProcess
    from .policy.history import Iteration
    from .policy.interface import evaluate, solve
    from .policy.measures import Measures
    from .policy.results import Evaluation, Solution
    from .policy.stationary import StationaryDistribution
    from .policy.steps import cut, improve
    from .proof.interface import Proof, prove
    from .simulation.estimates import Simulation, simulate
    from .what_if.sensitivity import Sensitivities, sensitivities
    from .what_if.sweeps import Sweep, sweep

# Each name is imported on first use, so that a command loads only what it runs.
_HOMES = {
    "paper.embedded_chain": ["EmbeddedChain"],
    "crosschecking.interface": ["Crosscheck", "crosscheck"],
    "proof.interface": ["Proof", "prove"],
    "errors": ["AccuracyError", "InputError", "WeedaError", "WeedaWarning"],
    "files.problem_file": ["example", "load"],
    "orders.fitting": ["Fit", "fit"],
    "orders.orders": ["read_orders"],
    "model.problem": ["Problem"],
    "model.strategy": ["Interval", "Rule", "Strategy"],
    "paper.natural_process": ["NaturalProcess"],
    "order_sizes.atomic": ["Deterministic", "Discrete", "Empirical"],
    "order_sizes.base": ["OrderSize"],
    "order_sizes.continuous": ["Exponential", "Gamma", "Lognormal", "Lomax", "Uniform", "Weibull"],
    "order_sizes.from_density": ["FromDensity"],
    "order_sizes.mixtures": ["Hyperexponential", "Mixture"],
    "order_sizes.phase_type": ["PhaseType"],
    "policy.history": ["Iteration"],
    "policy.interface": ["evaluate", "solve"],
    "policy.steps": ["cut", "improve"],
    "policy.measures": ["Measures"],
    "policy.results": ["Evaluation", "Solution"],
    "simulation.estimates": ["Simulation", "simulate"],
    "policy.stationary": ["StationaryDistribution"],
    "what_if.sensitivity": ["Sensitivities", "sensitivities"],
    "what_if.sweeps": ["Sweep", "sweep"],
}
__all__ = [
    "AccuracyError",
    "Crosscheck",
    "Deterministic",
    "Discrete",
    "EmbeddedChain",
    "Empirical",
    "Evaluation",
    "Exponential",
    "Fit",
    "FromDensity",
    "Gamma",
    "Hyperexponential",
    "InputError",
    "Interval",
    "Iteration",
    "Lognormal",
    "Lomax",
    "Measures",
    "Mixture",
    "NaturalProcess",
    "OrderSize",
    "PhaseType",
    "Problem",
    "Proof",
    "Rule",
    "Sensitivities",
    "Simulation",
    "Solution",
    "StationaryDistribution",
    "Strategy",
    "Sweep",
    "Uniform",
    "WeedaError",
    "WeedaWarning",
    "Weibull",
    "__version__",
    "crosscheck",
    "cut",
    "evaluate",
    "example",
    "fit",
    "improve",
    "load",
    "prove",
    "read_orders",
    "sensitivities",
    "simulate",
    "solve",
    "sweep",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("audit", "plots"):
            return _import_module(f".{name}", __name__)
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(_import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "audit", "plots"]

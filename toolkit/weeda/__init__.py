"""Optimal switching among production rates under compound Poisson demand, after P.J. Weeda (1968)."""

from ._version import __version__
from .errors import AccuracyError, InputError, WeedaError, WeedaWarning
from .files.problem_file import example, load
from .model.problem import Problem
from .model.strategy import Interval, Rule, Strategy
from .order_sizes.atomic import Deterministic, Discrete, Empirical
from .order_sizes.base import OrderSize
from .order_sizes.continuous import Exponential, Gamma, Lognormal, Lomax, Uniform, Weibull
from .order_sizes.mixtures import Hyperexponential, Mixture
from .order_sizes.phase_type import PhaseType

__all__ = [
    "AccuracyError",
    "Deterministic",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "InputError",
    "Interval",
    "Lognormal",
    "Lomax",
    "Mixture",
    "OrderSize",
    "PhaseType",
    "Problem",
    "Rule",
    "Strategy",
    "Uniform",
    "WeedaError",
    "WeedaWarning",
    "Weibull",
    "__version__",
    "example",
    "load",
]

"""Costs, thresholds and the paper's functions to any number of digits.

Every quantity solves one linear equation in the stock (``tracks``), which is marched upward by matrix
exponentials (``exponentials``) or by collocation (``collocation``), with more effort until the digits
asked for stand (``refinement``).
"""

from .evaluation import PreciseValues, evaluate_precisely
from .natural import PreciseNaturalProcess
from .numbers import PreciseNumber, to_mpf
from .optimum import optimise_precisely

__all__ = [
    "PreciseNaturalProcess",
    "PreciseNumber",
    "PreciseValues",
    "evaluate_precisely",
    "optimise_precisely",
    "to_mpf",
]

"""Costs, thresholds and the paper's functions to any number of digits.

Every quantity solves one linear equation in the stock (``tracks``), which is marched upward by matrix
exponentials (``exponentials``) or by quadrature (``quadrature``), with more effort until the digits
asked for stand (``refinement``). ``bands`` sets it up for a strategy, and ``natural`` for the paper's functions.
``optimum`` carries policy iteration on from where double precision left it.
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

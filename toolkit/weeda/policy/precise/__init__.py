"""``evaluate``, ``solve``, ``improve`` and ``cut`` with ``digits``.

Double precision finds the decisions. The evaluators for ``digits`` then give the cost, and move each threshold to
the root of its condition. Nothing here is rounded but on purpose: levels and residuals are fractions.
"""

from .evaluation import PreciseValues, evaluate_precisely
from .improving import improved_precisely
from .solution import evaluated_above, solution_with_digits
from .stopping import cut_precisely

__all__ = [
    "PreciseValues",
    "cut_precisely",
    "evaluate_precisely",
    "evaluated_above",
    "improved_precisely",
    "solution_with_digits",
]

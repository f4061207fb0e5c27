"""Pictures of strategies and results. Each draws on ``ax``, or else on a new pyplot figure, and returns the axes.

:func:`save` puts several of them in one file, without pyplot.
"""

from .convergence import iterations
from .distribution import stationary
from .figures import save
from .sample_path import path
from .strategy_map import strategy
from .sweeps import sweep
from .values import relative_values

__all__ = ["iterations", "path", "relative_values", "save", "stationary", "strategy", "sweep"]

"""The named laws that have a density, one in each file. A line here gives a law its name in problem files.

SciPy and python-flint are imported on first use, since most runs of the command need neither.
"""

from .gamma import Exponential as Exponential
from .gamma import Gamma as Gamma
from .lognormal import Lognormal as Lognormal
from .lomax import Lomax as Lomax
from .uniform import Uniform as Uniform
from .weibull import Weibull as Weibull

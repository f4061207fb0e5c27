"""The equations of P.J. Weeda's report S 400 (1968), derived in SymPy from the model it describes.

>>> import weeda_derivations as wd
>>> wd.derive("3.18").result.rhs
f(s - u) + Integral(f(y)*g_1(u, s - y, b_1), (y, 0, -b_1 + s))
>>> [label for label in wd.PRINTED if not wd.compare(label).agrees]
['2.7', '3.13', '3.14', '3.15', '3.18', '3.19', '4.4', '4.10']
"""

from . import notation
from .catalogue import LABELS, derive
from .closed_forms import closed_form, exponential_form, residue_form
from .comparison import Comparison, compare
from .derivation import Derivation, DerivationError, Step
from .events import Event
from .foreign_laws import order_size
from .formula import Formula
from .limit_engine import limit_equation
from .order_sizes import OrderSize, deterministic, discrete, erlang, exponential, hyperexponential, uniform
from .printed import PRINTED
from .section5_three_rates import ThreeRateStrategy, three_rate_strategy
from .section5_two_levels import TwoLevelStrategy, two_level_strategy
from .walks import step_events
from .writing.pages import show

__all__ = [
    "LABELS",
    "PRINTED",
    "Comparison",
    "Derivation",
    "DerivationError",
    "Event",
    "Formula",
    "OrderSize",
    "Step",
    "ThreeRateStrategy",
    "TwoLevelStrategy",
    "closed_form",
    "compare",
    "derive",
    "deterministic",
    "discrete",
    "erlang",
    "exponential",
    "exponential_form",
    "hyperexponential",
    "limit_equation",
    "notation",
    "order_size",
    "residue_form",
    "show",
    "step_events",
    "three_rate_strategy",
    "two_level_strategy",
    "uniform",
]

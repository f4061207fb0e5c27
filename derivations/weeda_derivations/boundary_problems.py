"""The seven functions that have closed forms, each with its derived equation and its domain."""

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from . import section2_time_and_cost as section2
from . import section3_exit_laws as section3
from .derivation import Derivation, DerivationError
from .notation import b1, s, u
from .walks import WALKS, Walk

_SOURCES: dict[str, tuple[Callable[[], Derivation], str]] = {
    "t_1": (section2.idle_time, "t_1"),
    "k_1": (section2.idle_cost, "k_1"),
    "t_i": (section2.running_time, "t_i"),
    "k_i": (section2.running_cost, "k_i"),
    "P_i": (section3.exit_probability, "P_i"),
    "g_1": (section3.idle_undershoot, "G_1"),
    "g_i": (section3.running_undershoot, "G_i"),
}
FUNCTIONS = tuple(_SOURCES)


@dataclass(frozen=True)
class BoundaryProblem:
    """A derived equation, with its unknown shortened to a function of the stock alone."""

    label: str
    unknown: sp.Function
    equation: sp.Eq
    walk: Walk

    @property
    def produces(self) -> bool:
        return self.walk.rate != 0

    @property
    def ordering(self) -> tuple[sp.Expr, ...]:
        """The quantities that must be in increasing order for a solution to apply."""
        lowest = (u, b1) if self.equation.has(u) else (self.walk.floor,)
        return (*lowest, s, self.walk.top) if self.produces else (*lowest, s)


def boundary_problem(function: str) -> BoundaryProblem:
    if function not in _SOURCES:
        raise DerivationError(f"no closed form for {function!r}; choose from {', '.join(FUNCTIONS)}")
    derive, walk_name = _SOURCES[function]
    derivation, walk, unknown = derive(), WALKS[walk_name], sp.Function(function)
    position = walk.unknown.args.index(s)
    equation = derivation.result.replace(unknown, lambda *arguments: unknown(arguments[position]))
    return BoundaryProblem(derivation.label, unknown, equation, walk)

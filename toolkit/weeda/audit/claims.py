"""What the audit knows of an equation besides the equation itself: where to try it, and no outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import sympy as sp

from .amounts import Amount
from .trials import Trial

#: One place at which to try an equation: it gives left side minus right side of whatever form it is handed.
Probe = Callable[[sp.Rel], Amount]


class Claim(NamedTuple):
    #: The equation's key in ``weeda_derivations.PRINTED``.
    label: str
    title: str
    #: The public name of what implements it.
    implemented_by: str
    #: How it is tried on numbers, in a phrase.
    method: str
    probes: Callable[[Trial], Iterable[Probe]]
    note: str = ""

"""What the audit knows of an equation before it is tried: how to try it, and no outcome."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from .amounts import Amount
from .trials import Trial

Residual = Callable[[], Amount]


class Probe(NamedTuple):
    """One place at which to try an equation."""

    #: Left side minus right side of the form that the library uses.
    ours: Residual
    #: The same for the printed form, if that is written separately.
    printed: Residual | None = None


class Claim(NamedTuple):
    label: str
    title: str
    #: The library's name for what implements it.
    implemented_by: str
    #: How it is tried on numbers, in a phrase.
    method: str
    probes: Callable[[Trial], Iterable[Probe]]
    #: The equation in one line, unless ``weeda_derivations.PRINTED`` has it.
    printed: str = ""
    corrected: str = ""
    is_definition: bool = False
    note: str = ""

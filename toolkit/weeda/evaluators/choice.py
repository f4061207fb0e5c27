"""Which evaluator serves a strategy, in double precision or with ``digits``. The user never chooses."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..exact_numbers import Floats
from ..limits import MAX_PHASES
from ..model.layout import Layout
from ..model.problem import Problem
from ..model.tariff import Tariff
from ..order_sizes.base import OrderSize
from ..order_sizes.mixtures import phase_form_of
from .lattice.evaluator import LatticeEvaluator
from .panels.evaluator import PanelEvaluator
from .piecewise.demand import Demand
from .piecewise.grid import float_levels
from .protocol import DoubleEvaluator

if TYPE_CHECKING:
    from .precise.evaluator import PreciseEvaluator

#: Panels visit each size from each node, so they can afford only so many.
_FEW_SIZES = 30
#: The lattice crosses the pieces of a cell one by one. With more than so many, panels are the quicker.
_FEW_PIECES = 40
#: With more sizes than this, the echoes of many levels overfill the panels, and digits are lost. The lattice then takes
#: so many pieces; more need gigabytes.
_VERY_FEW_SIZES, _MANY_PIECES = 12, 300
#: If the lattice would split more than this share of a few sizes, panels are the more accurate.
_HARMLESS_SPLIT = 0.02


def precise_evaluator(problem: Problem, tariff: Tariff, most_phases: int = MAX_PHASES) -> PreciseEvaluator:
    """Matrix exponentials for a law of few enough phases, and else quadrature. Both load python-flint."""
    from .exponentials.evaluator import MatrixEvaluator
    from .quadrature.evaluator import QuadratureEvaluator

    form = phase_form_of(problem.order_size)
    if form is not None and len(form[0]) <= most_phases:
        return MatrixEvaluator(problem, tariff, form)
    return QuadratureEvaluator(problem, tariff)


class Evaluators:
    """Those for one law and tariff. ``depth`` is how far below the floor a strategy tells shortages apart."""

    def __init__(self, law: OrderSize, tariff: Tariff, switching: Floats, depth: float = 0) -> None:
        self._demand = Demand(law, float(tariff.arrival_rate), float(tariff.top), depth)
        self._data = self._demand, tariff, switching

    def choose(self, layout: Layout) -> DoubleEvaluator:
        demand = self._demand
        if demand.table or self._few_sums or np.diff(float_levels(layout)).min() <= 2 * demand.snap:
            return self._panels
        if demand.reachable_atoms > _FEW_SIZES:
            return self._lattice
        most = _FEW_PIECES if demand.reachable_atoms <= _VERY_FEW_SIZES else _MANY_PIECES
        awkward = self._lattice.split_share > _HARMLESS_SPLIT or self._lattice.offsets(layout).size > most
        return self._panels if awkward else self._lattice

    @cached_property
    def _panels(self) -> PanelEvaluator:
        return PanelEvaluator(*self._data)

    @cached_property
    def _lattice(self) -> LatticeEvaluator:
        return LatticeEvaluator(*self._data)

    @cached_property
    def _few_sums(self) -> bool:
        return self._demand.few_sums() is not None

"""Which evaluator serves a problem in double precision. The user never chooses."""

from __future__ import annotations

from ..model.numbers import Floats
from ..model.tariff import Tariff
from ..order_sizes.base import OrderSize
from .panels.evaluator import PanelEvaluator
from .piecewise.demand import Demand
from .protocol import DoubleEvaluator


def evaluator_for(law: OrderSize, tariff: Tariff, switching: Floats, depth: float = 0) -> DoubleEvaluator:
    """``depth`` is how far below the floor a strategy tells shortages apart."""
    demand = Demand(law, float(tariff.arrival_rate), float(tariff.top), depth)
    return PanelEvaluator(demand, tariff, switching)

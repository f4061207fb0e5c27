"""The data of one plant (section 1)."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ..display import html_table
from ..errors import InputError, check_keys
from ..limits import MAX_RATES, MAX_STORE_IN_MEAN_ORDERS
from ..order_sizes.base import OrderSize
from ..order_sizes.catalogue import as_order_size
from .layout import Layout, lay_out, rate_index
from .numbers import Number, is_list, listed, non_negative, number, positive
from .strategy import Strategy


@dataclass(frozen=True, init=False)
class Problem:
    """A plant, its demand and its costs. Numbers are kept exact: each is a float with an ``.exact`` fraction.

    Parameters
    ----------
    rates : a_i, increasing from 0.
    production_cost : c_p(i), per unit time.
    switching_cost : c_q(i, j), a matrix; one number means every switch.
    arrival_rate : λ, orders per unit time.
    max_stock : M.
    holding_cost : c_s, per unit of stock per unit time.
    purchase_cost : c_r, per unit bought in.
    order_size : F; an :class:`OrderSize`, a SciPy distribution, or a dict as in a problem file.
    strategy : what ``evaluate`` and ``simulate`` use by default, and where ``solve`` starts.
    """

    rates: tuple[Number, ...]
    production_cost: tuple[Number, ...]
    switching_cost: tuple[tuple[Number, ...], ...]
    arrival_rate: Number
    max_stock: Number
    holding_cost: Number
    purchase_cost: Number
    order_size: OrderSize
    strategy: Strategy | None

    def __init__(
        self,
        *,
        rates: Iterable[Any],
        production_cost: Iterable[Any],
        switching_cost: Any,
        arrival_rate: Any,
        max_stock: Any,
        holding_cost: Any,
        purchase_cost: Any,
        order_size: Any,
        strategy: Iterable[Any] | None = None,
    ) -> None:
        speeds = _rates(rates)
        costs = listed("production_cost", production_cost, len(speeds), "rate")
        vars(self).update(
            rates=speeds,
            production_cost=tuple(non_negative("production_cost", cost) for cost in costs),
            switching_cost=_switching_cost(switching_cost, len(speeds)),
            arrival_rate=positive("arrival_rate", arrival_rate),
            max_stock=positive("max_stock", max_stock),
            holding_cost=non_negative("holding_cost", holding_cost),
            purchase_cost=non_negative("purchase_cost", purchase_cost),
            order_size=as_order_size(order_size),
            strategy=None if strategy is None else Strategy(strategy),
        )
        store = self.max_stock / self.order_size.mean
        if store > MAX_STORE_IN_MEAN_ORDERS:
            raise InputError(
                f"max_stock: the store holds {store:,.6g} mean orders, over the limit of "
                f"{MAX_STORE_IN_MEAN_ORDERS:,}; lower it, or check the units of order_size"
            )
        if self.max_stock > self.order_size._exact_up_to:
            raise InputError(
                f"order_size: it has too many sizes to list them up to max_stock, only up to "
                f"{self.order_size._exact_up_to:,.0f}; count in a larger unit, or use a continuous law"
            )
        if self.strategy is not None:
            try:
                layout_of(self, self.strategy)
            except InputError as error:
                raise InputError(f"{error}, or remove the strategy, which solve does not need") from None

    def replace(self, **changes: Any) -> Problem:
        """A copy with some of the data changed."""
        check_keys("problem", changes, (), KEYS)
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """The problem as a file holds it, with nothing rounded."""
        table: dict[str, Any] = {key: _plain(getattr(self, key)) for key in KEYS[:-2]}
        if self.strategy is not None:
            table["strategy"] = self.strategy.to_list()
        return table | {"order_size": self.order_size.to_dict()}

    def _repr_html_(self) -> str:
        symbols = ("aᵢ", "c_p(i)", "c_q(i, j)", "λ", "M", "c_s", "c_r", "F")
        rows = [(key, symbol, getattr(self, key)) for key, symbol in zip(KEYS, symbols, strict=False)]
        rules = "" if self.strategy is None else self.strategy._repr_html_()
        return html_table(("Key", "Symbol", "Value"), rows) + rules


KEYS = tuple(field.name for field in dataclasses.fields(Problem))


def _plain(value: Any) -> Any:
    return [_plain(entry) for entry in value] if isinstance(value, tuple) else value.plain()


def _rates(given: Any) -> tuple[Number, ...]:
    rates = tuple(non_negative("rates", rate) for rate in listed("rates", given, most=MAX_RATES))
    for slower, faster in pairwise(rates):
        if faster <= slower:
            raise InputError(f"rates: {faster} follows {slower}; list them in increasing order, each once")
    if rates[0] != 0 or len(rates) < 2:
        raise InputError("rates: they must start at 0 and include a positive rate; write them like [0, 4, 8]")
    return rates


def _switching_cost(given: Any, size: int) -> tuple[tuple[Number, ...], ...]:
    key = "switching_cost"
    if not is_list(given):
        cost = non_negative(key, given)
        return tuple(tuple(Number(0) if i == j else cost for j in range(size)) for i in range(size))
    matrix = tuple(
        tuple(non_negative(key, cost) for cost in listed(f"{key}, row {i + 1}", row, size, "rate"))
        for i, row in enumerate(listed(key, given, size, "rate"))
    )
    for i, row in enumerate(matrix):
        if row[i]:
            raise InputError(f"{key}, row {i + 1}: staying at a rate costs {row[i]}; put 0 on the diagonal")
    return matrix


def checked(problem: Any) -> Problem:
    """Guard a public function's first argument."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: expected a weeda.Problem, not {type(problem).__name__}; read a file with weeda.load(path)"
        )
    return problem


def strategy_of(problem: Problem, strategy: Iterable[Any] | None) -> Strategy:
    """The strategy given, or else the problem's own."""
    if isinstance(getattr(strategy, "strategy", None), Strategy):
        raise InputError(f"strategy: a {type(strategy).__name__} is not one; give its .strategy")
    if strategy is not None:
        return strategy if isinstance(strategy, Strategy) else Strategy(strategy)
    if problem.strategy is None:
        raise InputError("strategy: the problem has none; add one, or use solve to find the best")
    return problem.strategy


def layout_of(problem: Problem, strategy: Strategy) -> Layout:
    return lay_out(strategy, problem.rates, problem.max_stock)


def index_of(problem: Problem, rate: Any) -> int:
    """The index i of a rate that a user names by its value."""
    return rate_index("rate", number("rate", rate), problem.rates)

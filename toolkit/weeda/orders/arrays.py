"""An order history from arrays, lists or pandas Series."""

from __future__ import annotations

from datetime import timedelta
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.numbers import is_list, listed, number, show
from ..order_sizes.atomic import Empirical
from .dates import is_date, read_dates
from .options import DATE_ORDERS, choice
from .orders import Orders


def as_orders(sizes: Any, times: Any, date_order: str | None) -> Orders:
    if is_list(sizes) and not hasattr(sizes, "__array__"):
        sizes = list(sizes)
    # The law checks the sizes, and names the position of a bad one.
    Empirical(sizes)
    values = np.asarray(sizes)
    if values.dtype.kind not in "iuf" or values.dtype.itemsize < 8:
        values = np.array([number("orders", size) for size in sizes])
    rows = np.arange(values.size)
    return Orders(values.astype(float), None if times is None else _times(times, rows, date_order), rows)


def _times(given: Any, rows: np.ndarray, date_order: str | None) -> np.ndarray:
    times = (
        np.asarray(given) if hasattr(given, "__array__") else np.array(listed("times", given), dtype=object)
    )
    if times.shape != rows.shape:
        raise InputError(f"times: they have shape {times.shape}; give {rows.size}, one per order")
    if times.dtype.kind == "O" and all(isinstance(time, timedelta) for time in times):
        times = times.astype("timedelta64[us]")
    elif times.dtype.kind == "O" and not any(isinstance(time, str) for time in times):
        times = np.array(times.tolist())
    if times.dtype.kind not in "Mmiuf":
        order = None if date_order is None else choice("date_order", date_order, DATE_ORDERS)
        for position, time in enumerate(times.tolist()):
            if not is_date(time):
                raise InputError(
                    f"times: {show(time)} at position {position} is not a date; give dates or numbers"
                )
        return read_dates(times.tolist(), rows.tolist(), order)
    for position in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(
            f"times: the one at position {position} is {times[position]}; give every order a time"
        )
    return times if times.dtype.kind in "Mm" else times.astype(float)

"""A column of order times: dates, times without dates, or numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.numbers import show
from . import names
from .dates import DAY, instants, is_clock, is_date, read_clocks, read_dates, refuse_faults
from .options import Remarks
from .quantities import is_number, read_numbers

# Numbers in these ranges stand for dates from about 1955 or 2001 to about 2100.
_SERIAL_DAYS = (20_000, 75_000)
_UNIX_SECONDS = (1e9, 4e9)
_SERIAL_OF_1970 = 25_569
_SAMPLE = 50
#: Dates without separators or without a year, such as 240131, 31012024 and 31.01.
_RUN_TOGETHER = re.compile(r"\d{5,8}|[0-3]?\d\.(0[1-9]|1[0-2])")


def read_times(
    name: Any,
    cells: Sequence[Any],
    rows: Sequence[int],
    date_order: str | None,
    decimal: str | None,
    delimiter: str | None,
    remarks: Remarks,
) -> np.ndarray:
    """``datetime64`` for dates, ``timedelta64`` for times without dates, floats for an unknown unit."""
    dates, clocks, numbers = (sum(map(test, cells[:_SAMPLE])) for test in (is_date, is_clock, is_number))
    if dates >= max(clocks, numbers):
        return read_dates(cells, rows, date_order)
    if clocks >= numbers:
        return read_clocks(cells, rows)
    values = read_numbers(cells, rows, decimal, delimiter, remarks)
    refuse_faults(
        np.flatnonzero(~(np.abs(values) < 1e100)).tolist(), cells, rows, "a number like the other times"
    )

    def within(bounds: tuple[float, float], scale: int = 1) -> bool:
        return bool(scale * bounds[0] <= values.min() and values.max() <= scale * bounds[1])

    if dates > numbers / 2:
        # Dates like 20240131, of which one is wrong.
        return read_dates(cells, rows, date_order)
    if within(_SERIAL_DAYS) and (names.says(names.CALENDAR, name) or not names.says(names.TIME, name)):
        remarks.notes.append("the dates are read as a spreadsheet's serial numbers")
        return instants(np.round((values - _SERIAL_OF_1970) * DAY))
    for scale, unit in ((1, "seconds"), (1000, "milliseconds")):
        if within(_UNIX_SECONDS, scale):
            remarks.notes.append(f"the dates are read as {unit} since 1970")
            return instants(values / scale)
    if names.says(names.CALENDAR, name):
        if all(_RUN_TOGETHER.fullmatch(str(cell).strip()) for cell in cells[:_SAMPLE]):
            raise InputError(
                f"row {rows[0]}: {show(str(cells[0]))} in column {name!r} may be a date or a number; "
                "write dates like 2024-01-31, or call the column 'time' if it holds numbers"
            )
        remarks.notes.append(f"column {name!r} is read as plain numbers, not as dates")
    return values

"""Reading an order history from a CSV, TSV or xlsx file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from ..errors import InputError, WeedaWarning
from ..files.text import name_of, read_bytes
from ..limits import MAX_HISTORY_BYTES
from ..model.numbers import Floats
from .entries import collect, orders_among, totals
from .options import DATE_ORDERS, DECIMALS, Remarks, Skip, choice, name_or_position
from .quantities import read_numbers
from .sources import find_table
from .times import read_times

#: The options that bear on the sizes, which a problem file's empirical law therefore takes too.
SIZE_OPTIONS = ("column", "sheet", "decimal", "delimiter", "encoding", "skip")


@dataclass(frozen=True, eq=False, repr=False)
class Orders:
    """An order history, in the file's own order.

    ``times`` is ``datetime64`` for dates, ``timedelta64`` for times without dates, floats for plain numbers,
    or None. ``rows`` holds each order's row. ``notes`` and ``warnings`` say what was read and left out.
    """

    sizes: Floats
    times: np.ndarray | None
    rows: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The keys with which a problem file reads the same sizes; empty if no file holds them.
    _origin: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.sizes)

    def __repr__(self) -> str:
        span = "" if self.times is None else f", from {self.times.min()} to {self.times.max()}"
        return f"Orders({len(self):,} of mean size {self.sizes.mean():.6g}{span})"


def read_orders(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_column: str | int | bool | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    skip: Iterable[str | int] | str | int = (),
) -> Orders:
    """Read a table with one order a row; ``-`` is standard input.

    An option is needed only where the file leaves a doubt, and the error then names it.

    Parameters
    ----------
    column : the quantities' column, by name in any letter case or by position from 1.
    date_column : likewise for the dates or times; ``False`` reads the sizes alone.
    sheet : a workbook's sheet, by name or position.
    decimal : ``"point"`` or ``"comma"``.
    date_order : ``"dmy"``, ``"mdy"`` or ``"ymd"``.
    delimiter : one character, or ``"tab"``.
    encoding : a code page, such as ``"cp1251"``.
    skip : rows to leave out: their numbers, or ``"returns"``, ``"missing"``, ``"text"`` and ``"zeros"``.
    """
    column, sheet = name_or_position("column", column), name_or_position("sheet", sheet)
    date_name = None if date_column is False else name_or_position("date_column", date_column)
    if decimal is not None:
        decimal = choice("decimal", {".": "point", ",": "comma"}.get(str(decimal), decimal), DECIMALS)
    if date_order is not None:
        date_order = choice("date_order", date_order, DATE_ORDERS)
    to_skip, remarks = Skip.parse(skip), Remarks()
    data = read_bytes(path, MAX_HISTORY_BYTES)
    try:
        source = find_table(data, column, sheet, delimiter, encoding)
        table = source.table
        quantity = table.quantity_column()
        date = None if date_column is False else table.date_column(date_name, quantity)
        remarks.notes.append(
            f"quantities from column {table.label(quantity)!r}"
            + ("" if date is None else f", times from column {table.label(date)!r}")
            + ("" if source.sheet is None else f", on sheet {source.sheet!r}")
        )
        entries = collect(source, quantity, date, to_skip, remarks)
        sizes = read_numbers(entries.quantities, entries.rows, decimal, source.delimiter, remarks)
        kept = orders_among(entries, sizes, ~totals(table, entries, sizes, remarks), to_skip, remarks)
        if not sizes[kept].any():
            raise InputError(
                f"column {table.label(quantity)!r} has no quantity above 0; check it, or name another"
            )
        rows, times = list(compress(entries.rows, kept)), None
        if date is not None:
            cells = list(compress(entries.dates, kept))
            times = read_times(table.label(date), cells, rows, date_order, decimal, source.delimiter, remarks)
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from None
    for warning in remarks.warnings:
        warnings.warn(f"{os.path.basename(name_of(path))}: {warning}", WeedaWarning, stacklevel=2)
    given = (table.label(quantity), source.sheet, decimal, delimiter, encoding, to_skip.to_list() or None)
    origin = {"file": os.path.realpath(path)} | dict(zip(SIZE_OPTIONS, given, strict=True))
    return Orders(
        sizes[kept],
        times,
        np.array(rows),
        tuple(remarks.notes),
        tuple(remarks.warnings),
        {key: value for key, value in origin.items() if value is not None and _can_be_named(path)},
    )


def _can_be_named(path: str | os.PathLike[str]) -> bool:
    """Whether a problem file can refer to it: not a stream, and with a name that is valid text."""
    return path != "-" and os.path.isfile(path) and os.path.realpath(path).isprintable()

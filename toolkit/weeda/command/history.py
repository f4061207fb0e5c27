"""The flags that say how to read and fit an order history, which ``fit`` and ``--history`` share."""

from __future__ import annotations

import argparse
from typing import Any

_FLAGS = {
    "time_unit": (
        "UNIT",
        "what the rate is per: second, minute, hour, day (default), workday, week, month, year",
    ),
    "law": ("NAME", "use this law instead of the best; empirical uses the sizes as they are"),
    "where": ("COLUMN=VALUE", "keep the rows that match, or with != those that do not; may be repeated"),
    "order_column": ("NAME", "rows with the same value in this column are one order"),
    "returns": ("net", "take each return off the order that it cancels"),
    "from": ("DATE", "the first day of the period observed"),
    "to": ("DATE", "its last day"),
    "skip": (
        "WHAT",
        "rows to leave out, separated by commas: numbers, returns, missing, text, zeros, hidden",
    ),
    "column": ("NAME", "the column of quantities, by name or by position from 1"),
    "date_column": ("NAME", "the column of dates or times, or three like Year,Month,Day"),
    "sheet": ("NAME", "the sheet of a workbook"),
    "decimal": ("MARK", "point or comma"),
    "date_order": ("ORDER", "dmy, mdy or ymd"),
    "delimiter": ("CHARACTER", "what separates the cells; tab for a tab"),
    "encoding": ("NAME", "a code page, such as cp1251"),
}
_REPEATABLE = ("where", "skip")
# Keeps these apart from a command's own arguments.
_PREFIX = "history_"


def add_flags(group: argparse._ArgumentGroup) -> None:
    for key, (metavar, meaning) in _FLAGS.items():
        action = "append" if key in _REPEATABLE else "store"
        group.add_argument(flag(key), dest=_PREFIX + key, metavar=metavar, action=action, help=meaning)
    group.add_argument(
        "--no-dates", dest=_PREFIX + "date_column", action="store_const", const=False, help="read sizes alone"
    )


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords of ``fit``."""
    given = {key: getattr(arguments, _PREFIX + key) for key in _FLAGS}
    return {key: value for key, value in given.items() if value is not None}

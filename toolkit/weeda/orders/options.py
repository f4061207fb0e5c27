"""The options that settle what a file leaves open, and how messages name them and the file's rows."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, suggestion
from ..model.numbers import is_list, show

DECIMALS = ("point", "comma")
DATE_ORDERS = ("dmy", "mdy", "ymd")
KINDS_TO_SKIP = ("returns", "missing", "text", "zeros")
_ROWS_NAMED = 8


def option(key: str, *values: Any) -> str:
    """An option as both a problem file and the command spell it.

    >>> option("date_order", "dmy", "mdy")
    'date_order = "dmy" or "mdy" (--date-order)'
    >>> option("skip", [7, "text"])
    'skip = [7, "text"] (--skip 7,text)'
    """

    def written(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(written, value))}]"
        return f'"{value}"' if isinstance(value, str) else str(value)

    flag = "--" + key.replace("_", "-")
    if len(values) == 1:
        flag += " " + ",".join(map(str, values[0] if isinstance(values[0], list) else values))
    return f"{key} = {' or '.join(map(written, values))} ({flag})" if values else f"{key} ({flag})"


def choice(key: str, given: Any, allowed: Iterable[str]) -> str:
    """One of some words, in any letter case."""
    word = str(given).strip().lower()
    if word not in allowed:
        raise InputError(f"{key}: {show(given)} is not known; {suggestion(word, allowed)}")
    return word


def name_or_position(key: str, given: Any) -> str | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, str | numbers.Integral) or not str(given).strip():
        raise InputError(f"{key}: {show(given)} is not a name; give one in quotes, or a position from 1")
    return str(given)


class Skip(NamedTuple):
    """What the user asks to leave out: kinds of quantity, and rows by their number."""

    kinds: frozenset[str]
    rows: frozenset[int]

    @classmethod
    def parse(cls, given: Any) -> Skip:
        words = [
            word.strip()
            for entry in (given if is_list(given) or isinstance(given, set) else [given])
            for word in str(entry).split(",")
        ]
        rows = [word for word in words if word.isdecimal() and len(word) < 20]
        kinds = (choice("skip", word, KINDS_TO_SKIP) for word in set(words).difference(rows))
        return cls(frozenset(kinds), frozenset(map(int, rows)))

    def to_list(self) -> list[str | int]:
        return [*sorted(self.kinds), *sorted(self.rows)]


def named_rows(rows: Sequence[int]) -> str:
    """Rows for a message: all of a few, or the first of many.

    >>> named_rows([4]), named_rows([4, 9])
    ('row 4', 'rows 4, 9')
    """
    more = f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_ROWS_NAMED]))}{more}"


class Remarks:
    """What reading a file has to tell: ``notes`` on what was done, and ``warnings`` on what to check."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []

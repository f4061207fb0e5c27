"""From a file's bytes to the one table in it that holds the orders."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..errors import InputError
from ..files.text import decode
from ..model.numbers import show
from .delimited import read_delimited
from .names import plain
from .options import option
from .tables import Table
from .workbook import Workbook, is_workbook


class Source(NamedTuple):
    """A table, and its ``sheet`` if it is in a workbook or else its ``delimiter``."""

    table: Table
    sheet: str | None
    delimiter: str | None


def find_table(data: bytes, column: str | None, sheet: str | None, delimiter: Any, encoding: Any) -> Source:
    if not is_workbook(data):
        if sheet is not None:
            raise InputError(f"it is text, which has no sheets; leave {option('sheet')} out")
        rows, delimiter = read_delimited(decode(data, "its content", encoding), delimiter)
        return Source(Table(rows, column), None, delimiter)
    workbook = Workbook(data)
    titles = workbook.sheets if sheet is None else [_title(workbook.sheets, sheet)]
    tables = {title: Table(workbook.rows(title), column) for title in titles}
    sureness = {title: table.quantity_candidates()[0] for title, table in tables.items() if table.sample}
    best = [title for title in sureness if sureness[title] == max(sureness.values())] or titles[:1]
    if not best:
        raise InputError("the workbook has no sheet with cells; give one that has")
    if len(best) > 1:
        raise InputError(
            f"several sheets may hold the orders; set {option('sheet')} to one of {_listed(best)}"
        )
    return Source(tables[best[0]], best[0], None)


def _title(titles: list[str], wanted: str) -> str:
    found = [title for title in titles if title == wanted]
    found += [title for title in titles if plain(title) == plain(wanted)]
    found += [title for position, title in enumerate(titles, start=1) if str(position) == wanted]
    if not found:
        raise InputError(
            f"there is no sheet {show(wanted)}; set {option('sheet')} to one of {_listed(titles)}"
        )
    return found[0]


def _listed(titles: list[str]) -> str:
    return ", ".join(map(repr, titles))

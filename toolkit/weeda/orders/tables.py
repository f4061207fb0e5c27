"""The table inside a sheet: its header, and which columns hold the quantity and the date."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, islice
from statistics import median_high
from typing import Any

from ..errors import InputError
from ..model.numbers import show
from . import names
from .dates import is_clock, is_date
from .delimited import Row
from .options import option
from .quantities import UNSAVED_FORMULA, is_blank, is_number

# The header is looked for in so many rows, and the rows after it show what each column holds.
_HEAD_ROWS = 200
_SAMPLE_ROWS = 50
_COLUMNS_NAMED = 30


def filled(cells: list[Any]) -> int:
    return len(cells) - sum(map(is_blank, cells))


def _is_quantity(cell: Any) -> bool:
    return cell == UNSAVED_FORMULA or is_number(cell)


def _is_value(cell: Any) -> bool:
    return _is_quantity(cell) or is_date(cell) or is_clock(cell)


def _holds(rows: list[Row], column: int, test: Callable[[Any], bool]) -> bool:
    """Whether at least half of what the column holds in these rows passes the test."""
    cells = [row[column] for _, row in rows[:_SAMPLE_ROWS] if column < len(row) and not is_blank(row[column])]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


class Table:
    """``body`` yields the rows under the header, once. ``wanted`` names the quantity's column, if known."""

    def __init__(self, rows: Iterator[Row], wanted: str | None) -> None:
        rows = (row for row in rows if not all(map(is_blank, row[1])))
        head = list(islice(rows, _HEAD_ROWS))
        self._wanted = wanted
        position = self._header_position(head)
        self.above, self.sample = head[: max(position, 0)], head[position + 1 :]
        self.header: list[Any] = head[position][1] if position >= 0 else []
        self.body = chain(self.sample, rows)
        self.usual_length = median_high([len(cells) for _, cells in self.sample] or [0])
        #: How many columns there are. Rows may run on past them with empty cells.
        self.width = len(self.header) or self.usual_length

    def _header_position(self, head: list[Row]) -> int:
        """Which row is the header, or -1."""
        wanted = self._wanted and not self._wanted.isdecimal() and names.plain(self._wanted)
        counts = [filled(cells) for _, cells in head]
        values = [sum(map(_is_value, cells)) for _, cells in head]
        usual = median_high([count for count, some in zip(counts, values, strict=True) if some] or [0])
        data = [k for k, count in enumerate(counts) if values[k] and count >= usual]
        # Above the table there may be a few full rows with values, such as the date of the export.
        reach = data[min(len(data) // 2, 10)] if data else len(head)

        def is_named(k: int) -> bool:
            return any(
                names.plain(cell) == wanted
                if wanted
                else (names.says(names.QUANTITY, cell) or names.says(names.MEASURE, cell))
                and not values[k]
                and _holds(head[k + 1 :], column, _is_quantity)
                for column, cell in enumerate(head[k][1])
            )

        first_data = data[0] if data else len(head)
        candidates = [k for k in range(reach) if is_named(k)] or [
            k for k in range(first_data) if not values[k]
        ]
        if not candidates and data and 2 * values[first_data] < counts[first_data]:
            # A header may have a number among its names, but then it differs in kind from the row below.
            return first_data if len(data) > 1 and values[first_data] < values[data[1]] - 1 else -1

        def rank(k: int) -> tuple[int, bool, int]:
            touches_next = k + 1 < len(head) and head[k + 1][0] == head[k][0] + 1
            # Of equals the first, since one wrongly taken for data is reported and the reverse is not.
            return counts[k] - values[k], touches_next, -k

        return max(candidates, key=rank, default=-1)

    def label(self, column: int) -> str | int:
        """The column's name if that tells it from the others, or else its position from 1."""
        name = " ".join(str(self._name(column)).split())
        return name if name and self._called(name) == [column] else column + 1

    def _name(self, column: int) -> Any:
        return self.header[column] if column < len(self.header) else ""

    def _called(self, name: str) -> list[int]:
        return [column for column, cell in enumerate(self.header) if names.plain(cell) == names.plain(name)]

    def _listed(self, columns: list[int]) -> str:
        return ", ".join(repr(self.label(column)) for column in columns[:_COLUMNS_NAMED])

    @cached_property
    def _columns(self) -> list[int]:
        return list(range(max([self.width, *(len(cells) for _, cells in self.sample)])))

    def _holding(self, test: Callable[[Any], bool]) -> list[int]:
        return [column for column in self._columns if _holds(self.sample, column, test)]

    def _saying(self, pattern: Any, columns: list[int]) -> list[int]:
        return [column for column in columns if names.says(pattern, self._name(column))]

    def _named(self, key: str, name: str) -> list[int]:
        found = self._called(name)
        if not found and name.isdecimal() and len(name) < 9 and int(name) - 1 in self._columns:
            return [int(name) - 1]
        if not found:
            hint = (
                "" if all(str(cell).isascii() for cell in self.header) else f", or set {option('encoding')}"
            )
            raise InputError(
                f"there is no column {show(name)}; "
                f"set {option(key)} to one of {self._listed(self._columns)}{hint}"
            )
        return found

    @cached_property
    def dated(self) -> list[int]:
        """The columns that hold dates."""
        # Eight digits are more often an order's number than a date, unless the header says so.
        compact = set(self._holding(is_number)).difference(self._saying(names.TIME, self._columns))
        return [column for column in self._holding(is_date) if column not in compact]

    def _is_row_count(self, column: int) -> bool:
        cells = [str(row[column]).strip() if column < len(row) else "" for _, row in self.sample]
        return len(cells) > 2 and any(
            cells == [str(k + first) for k in range(len(cells))] for first in (0, 1)
        )

    def quantity_candidates(self) -> tuple[int, list[int]]:
        """How surely the table has quantities, from 0 to 3, and the columns that may hold them."""
        if not self.sample:
            return 0, []
        if self._wanted and self._called(self._wanted):
            return 3, self._called(self._wanted)
        numeric = [column for column in self._holding(_is_quantity) if column not in self.dated]
        others = self._saying(names.NOT_QUANTITY, numeric) + self._saying(names.TIME, numeric)
        possible = [column for column in numeric if column not in others]
        named = (
            self._saying(names.QUANTITY, possible)
            or self._saying(names.QUANTITY, self._columns)
            or self._saying(names.MEASURE, possible)
        )
        if named:
            return 2, named
        if len(self._columns) == 1:
            return len(numeric), numeric
        possible = [column for column in possible if not self._is_row_count(column)]
        # A name like "no. of units" is no proof, but it is a rival to a column that says nothing.
        return int(bool(numeric)), possible and possible + self._saying(names.MEASURE, others)

    def quantity_column(self) -> int:
        if not self.sample:
            raise InputError("it has no rows of orders; give a table with a header and one order a row")
        found = self._named("column", self._wanted) if self._wanted else self.quantity_candidates()[1]
        if len(found) != 1:
            fault = "several columns may hold" if found else "no column clearly holds"
            raise InputError(
                f"{fault} the quantities; "
                f"set {option('column')} to one of {self._listed(found or self._columns)}"
            )
        return found[0]

    def date_column(self, wanted: str | None, quantity: int) -> int | None:
        if wanted:
            found = self._named("date_column", wanted)
            if found == [quantity]:
                raise InputError(
                    f"column {show(wanted)} holds the quantities; name another {option('date_column')}"
                )
        else:
            others = [column for column in self._columns if column != quantity]
            found = (
                [column for column in self.dated if column != quantity]
                or self._saying(names.CALENDAR, others)
                or self._saying(names.TIME, self._holding(_is_value))
            )
            found = [column for column in found if column != quantity]
        if len(found) > 1:
            raise InputError(
                "several columns may hold the dates; "
                f"set {option('date_column')} to one of {self._listed(found)}"
            )
        return found[0] if found else None

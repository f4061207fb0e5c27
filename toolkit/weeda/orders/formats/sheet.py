"""What every format is read into."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

#: A row's number, as an editor or a spreadsheet shows it, and its cells. An empty cell is "".
Row = tuple[int, list[Any]]

MOST_COLUMNS = 1_024
UNSAVED_FORMULA = "=(unsaved)"


class Merge(NamedTuple):
    """A cell that reaches down over several rows. Columns count from 0."""

    column: int
    first_row: int
    last_row: int


@dataclass
class Marks:
    """What a sheet shows besides its values. ``hidden`` is None if the format does not tell."""

    hidden: set[int] | None = field(default_factory=set)
    merges: list[Merge] = field(default_factory=list)


@dataclass
class Sheet:
    rows: Iterable[Row]
    title: str | None = None
    #: What separated the cells, in a text file.
    delimiter: str | None = None
    #: The columns' names, where they need not be looked for.
    header: list[Any] | None = None
    marks: Marks = field(default_factory=Marks)


def plain_value(cell: Any) -> Any:
    """A typed cell as it shows: 7 for 7.0, and text for a truth value, which is no quantity."""
    if type(cell) is float:
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    return str(cell).upper() if type(cell) is bool else cell

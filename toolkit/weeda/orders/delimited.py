"""The rows of a CSV or TSV file, whatever separates its cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ..errors import InputError
from ..model.numbers import show
from .options import option
from .quantities import is_number

#: A row's number, as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[Any]]

# The comma is last, since it also occurs inside numbers.
_DELIMITERS = "\t;|,"
_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_SAMPLE_CHARACTERS = 65_536


def read_delimited(text: str, delimiter: Any) -> tuple[Iterator[Row], str]:
    """The rows, and the delimiter that was given, declared or found."""
    declared = _DECLARATION.match(text)
    if declared:
        # The line end stays, so that rows keep their numbers.
        text = text[declared.end() - 1 :]
    if delimiter is None:
        found = declared[1] if declared else _detect(text[:_SAMPLE_CHARACTERS])
    else:
        found = _NAMES.get(str(delimiter).lower(), str(delimiter))
    if len(found) != 1 or found in '"\r\n':
        raise InputError(f'delimiter: {show(found)} cannot separate cells; give one character, or "tab"')
    return _rows(text, found), found


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    # Strict, since a quotation mark that is never closed would swallow the rows after it.
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {line} cannot be split into cells ({error}); check its quotation marks, "
            f"or set {option('delimiter')}"
        ) from None


def _detect(sample: str) -> str:
    # Quoted text says nothing about the delimiter, but its digits still mark a row of data.
    bare = re.sub(r'"[^"]*"', lambda quoted: re.sub(r"[\t;|,\n]", "_", quoted[0]), sample)
    lines = [line for line in bare.split("\n") if line.strip()]
    data = [line for line in lines if re.search(r"\d", line)] or lines
    splitting = [mark for mark in _DELIMITERS if 2 * sum(mark in line for line in data) >= len(data)]

    def splits_a_header(mark: str) -> bool:
        usual = Counter(line.count(mark) for line in data if mark in line).most_common(1)[0][0]
        return any(
            2 * line.count(mark) >= usual and not any(map(is_number, line.split(mark))) for line in lines
        )

    if not lines or not splitting:
        return "\t"
    found = next(filter(splits_a_header, splitting), splitting[0])
    return "\t" if found == "," and _is_one_column(lines) else found


def _is_one_column(lines: list[str]) -> bool:
    """Whether the commas stand inside numbers, as in a lone column of 12,5 and 7,25."""
    numeric = [position for position, line in enumerate(lines) if is_number(line)]
    if 2 * len(numeric) < len(lines):
        return False
    first = numeric[0]
    if any("," in line and not re.search(r"\d", line) for line in lines[:first]):
        return "," not in lines[first - 1] and not re.search(r"\d", lines[first - 1])
    if first == 0 and all("," in line for line in lines):
        raise InputError(
            f"row 1: {show(lines[0])} may be one number or two cells; add a header, "
            f"or set {option('delimiter', ';', ',')}"
        )
    return True

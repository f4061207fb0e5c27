"""Which rows of a table are orders. Every other row is reported, by an error or by a remark."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import MAX_DECIMAL_EXPONENT
from ..model.numbers import Flags, Floats, show
from . import names
from .dates import is_date
from .options import Remarks, Skip, named_rows, option
from .quantities import UNSAVED_FORMULA, is_blank, is_number
from .sources import Source
from .tables import Table, filled

# Among fewer orders, the last may well equal the sum of the others by chance.
_ORDERS_THAT_PROVE_A_SUM = 10
_LEFT_OUT = {
    "returns": "with a negative quantity",
    "missing": "without a quantity",
    "text": "with a quantity that is not a number",
    "zeros": "with a quantity of 0",
}


@dataclass
class Entries:
    """Each row's number, quantity and date, and by position the whole of each row that may be a total."""

    rows: list[int] = field(default_factory=list)
    quantities: list[Any] = field(default_factory=list)
    dates: list[Any] = field(default_factory=list)
    possible_totals: dict[int, list[Any]] = field(default_factory=dict)


def collect(source: Source, quantity: int, date: int | None, skip: Skip, remarks: Remarks) -> Entries:
    table, delimiter = source.table, source.delimiter
    entries, skipped, headers, swallowing, last = Entries(), [], [], [], None
    needed = max(quantity, date or 0, *table.dated) + 1
    kinds: dict[int, set[str]] = {
        column: set()
        for column, name in enumerate(table.header)
        if names.says(names.KIND, name) and column != quantity
    }
    for row, cells in table.body:
        if row in skip.rows:
            skipped.append(row)
            continue
        if cells == table.header:
            headers.append(row)
            continue
        if delimiter and len(cells) > table.width:
            _refuse_shifted(row, cells, source, quantity)
        text = "\0".join(cells if delimiter else map(str, cells))
        if (
            delimiter
            and "\n" in text
            and any(_looks_like_rows(cell, delimiter, table.width) for cell in cells)
        ):
            swallowing.append(row)
        last = cells + [""] * (needed - len(cells))
        if names.TOTAL_STEM.search(text.lower()):
            entries.possible_totals[len(entries.rows)] = last
        else:
            for column, seen in kinds.items():
                seen.update(map(str, cells[column : column + 1]))
        entries.rows.append(row)
        entries.quantities.append(last[quantity])
        entries.dates.append(last[date or 0])
    if last:
        entries.possible_totals[len(entries.rows) - 1] = last
    above = [row for row, _ in table.above]
    if above:
        # A title is expected there, but a number in the quantities' column may be an order.
        doubtful = any(is_number(cell) for _, cells in table.above for cell in cells[quantity : quantity + 1])
        (remarks.warnings if doubtful else remarks.notes).append(
            f"left out {named_rows(above)}, above the header"
        )
    for column, seen in kinds.items():
        if len(found := sorted(set(map(names.plain, seen)) - {"", "none"})) > 1:
            remarks.warnings.append(
                f"column {table.label(column)!r} holds {show(found)}, and all rows are pooled; "
                "keep one product, in one unit, to a file"
            )
    if headers:
        remarks.notes.append(f"left out {named_rows(headers)}, where the header is repeated")
    if skipped:
        remarks.notes.append(f"left out {named_rows(skipped)}, as asked")
    if absent := sorted(skip.rows.difference(skipped, above)):
        remarks.warnings.append(f"there is no order to skip in {named_rows(absent)}")
    if swallowing:
        remarks.warnings.append(
            f"a quoted cell in {named_rows(swallowing)} holds what look like further rows; "
            "check its quotation marks"
        )
    return entries


def _looks_like_rows(cell: str, delimiter: str, width: int) -> bool:
    return "\n" in cell and cell.count(delimiter) >= width - 1


def _refuse_shifted(row: int, cells: list[str], source: Source, quantity: int) -> None:
    """Empty cells past the header's end are harmless, unless a comma may have split the quantity."""
    width = source.table.width
    pair = cells[quantity : quantity + 2]
    unusual = source.delimiter == "," and len(cells) > source.table.usual_length
    if filled(cells[width:]) or (unusual and filled(pair) == 2 and is_number(",".join(pair))):
        raise InputError(
            f"row {row} has {len(cells)} cells where the table has {width}; put quotes around a cell "
            f"that holds the delimiter, or leave the row out with {option('skip', [row])}"
        )


def totals(table: Table, entries: Entries, sizes: Floats, remarks: Remarks) -> Flags:
    """Which rows are totals or subtotals. One that has a date must both say so and add up."""
    found = np.zeros(sizes.size, dtype=bool)
    running = np.append(0, np.cumsum(np.where(np.abs(sizes) < 1e300, sizes, 0)))
    usual = np.median([filled(cells) for _, cells in table.sample])
    in_totals, section = 0.0, 0
    doubtful = []
    for position, cells in entries.possible_totals.items():
        words = [names.plain(cell) for cell in cells]
        labelled = any(map(names.TOTAL_LABEL.fullmatch, words))
        sums = np.array([running[position] - in_totals, running[position] - running[section]])
        adds_up = position > 0 and bool((np.abs(sums - sizes[position]) <= 1e-6 * np.abs(sums)).any())
        sparse, last = filled(cells) < usual, position == sizes.size - 1
        if any(is_date(cells[column]) for column in table.dated):
            is_total = labelled and adds_up and last and position > 2
            suspect = adds_up and last and position >= _ORDERS_THAT_PROVE_A_SUM
        elif labelled:
            is_total, suspect = bool(table.dated) or adds_up or sparse or last, True
        elif any(map(names.HAS_TOTAL.search, words)):
            is_total, suspect = adds_up or (bool(table.dated) and sparse), sparse
        else:
            suspect = last and adds_up and position > 2
            is_total = suspect and (sparse or position >= _ORDERS_THAT_PROVE_A_SUM)
        if is_total:
            found[position], section = True, position + 1
            in_totals += running[position + 1] - running[position]
        elif suspect:
            doubtful.append(entries.rows[position])
    if found.any():
        remarks.warnings.append(
            f"left out {named_rows(np.array(entries.rows)[found].tolist())}, taken for a total"
        )
    if doubtful:
        remarks.warnings.append(
            f"kept {named_rows(doubtful)}, which may be a total; "
            f"if so, leave it out with {option('skip', doubtful[:1])}"
        )
    return found


def orders_among(entries: Entries, sizes: Floats, candidates: Flags, skip: Skip, remarks: Remarks) -> Flags:
    """Which of the candidates have a quantity that is an order's. Any other must be of a kind to skip."""
    rows, cells = np.array(entries.rows), entries.quantities
    unreadable = ~(np.abs(sizes) <= 10.0**MAX_DECIMAL_EXPONENT) & candidates
    blank = np.zeros_like(unreadable)
    for position in np.flatnonzero(unreadable):
        blank[position] = is_blank(cells[position])
        if cells[position] == UNSAVED_FORMULA:
            raise InputError(
                f"row {rows[position]}: the quantity is a formula whose result was not saved; "
                "open the workbook in a spreadsheet program and save it again"
            )
    kinds = {"returns": (sizes < 0) & candidates & ~unreadable, "missing": blank, "text": unreadable & ~blank}
    faults = {
        kind: np.flatnonzero(flags) for kind, flags in kinds.items() if flags.any() and kind not in skip.kinds
    }
    if faults:
        first, kind = min((positions[0], kind) for kind, positions in faults.items())
        fault = {
            "returns": f"the quantity {show(cells[first])} is negative, and the model has no returns",
            "missing": "the quantity is missing",
            "text": f"the quantity {show(str(cells[first]))} is not a number"
            + ("" if np.isnan(sizes[first]) else f" up to 1e{MAX_DECIMAL_EXPONENT}"),
        }[kind]
        others = sorted(rows[np.concatenate(list(faults.values()))].tolist())[1:]
        also = f" (no order's quantity in {named_rows(others)} either)" if others else ""
        remedy = option("skip", [kind for kind in _LEFT_OUT if kind in faults or kind in skip.kinds])
        raise InputError(
            f"row {rows[first]}: {fault}{also}; correct it, or leave such rows out with {remedy}"
        )
    kept = candidates.copy()
    for kind, flags in (kinds | {"zeros": (sizes == 0) & candidates}).items():
        if kind in skip.kinds and flags.any():
            kept &= ~flags
            remarks.warnings.append(f"left out {named_rows(rows[flags].tolist())}, {_LEFT_OUT[kind]}")
    return kept

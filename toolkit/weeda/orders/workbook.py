"""The rows of each sheet in an xlsx workbook."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from ..errors import InputError
from ..limits import MAX_HISTORY_BYTES
from .delimited import Row
from .quantities import UNSAVED_FORMULA

_MOST_ROWS = 1_048_576
_MOST_COLUMNS = 1_024


def is_workbook(data: bytes) -> bool:
    """By content, since names mislead and standard input has none."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an old .xls workbook, or one with a password; save it as plain xlsx or as CSV")
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Damage surfaces as any error of the zip, XML and workbook layers.
        raise InputError(
            f"not a readable xlsx workbook ({type(error).__name__}: {error!s:.100}); "
            "save it again as xlsx or CSV"
        ) from None


class Workbook:
    def __init__(self, data: bytes) -> None:
        with _damage_reported(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(
                    "a zip archive but not an xlsx workbook; unpack it, or save it as xlsx or CSV"
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_HISTORY_BYTES:
                raise InputError(
                    f"it unpacks to over the limit of {MAX_HISTORY_BYTES // 10**6} MB; save the orders as CSV"
                )
        self._data = data
        self._formulas = self._open(results=False)
        self.sheets: list[str] = [sheet.title for sheet in self._formulas.worksheets]

    def _open(self, results: bool) -> Any:
        import openpyxl

        with _damage_reported(), warnings.catch_warnings():
            # Its warnings are about styles and extensions, which do not matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            return openpyxl.load_workbook(
                io.BytesIO(self._data), read_only=True, data_only=results, keep_links=False
            )

    @cached_property
    def _results(self) -> Any:
        return self._open(results=True)

    def rows(self, sheet: str) -> Iterator[Row]:
        """A formula stands for its saved result. Only a sheet that has formulas is read twice."""
        results = None
        with _damage_reported():
            for number, cells in _cells(self._formulas[sheet]):
                if number > _MOST_ROWS:
                    raise InputError(f"sheet {sheet!r} has over {_MOST_ROWS:,} rows; save the orders as CSV")
                values = ["" if cell.value is None else cell.value for cell in cells]
                formulas = [place for place, cell in enumerate(cells) if cell.data_type == "f"]
                if formulas:
                    results = results or _cells(self._results[sheet])
                    saved = next(row for position, row in results if position == number)
                    for place in formulas:
                        values[place] = _result(saved[place])
                yield number, values


def _cells(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some programs record a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    return enumerate((cells[:_MOST_COLUMNS] for cells in sheet.iter_rows()), start=1)


def _result(cell: Any) -> Any:
    if cell.value is not None:
        return cell.value
    return "" if cell.data_type == "str" else UNSAVED_FORMULA

"""A file that takes each point of a sweep as it is solved, so that a rerun can go on from there.

It holds one JSON object a line: a heading, and then the points. Each point is sealed with a digest of itself and of
the study, so one that is cut short, damaged or of another problem is simply solved again.
"""

from __future__ import annotations

import hashlib
import json
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._version import __version__
from ..errors import InputError
from ..exact_numbers import Number
from ..model.problem import Problem
from ..model.strategy import Strategy
from ..output_files import check_output, write_bytes
from .sweep_results import Point, plain

_HEADING = b'{"weeda": "sweep checkpoint"}'


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], problem: Problem, tolerance: float | None) -> None:
        check_output(path)
        self._path = Path(path)
        self._study = hashlib.sha256(_identity(problem) + f"{tolerance} {__version__}".encode())
        self._saved: dict[str, dict[str, Any]] = {}
        if not self._path.exists():
            return
        if not self._path.is_file():
            raise InputError(f"checkpoint: {path} is not a plain file; name one")
        with self._path.open("rb") as file:
            if file.readline(100).strip() != _HEADING and self._path.stat().st_size:
                raise InputError(
                    f"checkpoint: {path} exists and is no sweep's checkpoint; move it, or name another file"
                )
            for line in file:
                self._read(line)

    def _read(self, line: bytes) -> None:
        try:
            entry = json.loads(line)
            if entry["seal"] == self._seal(entry["point"]):
                self._saved[json.dumps(entry["point"]["values"], sort_keys=True)] = entry["point"]
        except (ValueError, TypeError, KeyError, RecursionError):
            return

    def _seal(self, point: dict[str, Any]) -> str:
        digest = self._study.copy()
        digest.update(json.dumps(point).encode())
        return digest.hexdigest()[:32]

    def point_at(self, values: Mapping[str, Number]) -> Point | None:
        saved = self._saved.get(
            json.dumps({name: plain(value) for name, value in values.items()}, sort_keys=True)
        )
        if saved is None:
            return None
        read: dict[str, Any] = {
            "values": dict(values),
            "strategy": Strategy(saved["strategy"]),
            "notes": tuple(saved["notes"]),
        }
        return Point(**saved | read)

    def add(self, point: Point) -> None:
        if not (self._path.exists() and self._path.stat().st_size):
            write_bytes(self._path, _HEADING)
        table = point.to_dict()
        with self._path.open("ab") as file:
            # The line break comes first, in case the last line was cut short.
            file.write(b"\n" + json.dumps({"seal": self._seal(table), "point": table}).encode())


def _identity(problem: Problem) -> bytes:
    """All that the optima depend on."""
    problem = problem.replace(strategy=None)
    try:
        return json.dumps(problem.to_dict()).encode()
    except InputError:
        pass
    try:
        return pickle.dumps(problem)
    except (pickle.PicklingError, AttributeError, TypeError):
        raise InputError(
            "checkpoint: this order_size cannot be saved, so a rerun could not tell that it is the same; "
            "define it at the top of a module, or leave checkpoint out"
        ) from None

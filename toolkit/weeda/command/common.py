"""Arguments and output that several commands share."""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..limits import PICTURE_FORMATS

_QUIET_SECONDS = 0.5


def add_problem_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a problem file, TOML or JSON; - reads standard input")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", metavar="FILE", type=_plot_path, help="save a figure: .png, .pdf or .svg")


def _plot_path(text: str) -> Path:
    """Checked before the work starts, so that none is lost."""
    path = Path(text)
    if path.suffix.lower() not in PICTURE_FORMATS:
        raise argparse.ArgumentTypeError(f"{text} is not a picture's name; end it in .png, .pdf or .svg")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist; create it first")
    return path


def print_json(table: dict[str, Any]) -> None:
    print(json.dumps(table, indent=2, allow_nan=False))


def save_plot(result: Any, path: Path | None) -> None:
    if path is not None:
        from ..plots import save

        save(result, path)


@contextmanager
def progress_line() -> Iterator[Callable[[str], None] | None]:
    """A function that shows the state of long work on one line of a terminal, or None if there is none."""
    if not sys.stderr.isatty():
        yield None
        return
    start, width = time.monotonic(), 0

    def show(state: str) -> None:
        nonlocal width
        elapsed = time.monotonic() - start
        if elapsed > _QUIET_SECONDS:
            line = f"{elapsed:.0f} s: {state}"[:79].ljust(width)
            width = len(line)
            print("\r" + line, end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)

"""``weeda sweep``: the optimum over a range of one or two parameters."""

from __future__ import annotations

import argparse
import json
import os
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..limits import MAX_SWEEP_POINTS
from . import common

SUMMARY = "Optimal cost and thresholds over a range of one or two parameters"


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_problem_file(parser)
    parser.add_argument(
        "--vary",
        metavar="NAME=VALUES",
        action="append",
        required=True,
        help="a parameter and its values, as a list 10,20,40 or as FIRST:LAST:STEP; give it once or twice. "
        "Names: max_stock, arrival_rate, holding_cost, purchase_cost, switching_cost, "
        "switching_cost[FROM,TO], production_cost[RATE], rates[RATE], order_size.mean, order_size.shape, ...",
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="print CSV, with nothing rounded")
    form.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "-o", "--output", metavar="FILE", type=Path, help="save to a .csv or .json file instead of printing"
    )
    common.add_plot(parser)
    parser.add_argument("--jobs", metavar="N", type=int, help="solve in N processes at once")
    parser.add_argument(
        "--tolerance", metavar="X", type=float, help="fail a point whose relative error is above X"
    )
    parser.epilog = "Try: weeda example | weeda sweep - --vary max_stock=10:40:5"


def run(arguments: argparse.Namespace) -> int:
    from ..files.problem_file import load
    from ..files.text import print_file, write_text
    from ..what_if.sweeps import sweep

    parameters = _parameters(arguments.vary)
    form = _form(arguments)
    result = sweep(load(arguments.file), parameters, jobs=arguments.jobs, tolerance=arguments.tolerance)
    if form == "json":
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"
    else:
        text = result.to_csv() if form == "csv" else f"{result}\n"
    # A sweep in which nothing was solved replaces no earlier file.
    solved = len(result.failures) < len(result.points)
    if arguments.output and solved:
        try:
            write_text(arguments.output, text)
        except OSError:
            print_file(text)
            raise
    else:
        print_file(text)
    if solved:
        common.save_plot(result, arguments.plot)
    return 2 if all(point.invalid for point in result.points) else 1 if result.failures else 0


def _form(arguments: argparse.Namespace) -> str:
    """The form of the output. Its file is checked before the work starts, so that none is lost."""
    asked, path = "json" if arguments.json else "csv" if arguments.csv else "", arguments.output
    if path is None:
        return asked
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--output: {path} is not a file in an existing folder; name one that is")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"--output: {path} cannot be written; name another file")
    if path.exists() and os.path.exists(arguments.file) and path.samefile(arguments.file):
        raise InputError(f"--output: {path} is the problem file; name another file")
    form = asked or path.suffix.lower()[1:]
    if form not in ("csv", "json"):
        raise InputError(f"--output: {path} does not tell the format; end it in .csv or .json")
    return form


def _parameters(words: list[str]) -> dict[str, list[Any]]:
    parameters: dict[str, list[Any]] = {}
    for word in words:
        name, _, values = (part.strip() for part in word.partition("="))
        if not values:
            raise InputError(f"--vary: {word!r} has no values; write it like max_stock=10:40:5")
        if name in parameters:
            raise InputError(f"{name}: it is given twice; give each parameter once")
        parameters[name] = _steps(name, values) if ":" in values else values.split(",")
    return parameters


def _steps(name: str, text: str) -> list[Any]:
    """FIRST:LAST:STEP in exact arithmetic, so that 0.1:0.3:0.1 does reach 0.3."""
    from ..model.numbers import number

    parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"{name}: {text!r} is not a range; write FIRST:LAST:STEP, like 10:40:5")
    first, last, step = (number(name, part).exact for part in parts)
    if not step or (last - first) / step < 0:
        raise InputError(f"{name}: steps of {parts[2]} never reach {parts[1]}; write FIRST:LAST:STEP")
    steps = (last - first) // step
    if steps >= MAX_SWEEP_POINTS:
        raise InputError(
            f"{name}: {text} is over the limit of {MAX_SWEEP_POINTS:,} points; take larger steps"
        )
    return [first + taken * step for taken in range(steps + 1)]

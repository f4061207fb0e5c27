"""``weeda fit``: the demand part of a problem file, from an order history."""

from __future__ import annotations

import argparse

from . import common

SUMMARY = "A problem file's demand part from an order history"

_READING = {
    "column": ("NAME", "the column of quantities, by name or by position from 1"),
    "date_column": ("NAME", "the column of dates or times"),
    "sheet": ("NAME", "the sheet of a workbook"),
    "decimal": ("MARK", "point or comma"),
    "date_order": ("ORDER", "dmy, mdy or ymd"),
    "delimiter": ("CHARACTER", "what separates the cells; tab for a tab"),
    "encoding": ("NAME", "a code page, such as cp1251"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="ORDERS", help="CSV, TSV or xlsx, one order a row; - reads standard input"
    )
    parser.add_argument(
        "--time-unit",
        metavar="UNIT",
        help="what the rate is per: second, minute, hour, day (the default), workday, week, month or year",
    )
    parser.add_argument(
        "--law", help="print this law instead of the best; empirical uses the sizes as they are"
    )
    common.add_json(parser)
    reading = parser.add_argument_group("reading", "Needed only where a message asks for one.")
    for key, (metavar, meaning) in _READING.items():
        reading.add_argument("--" + key.replace("_", "-"), metavar=metavar, help=meaning)
    reading.add_argument(
        "--no-dates", dest="date_column", action="store_const", const=False, help="fit the sizes alone"
    )
    reading.add_argument(
        "--skip",
        metavar="WHAT",
        action="append",
        default=[],
        help="what to leave out, separated by commas: row numbers, returns, missing, text, zeros",
    )
    parser.epilog = "Try: weeda example resin-orders.csv | weeda fit -"


def run(arguments: argparse.Namespace) -> int:
    from ..files.text import print_file
    from ..orders.fitting import fit

    options = {key: getattr(arguments, key) for key in (*_READING, "skip", "time_unit", "law")}
    demand = fit(arguments.file, **options)
    if arguments.json:
        common.print_json(demand.to_dict())
    else:
        print_file(demand.to_toml())
    return 0

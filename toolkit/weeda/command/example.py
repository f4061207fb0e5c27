"""``weeda example``: print a bundled file."""

from __future__ import annotations

import argparse

SUMMARY = "Print a bundled problem file; the paper's by default"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        nargs="?",
        default="paper",
        help="paper (the plant of section 5), resin (a made-up plant with an order history), "
        "or resin-orders.csv (that history)",
    )


def run(arguments: argparse.Namespace) -> int:
    from ..files.examples import example_text
    from ..files.text import print_file

    print_file(example_text(arguments.name))
    return 0

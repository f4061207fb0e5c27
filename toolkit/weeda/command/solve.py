"""``weeda solve``."""

from __future__ import annotations

import argparse

from . import report

SUMMARY = "Find the optimal strategy, its cost and the evidence for both."


def configure(parser: argparse.ArgumentParser) -> None:
    report.configure(parser)
    parser.add_argument(
        "--sensitivities", action="store_true", help="add the derivatives of the optimal cost"
    )


def run(arguments: argparse.Namespace) -> int:
    from ..policy.interface import solve

    best, sections = report.computed(solve, arguments), {}
    if arguments.sensitivities:
        from ..what_if.sensitivity import sensitivities

        sections["sensitivities"] = sensitivities(best)
    report.show(best, arguments, **sections)
    return 0

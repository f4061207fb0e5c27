"""The reference problems that many tests share."""

import json
from pathlib import Path

import weeda


def _read(name, part="cases"):
    data = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    return data.get("base"), {case["name"]: case for case in data[part]}


BASE, EVALUATIONS = _read("evaluations")
_, OPTIMA = _read("optima")
_, EXTENSIONS = _read("extensions")
_, QUEUES = _read("extensions", "optima")
_, HISTORIES = _read("histories")
PAPER_STRATEGIES = [EVALUATIONS[f"section 5, z({n})"]["strategy"] for n in range(6)]


def plant(**changes):
    """The paper's plant, without a strategy, with some data changed."""
    return weeda.Problem(**BASE | changes)

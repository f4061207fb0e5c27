"""What is public, what an import costs, and which way imports run."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import weeda

ROOT = Path(__file__).parent.parent
LAYERS = (
    {"errors", "limits", "_version", "display", "legendre", "model", "order_sizes"},
    {"evaluators", "policy", "paper", "simulation", "crosschecking", "proof"},
    {"files", "orders", "examples", "what_if", "plots", "audit"},
    {"command"},
)


def test_every_public_name_exists():
    assert all(getattr(weeda, name) for name in dir(weeda))
    with pytest.raises(AttributeError):
        weeda.optimise  # noqa: B018


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from weeda import *; solve(example())", {"sympy", "matplotlib", "flint"}),
        ("import weeda; weeda.solve(weeda.example())", {"scipy", "mpmath"}),
        ("import weeda_derivations", {"weeda"}),
    ],
)
def test_heavy_packages_load_only_when_needed(code, unwanted):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not unwanted & set(loaded.split())


def test_imports_run_one_way():
    layer = {name: height for height, names in enumerate(LAYERS) for name in names}
    package = ROOT / "toolkit" / "weeda"
    for file in package.glob("*/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module:
                assert layer[node.module.split(".")[0]] <= layer[file.parent.name], (file.name, node.module)

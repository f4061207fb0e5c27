"""docs/equations.md cites only what exists."""

import ast
import pkgutil
import re
from pathlib import Path

from weeda.audit.interface import CLAIMS

TESTS = Path(__file__).parents[1]
LINES = (TESTS.parent / "docs" / "equations.md").read_text(encoding="utf-8").splitlines()
ROWS = {
    match[1]: (re.findall("`(.+?)`", match[2]), match[3])
    for line in LINES
    if (match := re.fullmatch(r"\| \((.+?)\) \| .+? \| (.+?) \| `(.+?)` \|", line))
}


def test_every_equation_has_a_row_that_agrees_with_the_audit():
    assert list(ROWS) == [*CLAIMS, "5"]
    assert [ROWS[label][0][0] for label in CLAIMS] == [claim.implemented_by for claim in CLAIMS.values()]


def test_every_cited_name_exists():
    for name in {name for names, _ in ROWS.values() for name in names}:
        assert callable(pkgutil.resolve_name(name)), name


def test_every_cited_test_exists():
    for cited in {test for _, test in ROWS.values()}:
        path, name = cited.split("::")
        module = ast.parse((TESTS / path).read_text(encoding="utf-8"))
        assert name in [node.name for node in module.body if isinstance(node, ast.FunctionDef)], cited

"""Type-check the manual's Python examples and ``users_program.py`` as a user's code. ``make lint`` runs this.

They are checked in an empty folder, so that none of the project's own settings apply.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
CHECKERS = (
    # SymPy, SciPy and mpmath come without types.
    ["mypy", "--follow-imports=silent", "--disable-error-code=import-untyped", "--warn-unused-ignores"],
    ["pyright", "--pythonpath", sys.executable],
)


def examples_in_place(page: Path) -> str:
    """The page with all but its Python blanked, so that an error's line number is that of the page."""
    parts = re.split(r"(?ms)(?<=^```python\n)(.*?)(?=^```)", page.read_text(encoding="utf-8"))
    return "".join(part if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts))


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "users_program.py", folder)
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
            name = f"{page.stem.replace('-', '_')}_md.py"
            Path(folder, name).write_text(examples_in_place(page), encoding="utf-8")
        runs = [subprocess.run([sys.executable, "-m", *checker, "."], cwd=folder) for checker in CHECKERS]
    return int(any(run.returncode for run in runs))


if __name__ == "__main__":
    sys.exit(main())

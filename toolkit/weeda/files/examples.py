"""The bundled problem files and order histories."""

from __future__ import annotations

import json
import re
from pathlib import Path

from ..errors import InputError, suggestion

_FOLDER = Path(__file__).resolve().parent.parent / "examples"


def _bundled() -> list[Path]:
    return [*sorted(_FOLDER.glob("*.*")), *sorted(_FOLDER.glob("reference/*.toml"))]


def example_names() -> list[str]:
    return [file.name.removesuffix(".toml") for file in _bundled()]


def example_path(name: str) -> Path:
    """The bundled file of this name. A problem file goes by its name without ``.toml``."""
    files = dict(zip(example_names(), _bundled(), strict=True))
    key = str(name).lower().removesuffix(".toml")
    if key not in files:
        raise InputError(f"example: there is none named {name!r}; {suggestion(name, files)}")
    return files[key]


def example_text(name: str) -> str:
    """The file's content, naming any history by its full path, so that it works from any folder."""
    path = example_path(name)
    return re.sub(
        r'(?m)^file = "([^"]+)"',
        lambda match: f"file = {json.dumps((path.parent / match[1]).as_posix(), ensure_ascii=False)}",
        path.read_text(encoding="utf-8"),
    )

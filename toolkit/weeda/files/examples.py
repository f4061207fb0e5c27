"""The bundled problem files and order histories."""

from __future__ import annotations

import json
import re
from pathlib import Path

from ..errors import InputError, suggestion

_FOLDER = Path(__file__).resolve().parent.parent / "examples"


def example_path(name: str) -> Path:
    """The bundled file of this name. A problem file goes by its name without ``.toml``."""
    files = {file.name.removesuffix(".toml"): file for file in sorted(_FOLDER.glob("*.*"))}
    key = str(name).lower().removesuffix(".toml")
    if key not in files:
        raise InputError(f"example: there is none named {name!r}; {suggestion(name, files)}")
    return files[key]


def example_text(name: str) -> str:
    """The file's content, naming any history by its full path, so that it works from any folder."""
    return re.sub(
        r'(?m)^file = "([^"]+)"',
        lambda match: f"file = {json.dumps((_FOLDER / match[1]).as_posix(), ensure_ascii=False)}",
        example_path(name).read_text(encoding="utf-8"),
    )

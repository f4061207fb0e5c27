"""A flag may be cut short where that is unambiguous. Those short forms keep their meaning when flags are added."""

from __future__ import annotations

from collections.abc import Sequence

#: The flags of each command that share their beginning with a later flag.
_OLDER = {
    "solve": ("--digits", "--help", "--sensitivities", "--tolerance"),
    "evaluate": ("--digits", "--help", "--tolerance"),
    "simulate": ("--confidence", "--help", "--orders", "--seed"),
    "sweep": ("--csv", "--help", "--output", "--tolerance"),
    "fit": ("--time-unit",),
    "verify": ("--help",),
}


def spelled_out(words: Sequence[str]) -> list[str]:
    older, spelled = _OLDER.get(words[0], ()) if words else (), list(words)
    for place, word in enumerate(words):
        if word == "--":
            break
        name, sign, value = word.partition("=")
        # --to is also a flag of its own, for a date.
        own = name == "--to" and not _is_tolerance(value or "".join(words[place + 1 : place + 2]))
        if name.startswith("--") and not own:
            spelled[place] = next((flag for flag in older if flag.startswith(name)), name) + sign + value
    return spelled


def _is_tolerance(text: str) -> bool:
    try:
        return float(text) < 1
    except ValueError:
        return False

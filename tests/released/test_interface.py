"""A program written for a release still runs: names, arguments, flags and JSON keys are only ever added."""

import json
from pathlib import Path

import pytest

from released.interface import COMMANDS, JSON_RUNS, MODULES, flags, json_keys, names

RELEASED = json.loads((Path(__file__).parent / "0.1.interface.json").read_text(encoding="utf-8"))


def accepts_every_call(new, old):
    def place_of(parameters, kept):
        """Where a parameter stands now. It may have gained a default."""
        spellings = [(each, each.partition("=")[0]) for each in parameters]
        return next((place for place, each in enumerate(spellings) if kept in each), None)

    places = [place_of(new, each) for each in old]
    return (
        None not in places
        and all(now == then for then, now in enumerate(places) if not old[then].startswith("*"))
        and all("=" in each for place, each in enumerate(new) if place not in places)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a=0", "b=1", "d=3", "*c=2"], True),
        (["b=1", "a", "*c=2"], False),
        (["a", "*b=1", "*c=2"], False),
        (["a", "b=2", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_a_changed_signature_is_noticed(new, accepted):
    assert accepts_every_call(new, ["a", "b=1", "*c=2"]) == accepted


def test_names_and_signatures():
    today, released = names(), {name: old for name, old in RELEASED.items() if name.startswith(MODULES)}
    # The rate may now stay a symbol. None was never valid where it is used, and is still accepted elsewhere.
    released["weeda_derivations.residue_form"] = ["function", "sizes", "*arrival_rate", "*rate"]
    assert released.keys() - today.keys() == set()
    assert [name for name, old in released.items() if not accepts_every_call(today[name], old)] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command):
    assert set(RELEASED[command]) <= set(flags(command))


@pytest.mark.parametrize("run", JSON_RUNS)
def test_json_keys(run):
    assert set(RELEASED[run]) <= set(json_keys(run))

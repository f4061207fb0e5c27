"""Derivations as text, as LaTeX and on the command line."""

import os
import subprocess
import sys

import pytest

import weeda_derivations as wd
from weeda_derivations.__main__ import main


@pytest.mark.parametrize("label", wd.LABELS)
def test_every_derivation_renders(label):
    derivation = wd.derive(label)
    text, latex = str(derivation), derivation._repr_latex_()
    assert text.startswith(f"({label}) ")
    assert all(step.name.lower() in text.lower() and step.reason.endswith(".") for step in derivation.steps)
    assert len({step.name for step in derivation.steps}) == len(derivation.steps)
    assert latex.isascii()


def test_steps_are_found_by_name():
    assert wd.derive("2.16")["expectation"].equation == wd.derive("2.15").result
    with pytest.raises(KeyError, match="expectation, first order, limit"):
        wd.derive("2.16")["proof"]


def test_command_prints_all_derivations_and_shows_the_misprints(capsys):
    assert main(["--latex"]) == 0
    output = capsys.readouterr().out
    assert output.count(r"\subsection*") == len(wd.LABELS)
    assert output.count("The paper has instead") == 8


def test_unknown_label_exits_2_with_the_labels(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["9.9"])
    assert stop.value.code == 2
    assert ", ".join(wd.LABELS) in capsys.readouterr().err


def run_python(*arguments):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, encoding="utf-8", env=environment, check=True
    ).stdout


def test_command_prints_one_derivation_whatever_the_terminal_s_encoding():
    assert run_python("-m", "weeda_derivations", "2.16") == f"{wd.derive('2.16')}\n\n"


def test_importing_derives_nothing_and_leaves_the_toolkit_alone():
    script = (
        "import sys, weeda_derivations as wd; from weeda_derivations.walks import step_probabilities;"
        "print('weeda' in sys.modules, step_probabilities.cache_info().misses, wd.derive.cache_info().misses)"
    )
    assert run_python("-c", script).split() == ["False", "0", "0"]

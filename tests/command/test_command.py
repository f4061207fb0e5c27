"""``weeda solve`` and ``weeda evaluate``, and what all commands share."""

import json
import subprocess
import sys
from fractions import Fraction

import pytest

import weeda
from cases import BASE, OPTIMA
from weeda.command import common, main


def weeda_process(*words, stdin=None):
    return subprocess.run(
        [sys.executable, "-m", "weeda", *words], input=stdin, capture_output=True, text=True
    )


@pytest.fixture
def run(tmp_path, capsys):
    def run(command, *options, **changes):
        file = tmp_path / "plant.json"
        file.write_text(json.dumps(BASE | changes))
        return main([command, str(file), *options]), *capsys.readouterr()

    return run


def test_the_example_piped_into_solve():
    done = weeda_process("solve", "-", stdin=weeda_process("example").stdout)
    assert (done.returncode, done.stderr) == (0, "")
    for text in "38.885957873222", "12.035654", "17.728518", "18.963506", "Fill rate":
        assert text in done.stdout
    assert "At rate 4: switch to 8 when stock is 12.035654 or less" in done.stdout


def test_a_printed_strategy_is_valid_in_a_problem_file(run):
    status, out, _ = run("solve", "--json", "--sensitivities")
    best = json.loads(out)
    assert status == 0
    assert best["iterations"][-1]["strategy"] == best["strategy"]
    assert best["sensitivities"]["holding_cost"] == best["measures"]["mean_stock"]
    again = json.loads(run("evaluate", "--json", strategy=best["strategy"])[1])
    assert again["average_cost"] == pytest.approx(float(OPTIMA["section 5"]["average_cost"]), rel=1e-13)
    assert again["optimality_gap"] < 1e-9


def test_with_digits_computed_numbers_are_strings(run):
    best = json.loads(run("solve", "--json", "--digits", "40")[1])
    assert best["average_cost"][:40] == OPTIMA["section 5"]["average_cost"][:40]
    assert best["strategy"][0]["stock"][:44] == OPTIMA["section 5"]["strategy"][0]["stock"][:44]
    numbers = best["error_estimate"], best["optimality_gap"], best["measures"]["fill_rate"]
    assert all(
        isinstance(number, str) for number in (*numbers, *(it["average_cost"] for it in best["iterations"]))
    )
    assert float(best["optimality_gap"]) < 1e-35


@pytest.mark.parametrize("digits", ["1", "20"])
def test_what_is_printed_to_few_digits_still_holds(run, digits):
    best = json.loads(run("solve", "--json", "--digits", digits)[1])
    error = abs(Fraction(best["average_cost"]) - Fraction(OPTIMA["section 5"]["average_cost"]))
    assert error <= Fraction(best["error_estimate"]) < Fraction(10) ** (2 - int(digits))
    assert "at least 20 and below 20" not in run("solve", "--digits", digits)[1]


def test_a_sweep_of_nothing_but_bad_values_is_bad_input(run):
    assert run("sweep", "--vary", "max_stock=-1,-2")[0] == 2
    assert run("sweep", "--vary", "max_stock=-1,20")[0] == 1


@pytest.mark.parametrize(
    ("words", "changes", "status", "message"),
    [
        (["solve"], {"holding_costs": 1}, 2, "did you mean 'holding_cost'"),
        (["evaluate"], {}, 2, "strategy: the problem has none"),
        (["solve", "--digits", "5000"], {}, 2, "from 1 to 1,000"),
        (["solve", "--tolerance", "1e-18"], {}, 1, "to accept this"),
    ],
)
def test_a_failure_is_one_message_and_a_status(run, words, changes, status, message):
    found, out, err = run(*words, **changes)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert message in err


@pytest.mark.parametrize("command", ["solve", "evaluate", "simulate", "verify", "fit", "sweep", "example"])
def test_help(command, capsys):
    for words in [command, "--help"], ["--help"]:
        with pytest.raises(SystemExit, match="0"):
            main(words)
        assert command in capsys.readouterr().out


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"weeda {weeda.__version__}\n"


def test_progress_shows_on_a_terminal_only(run, monkeypatch):
    monkeypatch.setattr(common, "_QUIET_SECONDS", -1)
    assert run("solve")[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "iteration 1, average cost" in run("solve")[2]

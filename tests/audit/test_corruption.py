"""Every check can fail: on a wrong equation, and on a wrong library."""

import dataclasses

import pytest
import sympy as sp

import weeda
import weeda_derivations as wd
from weeda.audit import section4, trials
from weeda.audit.interface import CLAIMS
from weeda.audit.judging import judge
from weeda.command import main
from weeda_derivations import notation as n

TRIAL = trials.standard_trials()[2]
RIGHT = [label for label in wd.PRINTED if label not in ("2.7", "3.15", "3.18", "3.19", "4.10")]


def verdict_with(monkeypatch, label, equation):
    monkeypatch.setattr(wd, "PRINTED", {**wd.PRINTED, label: equation})
    return judge(CLAIMS[label], [TRIAL])


def assert_both_residuals_flip(verdict):
    assert verdict.status == "misprint"
    assert verdict.symbolic_residual != "0"
    assert not verdict.evidence[0].printed.holds
    assert verdict.sound


@pytest.mark.parametrize("label", RIGHT)
def test_a_right_side_that_is_off_by_a_thousandth_is_a_misprint(monkeypatch, label):
    left, right = wd.PRINTED[label].args
    wrong = sp.Eq(
        left, right * sp.Rational(1001, 1000) if right != 0 else sp.Rational(1, 1000), evaluate=False
    )
    assert_both_residuals_flip(verdict_with(monkeypatch, label, wrong))


@pytest.mark.parametrize(
    ("label", "old", "new"),
    [
        ("2.4", n.tau1, 2 * n.tau1),
        ("2.8", n.c_s, -n.c_s),
        ("2.11", n.dtau - n.tau1, n.dtau),
        ("2.12", n.lam, 1),
        ("2.15", n.t_i(n.s + n.a * n.dtau), n.t_i(n.s)),
        ("2.16", n.t_i(0), 0),
        ("2.17", n.c_p, 0),
        ("4.9", n.c_i(n.u), n.c_i(n.b1)),
    ],
)
def test_one_wrong_term_is_a_misprint(monkeypatch, label, old, new):
    assert_both_residuals_flip(verdict_with(monkeypatch, label, wd.PRINTED[label].xreplace({old: new})))


@pytest.mark.parametrize("label", ["2.7", "3.15", "3.18", "3.19", "4.10"])
def test_a_mended_misprint_is_confirmed(monkeypatch, label):
    assert verdict_with(monkeypatch, label, wd.derive(label).result).status == "confirmed"


@pytest.mark.parametrize("dropped", range(3))
def test_each_term_of_4_10_counts(monkeypatch, dropped):
    left = wd.PRINTED["4.10"].lhs
    assert_both_residuals_flip(verdict_with(monkeypatch, "4.10", sp.Eq(left - left.args[dropped], 0)))


def contradicted(labels):
    trial = trials.standard_trials()[2]
    verdicts = [judge(CLAIMS[label], [trial]) for label in labels]
    assert all(verdict.evidence[0].corrected for verdict in verdicts)
    return [verdict.label for verdict in verdicts if verdict.status == "contradicted" and not verdict.sound]


@pytest.mark.parametrize(
    ("owner", "method", "shift", "labels"),
    [
        (weeda.NaturalProcess, "time", 1e-3, "1.2 2.3 2.9"),
        (weeda.NaturalProcess, "cost", 1e-2, "2.6 2.10"),
        (weeda.NaturalProcess, "decision_cost", 1e-2, "2.1 3.1 3.4 3.10"),
        (weeda.NaturalProcess, "decision_time", 1e-3, "2.2 3.11"),
        (weeda.NaturalProcess, "exit_probability", 1e-3, "3.2 3.3 3.15 3.16 3.17 4.8b 4.9"),
        (weeda.NaturalProcess, "undershoot_density", 1e-4, "3.18 3.19 3.20"),
        (weeda.EmbeddedChain, "ck", 500, "3.5 3.7 3.12 3.13"),
        (weeda.EmbeddedChain, "ct", 5, "3.6 3.8"),
        (weeda.EmbeddedChain, "entry_probability", 1e-3, "3.14"),
    ],
)
def test_a_wrong_function_is_caught(monkeypatch, owner, method, shift, labels):
    right = getattr(owner, method)

    def wrong(self, *arguments):
        # The same method computes the error estimates, which must stay small.
        return right(self, *arguments) + shift * (not self._errors)

    monkeypatch.setattr(owner, method, wrong)
    assert contradicted(labels.split()) == labels.split()


def wrong_cost(*arguments):
    result = weeda.evaluate(*arguments)
    return dataclasses.replace(result, average_cost=result.average_cost + 0.01)


def unfinished(problem):
    return weeda.evaluate(problem, weeda.solve(problem, TRIAL.start.strategy).iterations[1].strategy)


SLUGGISH = [(0, "(-inf, 0)", 4), (4, "[30, inf)", 0), (8, "[30, inf)", 0)]


@pytest.mark.parametrize(
    ("step", "wrong", "labels"),
    [
        ("evaluate", wrong_cost, "3.9"),
        ("improve", lambda problem, z: z, "4.1 4.5"),
        ("cut", lambda problem, z, improved: improved, "4.4"),
        ("cut", lambda problem, z, improved: SLUGGISH, "4.2 4.3 4.6"),
        ("solve", unfinished, "4.7 4.8b 4.10"),
        ("solve", lambda problem: weeda.evaluate(problem, TRIAL.improved), "4.8"),
    ],
)
def test_a_wrong_step_is_caught(monkeypatch, step, wrong, labels):
    assert TRIAL.improved
    monkeypatch.setattr(trials, step, wrong)
    assert contradicted(labels.split()) == labels.split()


def test_an_iteration_that_stops_early_is_caught(monkeypatch):
    def early(problem, start):
        return dataclasses.replace(weeda.evaluate(problem, start), optimality_gap=0)

    monkeypatch.setattr(section4, "solve", early)
    assert contradicted(["4.4"]) == ["4.4"]


def test_only_a_fault_of_the_library_fails_the_command(monkeypatch, capsys):
    monkeypatch.setattr(wd, "PRINTED", {**wd.PRINTED, "2.5": wd.PRINTED["2.5"].subs(n.lam, 2 * n.lam)})
    assert main(["verify", "2.5"]) == 0
    assert "misprint" in capsys.readouterr().out
    right = weeda.NaturalProcess.time
    monkeypatch.setattr(weeda.NaturalProcess, "time", lambda *arguments: 1.0001 * right(*arguments))
    assert main(["verify", "2.16"]) == 1
    assert "contradicted" in capsys.readouterr().out

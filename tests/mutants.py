"""Wrong versions of the paper's equations, for the symbolic and the numeric checks alike."""

import sympy as sp

import weeda_derivations as wd
from weeda_derivations import notation as n
from weeda_derivations import states as q

MISPRINTS = ["2.7", "3.13", "3.14", "3.15", "3.18", "3.19", "4.4", "4.10"]
#: Slips of meaning, which leave every coefficient alone: (label, old, new).
SLIPS = [
    ("1.2", n.s < 0, n.s <= 0),
    ("2.4", n.tau1, 2 * n.tau1),
    ("2.11", n.dtau - n.tau1, n.dtau),
    ("2.15", n.t_i(n.s + n.a * n.dtau), n.t_i(n.s)),
    ("2.16", n.t_i(0), 0),
    ("3.2", q.c(q.z, n.u), q.ck(q.z, n.u)),
    ("3.3", q.state(q.i, n.b2), q.state(q.i, n.s)),
    ("3.3", q.dG_i(n.s, n.b1, n.b2), q.dG_i(n.b1, n.b1, n.b2)),
    ("3.4", n.r, 1),
    ("3.4", n.r, sp.Symbol("unheard of")),
    ("3.9", q.transition(q.top(q.j), q.top(q.i)), q.transition(q.top(q.i), q.top(q.j))),
    ("3.10", q.ck(q.z, q.decision(q.z, q.top(q.i))), q.ck(q.z, q.top(q.i))),
    ("3.12", q.c(q.z, q.top(q.j)), q.c(q.z, q.top(3))),
    ("3.13", q.k(q.state(q.i, n.u), q.decision(q.z, q.state(q.i, n.u))), 0),
    ("3.14", q.i < q.j, q.i <= q.j),
    ("4.1", q.c(q.z, n.u), q.c(q.z, q.x)),
    ("4.3", q.c(q.then(q.A, q.z), q.x) <= q.c(q.z, q.x), q.c(q.then(q.A, q.z), q.x) >= q.c(q.z, q.x)),
    ("4.6", q.null_decision(q.x), q.decision(q.z_1, q.x)),
    ("4.7", q.c(q.z_0, q.x), q.c(q.z_0, q.state(1, n.s))),
    ("4.8", q.interventions(q.z_0), q.A_0),
    ("4.9", n.c_i(n.u), n.c_i(n.b1)),
]


def corrected(label):
    """The printed equation, mended as the errata say. No derivation is consulted."""
    printed = wd.PRINTED[label]
    if label in ("3.13", "3.14"):
        cases = [
            (value.replace(lambda e: e.is_Mul or e == -1, _unsigned), when)
            for value, when in printed.rhs.args
        ]
        return sp.Eq(printed.lhs, q.cases(*cases))
    if label in ("3.15", "3.18", "3.19"):
        return printed.replace(sp.Integral, lambda integrand, _: sp.Integral(integrand, (n.y, 0, n.s - n.b1)))
    mended = {
        "2.7": printed.xreplace({sp.Symbol("E"): n.tau1}),
        "4.4": printed.replace(q.union, q.intersection),
    }
    return sp.Eq(*printed.args) if label == "4.10" else mended.get(label, printed)


def _unsigned(term):
    return -term if term.could_extract_minus_sign() else term


def _off(side, factor):
    """Each term of each case times the factor, one at a time. A 0 becomes factor − 1."""
    if side == 0:
        yield factor - 1
        return
    for term in sp.Add.make_args(side):
        if not isinstance(term, sp.Piecewise):
            yield side + (factor - 1) * term
            continue
        for place, (value, when) in enumerate(term.args):
            for wrong in _off(value, factor):
                yield side - term + q.cases(*term.args[:place], (wrong, when), *term.args[place + 1 :])


def mutants(label, factor=sp.Rational(1001, 1000)):  # noqa: B008
    """The right equation with one term a little off, or with one slip."""
    right = corrected(label)
    yield from (right.func(right.lhs, wrong, evaluate=False) for wrong in _off(right.rhs, factor))
    if right.lhs.is_Add:
        yield from (right.func(wrong, right.rhs, evaluate=False) for wrong in _off(right.lhs, factor))
    yield from (right.xreplace({old: sp.sympify(new)}) for each, old, new in SLIPS if each == label)

"""The equations of Weeda (1968) as they stand in the text, slips included.

Terms o(Δτ) are left out, and nothing else is altered. No derivation reads this module.
"""

from collections.abc import Mapping
from types import MappingProxyType

import sympy as sp
from sympy import Derivative, Eq, Integral, Ne, Piecewise, Subs, oo

from . import notation as n
from .notation import F, M, a, b1, b2, c_p, c_r, c_s, db, dtau, f, lam, s, tau1, u, y


def _dF(integrand: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    return Integral(integrand * f(y), (y, low, high))


_E = sp.Symbol("E")  # the expectation sign that stands alone in (2.7)
_P = n.P_i(b2, s, b1)
_g = n.g_i(u, s, b1, b2)

PRINTED: Mapping[str, sp.Rel] = MappingProxyType(
    {
        "2.3": Eq(n.t_1(s), 0),  # s < 0
        "2.4": Eq(n.T_1(s), tau1 + Piecewise((n.t_1(s - y), s >= y), (0, True))),
        "2.5": Eq(n.t_1(s), 1 / lam + _dF(n.t_1(s - y), 0, s)),
        "2.6": Eq(n.k_1(s), 0),  # s < 0
        "2.7": Eq(n.K_1(s), c_s * s * _E + Piecewise((n.k_1(s - y), s >= y), (c_r * (y - s), True))),
        "2.8": Eq(n.k_1(s), c_s * s / lam + c_r * _dF(y - s, s, oo) + _dF(n.k_1(s - y), 0, s)),
        "2.9": Eq(n.t_i(M), 0),
        "2.10": Eq(n.k_i(M), 0),
        "2.11": Eq(
            n.s_next,
            Piecewise(
                (s + a * dtau, tau1 > dtau),
                (s + a * dtau - y, y <= s + a * tau1),
                (a * (dtau - tau1), True),
            ),
        ),
        "2.12": Eq(n.p_none, 1 - lam * dtau),
        "2.13": Eq(n.p_order, lam * dtau),
        "2.14": Eq(n.T_i(s), dtau + n.t_i(n.s_next)),
        "2.15": Eq(
            n.t_i(s),
            (1 - lam * dtau) * (dtau + n.t_i(s + a * dtau))
            + (lam * dtau)
            * (
                dtau
                + _dF(n.t_i(s - y + a * dtau), 0, s + a * tau1)
                + _dF(n.t_i(a * (dtau - tau1)), s + a * tau1, oo)
            ),
            evaluate=False,
        ),
        "2.16": Eq(
            Derivative(n.t_i(s), s),
            lam / a * n.t_i(s) - 1 / a - lam / a * _dF(n.t_i(s - y), 0, s) - lam / a * n.t_i(0) * (1 - F(s)),
            evaluate=False,
        ),
        "2.17": Eq(
            Derivative(n.k_i(s), s),
            lam / a * n.k_i(s)
            - c_s * s / a
            - c_p / a
            - lam / a * (1 - F(s)) * n.k_i(0)
            - lam / a * c_r * _dF(y - s, s, oo)
            - lam / a * _dF(n.k_i(s - y), 0, s),
            evaluate=False,
        ),
        "2.18": Eq(n.t_i(s), n.t_i(0)),  # s < 0
        "2.19": Eq(n.k_i(s), n.k_i(0)),  # s < 0
        "3.15": Eq(Derivative(_P, s), lam / a * _P - lam / a * _dF(n.P_i(b2, s - y, b1), b1, s)),
        "3.16": Eq(_P, 1),  # a band with no lower level
        "3.17": Eq(n.P_i(b2, b2, b1), 1),
        "3.18": Eq(n.g_1(u, s, b1), f(s - u) + _dF(n.g_1(u, s - y, b1), b1, s)),
        "3.19": Eq(
            Derivative(_g, s),
            lam / a * _g - lam / a * f(s - u) - lam / a * _dF(n.g_i(u, s - y, b1, b2), b1, s),
            evaluate=False,
        ),
        "3.20": Eq(n.g_i(u, b2, b1, b2), 0),
        # In (4.9) and (4.10) the s inside g_i is the stock under discussion, b2.
        "4.9": Eq(
            n.postponed,
            n.P_i(b2 + db, b2, b1) * n.c_i(b2 + db)
            + Integral(n.g_i(u, s, b1, b2 + db) * n.c_i(u), (u, -oo, b1)),
        ),
        "4.10": Ne(
            Subs(Derivative(_P, b2), s, b2) * n.c_i(b2)
            + Derivative(n.c_i(b2), b2)
            + Integral(Derivative(_g, b2) * n.c_i(u), (u, -oo, b1)),
            0,
            evaluate=False,
        ),
    }
)

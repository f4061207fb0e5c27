"""An equation as printed, set against the one that is derived."""

from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from .catalogue import derive
from .derivation import DerivationError, difference
from .integrals import normal_form
from .notation import b2, s
from .printed import PRINTED

_STATED_AT_UPPER_LEVEL = ("4.9", "4.10")


@dataclass(frozen=True)
class Comparison:
    """``residual`` is left minus right of the stated equation, less the same of the derived one."""

    label: str
    stated: sp.Rel
    derived: sp.Eq
    residual: sp.Expr

    @property
    def agrees(self) -> bool:
        """Whether the residual is zero and the stated relation is an equality."""
        return self.residual == 0 and isinstance(self.stated, sp.Eq)


def compare(label: str, equation: sp.Rel | None = None) -> Comparison:
    """Compare the paper's equation ``label``, or ``equation`` in its place, with the derived one.

    >>> compare("2.16").agrees
    True
    >>> compare("2.7").residual
    -E*c_s*s + c_s*s*tau_1
    """
    derived = derive(label).result
    if equation is None:
        if label not in PRINTED:
            raise DerivationError(f"the paper has no equation {label!r}; pass one to compare with")
        equation = PRINTED[label]
    if not isinstance(equation, sp.Rel):
        raise DerivationError(f"expected a SymPy relation such as Eq(left, right), not {equation!r}")
    stated = difference(equation)
    if label in _STATED_AT_UPPER_LEVEL:
        stated = stated.subs(s, b2)
    # An equation that was multiplied through, or had its sides swapped, is still the same equation.
    stated, target = normal_form(stated), normal_form(difference(derived))
    if isinstance(derived.lhs, AppliedUndef | sp.Derivative | sp.Symbol):
        scale = stated.coeff(derived.lhs)
        if scale != 0 and not scale.atoms(AppliedUndef):
            stated /= scale
    return Comparison(label, equation, derived, normal_form(stated - target))

"""A derivation as a value: named equations, each with its reason, shown as text or LaTeX."""

import textwrap
from dataclasses import dataclass
from typing import Any

import sympy as sp

from .notation import dtau

_LINE_WIDTH = 88
_DRAWING_WIDTH = 116


class DerivationError(ValueError):
    """Bad input to this package, or a step that does not follow."""


@dataclass(frozen=True)
class Step:
    """One equation of a derivation, and why it holds."""

    name: str
    equation: sp.Eq
    reason: str


@dataclass(frozen=True, repr=False)
class Derivation:
    """Steps that lead to an equation. Jupyter shows it as LaTeX and ``print`` as text.

    ``is_definition`` marks an equation that only restates the model, such as a boundary condition.
    """

    label: str
    title: str
    steps: tuple[Step, ...]
    is_definition: bool = False

    @property
    def result(self) -> sp.Eq:
        """The equation of the last step."""
        return self.steps[-1].equation

    def __getitem__(self, name: str) -> Step:
        """The step of that name."""
        for candidate in self.steps:
            if candidate.name == name:
                return candidate
        raise KeyError(f"no step {name!r}; the steps are {', '.join(each.name for each in self.steps)}")

    def __repr__(self) -> str:
        return f"<Derivation ({self.label}) {self.title}>"

    def __str__(self) -> str:
        blocks = [f"({self.label}) {self.title}"]
        for caption, equation in self._captioned():
            blocks += ["\n".join(caption), draw(equation)]
        return "\n\n".join(blocks)

    def latex(self) -> str:
        """An amsmath ``aligned`` environment, for use in display mode."""
        rows = [_latex_text(f"({self.label}) {self.title}", "textbf")]
        for caption, equation in self._captioned():
            rows += [_latex_text(line, "text") for line in caption]
            rows.append(r"\qquad " + typeset(equation))
        return "\\begin{aligned}\n" + " \\\\\n".join(f"& {row}" for row in rows) + "\n\\end{aligned}"

    def _captioned(self) -> list[tuple[list[str], sp.Eq]]:
        return [
            (textwrap.wrap(f"{number}. {each.name}: {each.reason}", _LINE_WIDTH), each.equation)
            for number, each in enumerate(self.steps, 1)
        ]

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def draw(equation: sp.Rel) -> str:
    """An equation as indented text."""
    drawing = sp.pretty(equation, use_unicode=True, num_columns=_DRAWING_WIDTH)
    return "\n".join(f"    {line}".rstrip() for line in drawing.splitlines())


def typeset(equation: sp.Rel) -> str:
    """An equation as LaTeX."""
    return sp.latex(equation, symbol_names={dtau: r"\Delta\tau"})


def _latex_text(text: str, command: str) -> str:
    # MathJax and LaTeX agree on an escaped underscore only in math mode.
    return r"\_".join(f"\\{command}{{{part}}}" for part in text.split("_"))


def step(name: str, left: sp.Expr, right: sp.Expr, reason: str) -> Step:
    """A step whose equation stays an equation even when SymPy can see that it is true."""
    return Step(name, sp.Eq(left, right, evaluate=False), reason)


def difference(equation: sp.Rel) -> sp.Expr:
    """Left side minus right side."""
    return equation.lhs - equation.rhs


def require_zero(residual: sp.Expr, claim: str) -> sp.Expr:
    """Hand back a residual that is zero, and refuse any other."""
    if residual != 0:
        raise DerivationError(f"cannot show that {claim}: {residual} is left over")
    return residual

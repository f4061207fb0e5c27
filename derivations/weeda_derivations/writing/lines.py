"""A line of LaTeX: how wide it is, where to break it, and how it reads as plain text."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import TypeAlias

#: In points. A plain ``article`` has 345; the rest is for the error of ``width``.
LINE_WIDTH = 325.0
_INDENT = 20.0
_SCRIPT_SCALE = 0.75
# The costs of a break: a line more is worth it to stay out of a bracket, but not to even out the lines.
_LINE_COST, _BRACKET_COST, _OVERFLOW_COST = 1.0, 1.3, 1.0

TALL_BREAK = r"\\[2ex]"  # between cases that hold fractions

_TOKEN = re.compile(
    re.escape(TALL_BREAK) + r"|\\(?:begin|end)\{\w+\}|\\text\{[^{}]*\}|\\[A-Za-z]+|\\.|.", re.DOTALL
)
_WIDTHS = {
    "+": 12.3,
    "-": 12.3,
    r"\cdot": 7.3,
    r"\,": 1.7,
    "\\ ": 3.4,
    r"\quad": 10,
    r"\qquad": 20,
    " ": 0,
    r"\displaystyle": 0,
    "'": 2.8,
}
_WIDTHS |= dict.fromkeys(
    ("=", "<", ">", r"\le", r"\ge", r"\ne", r"\to", r"\in", r"\notin", r"\cup", r"\supset", r"\mid"), 13.4
)
_WIDTHS |= {
    "(": 3.9,
    ")": 3.9,
    "[": 2.8,
    "]": 2.8,
    ",": 4.5,
    ";": 4.5,
    "i": 3.5,
    "j": 4.7,
    "t": 3.7,
    "M": 10.8,
}
_WIDTHS |= {r"\int": 8, r"\infty": 10, r"\Delta": 8.4, r"\max": 19, r"\min": 17, r"\Phi": 7.3, r"\Omega": 7.3}
_WIDTHS |= {
    r"\bigl": 0.7,
    r"\bigr": 0.7,
    r"\Bigl": 2.1,
    r"\Bigr": 2.1,
    r"\left": 3,
    r"\right": 3,
    r"\lim": 15,
}
_ACCENTS = {r"\underline": "\u0332", r"\bar": "\u0304", r"\hat": "\u0302", r"\mathrm": "", r"\mathbb": ""}
_ACCENTS |= {r"\operatorname": ""}
_SIGNS = {r"\le": "≤", r"\ge": "≥", r"\ne": "≠", r"\int": "∫", r"\sum": "Σ", r"\infty": "∞", r"\partial": "∂"}
_SIGNS |= {
    r"\cdot": "·",
    r"\to": "→",
    r"\sqrt": "√",
    "-": "−",
    "'": "′",
    "&": "",
    r"\\": "; ",
    TALL_BREAK: ";",
    r"\displaystyle": "",
    r"\{": "{",
    r"\}": "}",
}
_SIGNS |= {
    r"\begin{cases}": "{",
    r"\end{cases}": "}",
    r"\quad": "   ",
    r"\qquad": "   ",
    r"\,": " ",
    "\\ ": " ",
}
_SIGNS |= dict.fromkeys((r"\bigl", r"\bigr", r"\Bigl", r"\Bigr", r"\left", r"\right"), "")
_SIGNS |= {
    r"\in": "∈",
    r"\notin": "∉",
    r"\cup": "∪",
    r"\bigcup": "⋃",
    r"\bigcap": "⋂",
    r"\supset": "⊃",
    r"\mid": "|",
}
_GREEK_NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK_NAMES += " phi chi psi omega"
#: Greek letters by their LaTeX commands.
GREEK = {
    "\\" + spelled: unicodedata.lookup(f"GREEK {case} LETTER {name.replace('lambda', 'lamda').upper()}")
    for name in _GREEK_NAMES.split()
    for case, spelled in (("SMALL", name), ("CAPITAL", name.capitalize()))
}

_Tree: TypeAlias = list["str | _Tree"]


def _parse(tex: str) -> _Tree:
    """Tokens, with a list for each group in braces."""
    stack: list[_Tree] = [[]]
    for token in _TOKEN.findall(tex):
        if token == "{":
            stack.append([])
        elif token == "}":
            group = stack.pop()
            stack[-1].append(group)
        else:
            stack[-1].append(token)
    return stack[0]


def _measure(tree: "str | _Tree", scale: float = 1) -> float:
    items: Iterator[str | _Tree] = iter([tree] if isinstance(tree, str) else tree)
    total = scripts = 0.0  # a subscript and a superscript stand above one another
    for item in items:
        if item in ("^", "_"):
            script = _measure(next(items), _SCRIPT_SCALE) + 0.5
            total, scripts = total + max(script - scripts, 0), max(script, scripts)
            continue
        scripts = 0
        if isinstance(item, list):
            total += _measure(item, scale)
        elif item == r"\frac":
            total += max(_measure(next(items), scale), _measure(next(items), scale)) + 2.4
        elif item == r"\sum":
            total, scripts = total + 18, 14
        elif item == r"\begin{cases}":
            rows: list[list[_Tree]] = [[[]]]
            while (cell := next(items)) != r"\end{cases}":
                if cell in (r"\\", TALL_BREAK):
                    rows.append([[]])
                elif cell == "&":
                    rows[-1].append([])
                else:
                    rows[-1][-1].append(cell)
            total += 22 + sum(max(map(_measure, column)) for column in zip(*rows, strict=True))
        elif item.startswith(r"\text{"):
            total += 4.6 * len(item[6:-1])
        elif item not in _ACCENTS:
            usual = _WIDTHS.get(item, 7.8 if item.isupper() else 5.0 if len(item) == 1 else 5.7)
            total += usual if scale == 1 else min(usual, 8.5) * scale * 1.1
    return total


def width(tex: str) -> float:
    """About how many points wide it is in 10-point Computer Modern."""
    return _measure(_parse(tex))


def _pieces(tex: str) -> list[tuple[str, float]]:
    """The stretches between the places where a line may break, each with the cost of a break before it."""
    pieces, closed, brackets = [("", 0.0)], 0, 0
    tokens = _TOKEN.findall(tex)
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        if not closed and before == after == " " and token in ("+", "-", "="):
            # After a long left side the equals sign is the best place, and after a short one a poor one.
            equals = 0 if token != "=" else -0.5 if len(pieces) > 1 else 0.5
            pieces.append(("", _BRACKET_COST * max(brackets, 0) ** 2 + equals))
        elif not closed and token == r"\quad":
            pieces.append(("", -0.5))
        elif not closed and token == r"\," and after != "d" and before != " ":
            pieces.append(("", _BRACKET_COST * (brackets + 3)))
        closed += token in ("{", r"\left") or token.startswith(r"\begin")
        closed -= token in ("}", r"\right") or token.startswith(r"\end")
        brackets += (token in ("(", "[")) - (token in (")", "]"))
        pieces[-1] = (pieces[-1][0] + token, pieces[-1][1])
    return pieces


def broken(tex: str, limit: float, measure: Callable[[str], float] = width) -> list[str]:
    """Lines that fit, broken before a sign and outside brackets where possible. All but the first are indented."""
    pieces = _pieces(tex)
    widths = [measure(piece) for piece, _ in pieces]
    best: list[tuple[float, list[int]]] = [(0, [])]
    for end in range(1, len(pieces) + 1):
        options = []
        for start in range(end):
            room = limit - _INDENT * (start > 0) - sum(widths[start:end])
            ragged = 0.3 * (room / limit) ** 2 * (1 if end < len(pieces) else 0.3)
            cost = _LINE_COST + pieces[start][1] + (ragged if room >= 0 else 10 - _OVERFLOW_COST * room)
            # An integral that runs on into the next line should begin a line of its own.
            later = "".join(piece for piece, _ in pieces[start + 1 : end])
            cost += 2 * _LINE_COST * (end < len(pieces) and later.rfind(r"\int") > later.rfind(r"\,d"))
            options.append((best[start][0] + cost, [*best[start][1], start]))
        best.append(min(options))
    starts = best[-1][1]
    lines = [
        "".join(piece for piece, _ in pieces[start:end]).strip()
        for start, end in zip(starts, [*starts[1:], None], strict=True)
    ]
    continued = (re.sub(r"^\\,", r"\\cdot ", line).removeprefix(r"\quad").strip() for line in lines[1:])
    return [lines[0], *(r"\qquad {}" + line for line in continued)]


def _plain(tree: "str | _Tree") -> str:
    items = [tree] if isinstance(tree, str) else list(tree)

    def operand(unless: str) -> str:
        text = _plain(items.pop(0))
        outside = text
        while (shorter := re.sub(r"\([^()]*\)", "", outside)) != outside:
            outside = shorter
        return text if re.fullmatch(unless, outside) else f"({text})"

    text = ""
    while items:
        item = items.pop(0)
        if isinstance(item, list):
            text += _plain(item)
        elif item in ("^", "_"):
            text += item + operand(r"\w+|\S").replace(" + ", "+").replace(" − ", "−")
        elif item == r"\frac":
            quotient = operand(r"[^+−/]+") + "/" + operand(r"[^ +−/]+|∂ \S+")
            text += f"({quotient})" if items[:1] == [r"\,"] else quotient
        elif item == r"\sqrt":
            text += "√" + operand(r"\w+")
        elif item in _ACCENTS:
            text += _plain(items.pop(0)) + _ACCENTS[item]
        elif item.startswith(r"\text{"):
            text += item[6:-1]
        else:
            text += _SIGNS.get(item, GREEK.get(item, item.removeprefix("\\")))
    return text


def plain(tex: str) -> str:
    r"""The same as Unicode text.

    >>> plain(r"\frac{\lambda}{a_i}\,\int_{0}^{s} t_i(s - y)\,dF(y)")
    '(λ/a_i) ∫_0^s t_i(s − y) dF(y)'
    """
    return _plain(_parse(tex))

"""A report as paragraphs and tables, written once for a terminal and for Jupyter."""

from __future__ import annotations

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..display import html_table, text_table

_WIDTH = 110


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Formula(NamedTuple):
    """An equation under a caption, as text whose layout matters."""

    caption: str
    drawing: str


Block = str | Table | Formula


class Page(ABC):
    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    def __str__(self) -> str:
        return "\n\n".join(map(_text, self._blocks()))

    def _repr_html_(self) -> str:
        return "".join(map(_html, self._blocks()))


def _text(block: Block) -> str:
    if isinstance(block, Table):
        return text_table([block.header, *block.rows], "  ")
    if isinstance(block, Formula):
        return f"{block.caption}:\n{textwrap.indent(block.drawing, '    ')}"
    return textwrap.fill(block, _WIDTH)


def _html(block: Block) -> str:
    if isinstance(block, Table):
        return html_table(*block)
    if isinstance(block, Formula):
        return f"{_html(block.caption + ':')}<pre>{html.escape(block.drawing)}</pre>"
    return f"<p>{html.escape(block).replace('$', '<span>$</span>')}</p>"

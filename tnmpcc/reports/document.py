"""Reports as a few kinds of block, and those blocks in each output format. All text is taken literally."""

from __future__ import annotations

import html
import io
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .tex import escape_latex

FORMATS = ("terminal", "text", "markdown", "json", "latex", "html")


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str


class Table(NamedTuple):
    """The first column holds text, maybe of several lines; the others hold short figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = Heading | Paragraph | Table


class Report(ABC):
    """Prints as plain text, shows as HTML in a notebook, and renders to any of `FORMATS`."""

    @abstractmethod
    def blocks(self) -> list[Block]: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    def render(self, format: str = "text", *, width: int | None = None) -> str:
        """`width` is for "terminal" and "text"; the default is that of the terminal."""
        if format in ("terminal", "text"):
            return _console_text(self, width, colour=format == "terminal")
        if format == "json":
            return json.dumps(self.to_dict(), indent=2)
        if format not in _WRITERS:
            raise InputError(f"the format must be one of {', '.join(FORMATS)}, not {format!r}")
        return "\n\n".join(map(_WRITERS[format], self.blocks())) + "\n"

    def __str__(self) -> str:
        return self.render("text").rstrip("\n")

    def _repr_html_(self) -> str:
        return self.render("html")

    def __rich_console__(self, console: Any, options: Any) -> Iterator[Any]:
        from rich.text import Text

        for number, block in enumerate(self.blocks()):
            if isinstance(block, Heading):
                yield Text(("\n" if number else "") + _printable(block.text), style="bold")
            else:
                yield _rich_table(block) if isinstance(block, Table) else Text(_printable(block.text))


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def _rich_table(table: Table) -> Any:
    from rich import box
    from rich.table import Table as RichTable
    from rich.text import Text

    spaced = any("\n" in row[0] for row in table.rows)
    drawn = RichTable(
        box=box.HORIZONTALS if spaced else box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_lines=spaced
    )
    for number, title in enumerate(table.header):
        drawn.add_column(
            Text(_printable(title)),
            justify="right" if number else "left",
            overflow="fold",
            no_wrap=bool(number) and spaced,
        )
    for row in table.rows:
        first, *rest = _printable(row[0]).split("\n")
        label = Text("\n").join([Text(first), *(Text(line, style="dim") for line in rest)])
        drawn.add_row(label, *(Text(_printable(cell)) for cell in row[1:]))
    return drawn


def _console_text(report: Report, width: int | None, colour: bool) -> str:
    from rich.console import Console

    buffer = io.StringIO()
    system: Any = "standard" if colour else None
    Console(file=buffer, width=width, force_terminal=colour, force_jupyter=False, color_system=system).print(
        report
    )
    return re.sub(r" +\n", "\n", buffer.getvalue())


def _markdown(block: Block) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]|#$~!])", r"\\\1", html.escape(text, quote=False)).replace("\n", "<br>")

    if not isinstance(block, Table):
        return ("### " if isinstance(block, Heading) else "") + escape(block.text)
    header, *rows = ([escape(cell) for cell in row] for row in (block.header, *block.rows))
    rule = [":--"] + ["--:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _html(block: Block) -> str:
    def element(tag: str, text: str, align: str = "left") -> str:
        return f'<{tag} style="text-align:{align}">' + html.escape(text).replace("\n", "<br>") + f"</{tag}>"

    def line(tag: str, row: Sequence[str]) -> str:
        return (
            "<tr>"
            + "".join(element(tag, cell, "right" if n else "left") for n, cell in enumerate(row))
            + "</tr>"
        )

    if not isinstance(block, Table):
        return element("h4" if isinstance(block, Heading) else "p", block.text)
    return "\n".join(
        ["<table>", line("th", block.header), *(line("td", row) for row in block.rows), "</table>"]
    )


def _latex(block: Block) -> str:
    """Tables need the longtable package."""
    if not isinstance(block, Table):
        text = escape_latex(block.text)
        return rf"\subsubsection*{{{text}}}" if isinstance(block, Heading) else rf"\noindent {text}"

    def line(row: Sequence[str]) -> str:
        first = r"\newline ".join(map(escape_latex, row[0].split("\n")))
        return (
            " & ".join([rf"\raggedright {first}", *map(escape_latex, row[1:])]) + r" \tabularnewline \hline"
        )

    figures = len(block.header) - 1
    columns = rf"p{{{max(0.95 - 0.13 * figures, 0.17):.2f}\linewidth}}" + "r" * figures
    rows = [line(row) for row in (block.header, *block.rows)]
    return "\n".join([rf"\begin{{longtable}}{{{columns}}}", *rows, r"\end{longtable}"])


_WRITERS = {"markdown": _markdown, "html": _html, "latex": _latex}

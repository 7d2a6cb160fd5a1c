"""Reports as a few kinds of block, and those blocks in each output format. All text is taken literally."""

from __future__ import annotations

import html
import io
import json
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .tex import escape_latex

FORMATS = ("terminal", "text", "markdown", "json", "latex", "html")


class Heading(NamedTuple):
    """The title of a part of a report."""

    text: str


class Paragraph(NamedTuple):
    """Running text in a report."""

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
    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain data."""

    def render(self, format: str = "text", *, width: int | None = None) -> str:
        """Return the report as text.

        Args:
            format: "text", "terminal" (with colours), "markdown", "json", "html" or "latex" (it needs longtable).
            width: In characters, for "text" and "terminal". The default is that of the terminal.

        Raises:
            InputError: The format is none of those.
        """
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
            if isinstance(block, Heading) and number:
                yield Text()
            for line, style in _console_lines(block, options.max_width):
                yield Text(line, style=style)


def _console_lines(block: Block, width: int) -> Iterator[tuple[str, str]]:
    """Yield lines with their styles. The further lines of a table's first column run under its figures."""
    if not isinstance(block, Table):
        style = "bold" if isinstance(block, Heading) else ""
        yield from ((line, style) for line in _wrapped(block.text, width, "", ""))
        return
    rows = [[_printable(cell) for cell in row] for row in (block.header, *block.rows)]
    widths = [max(len(row[column]) for row in rows) + 2 for column in range(1, len(block.header))]
    labels = max(len(row[0].split("\n")[0]) for row in rows)
    room = max(min(width - sum(widths), labels), 12)
    for number, (text, *figures) in enumerate(rows):
        label, *details = text.split("\n")
        first, *others = _wrapped(label, room, "", "  ") or [""]
        style = "bold" if details or number == 0 else ""
        yield first.ljust(room) + "".join(map(str.rjust, figures, widths)), style
        yield from ((line, "") for line in others)
        yield from ((line, "dim") for detail in details for line in _wrapped(detail, width, "    ", "        "))
        if not number:
            yield "─" * (room + sum(widths)), ""


def _wrapped(text: str, width: int, first: str, later: str) -> list[str]:
    """Break a long text into lines. A sum breaks between its terms where it can."""
    terms = re.split(r" (?=[+-] )", _printable(text))
    glued = " ".join(term.replace(" ", "\0") if later and len(term) < width - len(later) else term for term in terms)
    lines = textwrap.wrap(glued, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def _console_text(report: Report, width: int | None, colour: bool) -> str:
    from rich.console import Console

    buffer = io.StringIO()
    system: Any = "standard" if colour else None
    Console(file=buffer, width=width, force_terminal=colour, force_jupyter=False, color_system=system).print(report)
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
        return "<tr>" + "".join(element(tag, cell, "right" if n else "left") for n, cell in enumerate(row)) + "</tr>"

    if not isinstance(block, Table):
        return element("h4" if isinstance(block, Heading) else "p", block.text)
    return "\n".join(["<table>", line("th", block.header), *(line("td", row) for row in block.rows), "</table>"])


def _latex(block: Block) -> str:
    """Return the document in LaTeX. Its tables need the longtable package."""
    if not isinstance(block, Table):
        text = escape_latex(block.text)
        return rf"\subsubsection*{{{text}}}" if isinstance(block, Heading) else rf"\noindent {text}"

    def line(row: Sequence[str]) -> str:
        first, *notes = map(escape_latex, row[0].split("\n"))
        lines = [" & ".join([rf"\raggedright \rule{{0pt}}{{2.6ex}}{first}", *map(escape_latex, row[1:])])]
        wide = rf"\multicolumn{{{len(row)}}}{{@{{\qquad}}p{{0.85\linewidth}}}}"
        lines += [rf"{wide}{{\raggedright\footnotesize {note}}}" for note in notes]
        return " \\tabularnewline\n".join(lines) + r" \tabularnewline \hline"

    figures = len(block.header) - 1
    columns = rf"p{{{max(0.95 - 0.13 * figures, 0.17):.2f}\linewidth}}" + "r" * figures
    rows = [line(row) for row in (block.header, *block.rows)]
    return "\n".join([rf"\begin{{longtable}}{{{columns}}}", *rows, r"\end{longtable}"])


_WRITERS = {"markdown": _markdown, "html": _html, "latex": _latex}

"""A statsmodels summary in which users' text stays text, in every format."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import Cell, SimpleTable

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "±": r"$\pm$",
    "--": "-{}-{}",  # not a dash
    "–": "--",
}
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_NUMBER = re.compile(r"-([\d.]+(e[+-]\d+)?|inf)")  # a negative one


@dataclass(frozen=True)
class Section:
    """A table of text. Each letter of ``align`` is l or r, for one column."""

    title: str
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str
    rules: Sequence[int] = ()  # the rows that have a line above them

    def lines(self, escape: Callable[[str], str]) -> list[list[str]]:
        """Return the header, if any, and the rows."""
        lines = self.rows if self.header is None else [self.header, *self.rows]
        return [[escape(cell) for cell in line] for line in lines]

    @property
    def _ruled(self) -> list[int]:
        """The `lines` that have a rule above them."""
        return list(self.rules) if self.header is None else [1, *(k + 1 for k in self.rules)]

    def widths(self) -> list[int]:
        """Return the width that each column needs."""
        return [max(map(len, column)) for column in zip(*self.lines(_plain), strict=True)]

    def text(self, width: int) -> list[str]:
        """Return lines of plain text that fill a width; the labels get what is left over."""
        widths = self.widths()
        gap = min(4, (width - sum(widths)) // max(len(widths) - 1, 1))
        labels = 1 if self.align.startswith("ll") else 0
        widths[labels] += width - sum(widths) - gap * (len(widths) - 1)
        pads = [str.ljust if side == "l" else str.rjust for side in self.align]
        lines = [
            (" " * gap).join(pad(c, n) for pad, c, n in zip(pads, line, widths, strict=True))
            for line in self.lines(_plain)
        ]
        for k in reversed(self._ruled):
            lines.insert(k, "-" * width)
        if self.title or self.header is not None:
            lines = ["", *filter(None, [_plain(self.title)]), "-" * width, *lines]
        return [line.rstrip() for line in lines]

    def html(self) -> list[str]:
        """Return lines of HTML."""
        sides = [{"l": "left", "r": "right"}[side] for side in self.align]
        parts = ['<table class="simpletable" style="margin: 0.8em 0; border-collapse: collapse">']
        if self.title:
            style = "caption-side: top; text-align: left; font-weight: bold"
            parts.append(f'<caption style="{style}">{_html(self.title)}</caption>')
        for k, line in enumerate(self.lines(_html)):
            tag = "th" if k == 0 and self.header is not None else "td"
            cells = zip(line, sides, strict=True)
            style = "padding: 0.15em 0.6em" + "; border-top: 1px solid" * (k in self._ruled)
            row = "".join(f'<{tag} style="text-align: {s}; {style}">{c}</{tag}>' for c, s in cells)
            parts.append(f"<tr>{row}</tr>")
        return [*parts, "</table>"]

    def latex(self) -> list[str]:
        """Return the lines of a LaTeX tabular."""
        lines = [" & ".join(line) + r" \\" for line in self.lines(_latex)]
        for k in reversed(self._ruled):
            lines.insert(k, r"\midrule")
        opening = rf"\begin{{tabular}}{{{self.align}}}"
        return [opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]


class SafeTable(SimpleTable):
    """One of a summary's ``tables``: its cells are raw text, and its exports are escaped."""

    def __init__(self, section: Section, *, heads_summary: bool = False) -> None:
        super().__init__(section.rows, section.header, title=section.title)
        self._align, self._rules, self._heads_summary = section.align, section.rules, heads_summary

    def as_html(self, **unused: object) -> str:
        """Return HTML."""
        return "\n".join(_read(self).html())

    def as_latex_tabular(self, center: bool = True, **unused: object) -> str:
        """Return LaTeX, for use with the booktabs package."""
        lines = _read(self).latex()
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **unused: object) -> str:
        """Return comma-separated values."""
        return _csv(_read(self).lines(_inert))


def _read(table: SimpleTable) -> Section:
    """Return what a table holds now."""
    if not isinstance(table, SimpleTable):
        raise TypeError(
            f"A summary's tables must be statsmodels SimpleTables, not {type(table).__name__}."
        )
    width = max([1, *map(len, table)])
    lines = [[*map(_cell_text, row), *[""] * (width - len(row))] for row in table] or [[""]]
    has_header = bool(table) and getattr(table[0], "datatype", None) == "header"
    align = getattr(table, "_align", "l").ljust(width, "r")[:width]
    title = str(table.title or "")
    rules = getattr(table, "_rules", ())
    return Section(title, lines[0] if has_header else None, lines[has_header:], align, rules)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, Cell):
        # A cell that was put in by hand may have no row, or not suit its column's format.
        with suppress(AttributeError, TypeError, ValueError):
            return cell.format(0, "txt")
    return str(cell)


class SafeSummary(Summary):
    """A `statsmodels.iolib.summary.Summary` that escapes its cells.

    Every format is made from ``tables`` as they stand. The first section is a list of labels and
    values; its title heads the summary, and ``preamble`` follows that.
    """

    def __init__(
        self, sections: Sequence[Section], preamble: Sequence[str], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self._preamble, self._notes = preamble, notes
        self.tables = [
            SafeTable(each, heads_summary=each is sections[0]) for each in sections if each.rows
        ]

    def _contents(self) -> tuple[list[str], list[Section]]:
        """Return the heading, if there is one, and the sections below it."""
        sections = [_read(table) for table in self.tables]
        if sections and getattr(self.tables[0], "_heads_summary", False) and sections[0].title:
            return [sections[0].title], [replace(sections[0], title=""), *sections[1:]]
        return [], sections

    def _all_notes(self) -> list[str]:
        return [*self._notes, *(self.extra_txt or "").splitlines()]

    def as_text(self) -> str:
        """Return plain text."""
        heading, sections = self._contents()
        needed = [each.widths() for each in sections]
        width = max([78, *(sum(each) + 2 * (len(each) - 1) for each in needed)])
        text = [*(_plain(each).center(width).rstrip() for each in heading), "=" * width]
        text += [line for each in self._preamble for line in _wrap(each, width)]
        text += ["-" * width] * bool(self._preamble)
        for k, section in enumerate(sections):
            if k and not section.title and section.header is None:
                text += ["", "-" * width]  # or it would pass for more rows of the table above
            is_top = not (k or self._preamble or section.title or section.header is None)
            text += section.text(width)[2 * is_top :]  # the double rule is there already
        text += ["=" * width, *(line for each in self._all_notes() for line in _wrap(each, width))]
        return "\n".join(text)

    def as_html(self) -> str:
        """Return HTML."""
        heading, sections = self._contents()
        parts = [f"<p><strong>{_html(each)}</strong></p>" for each in heading]
        parts += [f"<p><code>{_html(each)}</code></p>" for each in self._preamble]
        parts += [line for each in sections for line in each.html()]
        parts += [f"<p>{_html(each)}</p>" for each in self._all_notes()]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Return LaTeX, for use with the booktabs package."""
        heading, sections = self._contents()
        parts = [r"\begin{center}"]
        parts += [rf"\textbf{{{_latex(each)}}}\par\smallskip" for each in heading]
        parts += [rf"\texttt{{{_latex(each)}}}\par" for each in self._preamble]
        for section in sections:
            if section.title:
                parts.append(rf"\bigskip\textbf{{{_latex(section.title)}}}\par\nopagebreak")
            parts += [r"\smallskip", *section.latex(), r"\par"]
        parts += [r"\end{center}", *(rf"\noindent {_latex(n)}\par" for n in self._all_notes())]
        return "\n".join(parts)

    def as_csv(self) -> str:
        """Return comma-separated values."""
        heading, sections = self._contents()
        rows = [[_inert(each)] for each in (*heading, *self._preamble)]
        for section in sections:
            if section.title:
                rows.append([_inert(section.title)])
            rows += [*section.lines(_inert), []]
        return _csv(rows + [[_inert(each)] for each in self._all_notes()])

    def __repr__(self) -> str:
        return self.as_text()


def _plain(text: str) -> str:
    """Blank the characters that break a line or command a terminal."""
    return _CONTROL.sub(" ", text)


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(_plain(text), width, subsequent_indent="  ", break_on_hyphens=False)


def _html(text: str) -> str:
    return html.escape(_plain(text))


def _latex(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return "$-$" + text[1:]
    signs = re.findall("--|.", " ".join(_plain(text).split()))
    return "".join(_LATEX.get(sign, sign) for sign in signs)


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    text = _plain(text)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text


def _csv(rows: list[list[str]]) -> str:
    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(rows)
    return output.getvalue()

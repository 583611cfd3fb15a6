"""A statsmodels summary in which users' text stays text, in every format."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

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
    "±": r"$\pm$",
    "–": "--",
}


@dataclass(frozen=True)
class Section:
    """A table of text. Each letter of ``align`` is l or r, for one column."""

    title: str
    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str

    def lines(self, escape: Callable[[str], str]) -> list[list[str]]:
        """Return the header, if any, and the rows, with control characters blanked."""
        lines = self.rows if self.header is None else [self.header, *self.rows]
        return [[escape(re.sub(r"[\x00-\x1f\x7f]", " ", cell)) for cell in line] for line in lines]


class SafeSummary(Summary):
    """A `statsmodels.iolib.summary.Summary` that escapes its cells.

    The first section is a list of labels and values; ``preamble`` goes above it.
    """

    def __init__(
        self, sections: Sequence[Section], preamble: Sequence[str], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self._sections, self._preamble, self._notes = sections, preamble, notes
        self.tables = [
            SimpleTable(each.rows, each.header, title=each.title) for each in sections if each.rows
        ]

    def _all_notes(self) -> list[str]:
        return [*self._notes, *(self.extra_txt or "").splitlines()]

    def as_text(self) -> str:
        """Return plain text."""
        grids = [each.lines(str) for each in self._sections]
        sizes = [[max(map(len, column)) for column in zip(*grid, strict=True)] for grid in grids]
        width = max(78, *(sum(each) + 2 * (len(each) - 1) for each in sizes))
        text = [self._sections[0].title.center(width).rstrip(), "=" * width]
        text += [line for each in self._preamble for line in _wrap(each, width)]
        for section, grid, size in zip(self._sections, grids, sizes, strict=True):
            gap = " " * min(6, (width - sum(size)) // max(len(size) - 1, 1))
            lines = [
                gap.join(
                    cell.ljust(n) if side == "l" else cell.rjust(n)
                    for cell, n, side in zip(line, size, section.align, strict=True)
                ).rstrip()
                for line in grid
            ]
            if section.header is not None:
                lines = ["", section.title, "-" * width, lines[0], "-" * width, *lines[1:]]
            text += lines
        text += ["=" * width, *(line for each in self._all_notes() for line in _wrap(each, width))]
        return "\n".join(text)

    def as_html(self) -> str:
        """Return HTML."""
        parts = [f"<p><strong>{_html(self._sections[0].title)}</strong></p>"]
        parts += [f"<p><code>{_html(each)}</code></p>" for each in self._preamble]
        for section in self._sections:
            sides = [{"l": "left", "r": "right"}[side] for side in section.align]
            parts.append('<table class="simpletable" style="margin: 0.8em 0">')
            if section.header is not None:
                style = "caption-side: top; text-align: left; font-weight: bold"
                parts.append(f'<caption style="{style}">{_html(section.title)}</caption>')
            for k, line in enumerate(section.lines(_html)):
                tag = "th" if k == 0 and section.header is not None else "td"
                cells = zip(line, sides, strict=True)
                row = "".join(f'<{tag} style="text-align: {s}">{c}</{tag}>' for c, s in cells)
                parts.append(f"<tr>{row}</tr>")
            parts.append("</table>")
        parts += [f"<p>{_html(each)}</p>" for each in self._all_notes()]
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Return LaTeX, for use with the booktabs package."""
        parts = [r"\begin{center}", rf"\textbf{{{_latex(self._sections[0].title)}}}\par"]
        parts += [rf"\texttt{{{_latex(each)}}}\par" for each in self._preamble]
        for section in self._sections:
            lines = [" & ".join(line) + r" \\" for line in section.lines(_latex)]
            if section.header is not None:
                parts.append(rf"\medskip\textbf{{{_latex(section.title)}}}\par")
                lines.insert(1, r"\midrule")
            parts += [rf"\begin{{tabular}}{{{section.align}}}", r"\toprule", *lines]
            parts += [r"\bottomrule", r"\end{tabular}\par"]
        parts += [r"\end{center}", *(rf"{_latex(each)}\par" for each in self._all_notes())]
        return "\n".join(parts)

    def as_csv(self) -> str:
        """Return comma-separated values."""
        output = io.StringIO()
        writer = csv.writer(output, lineterminator="\n")
        writer.writerows([_inert(each)] for each in self._preamble)
        for section in self._sections:
            writer.writerows([[_inert(section.title)], *section.lines(_inert), []])
        writer.writerows([_inert(each)] for each in self._all_notes())
        return output.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent="  ", break_on_hyphens=False)


def _html(text: str) -> str:
    return html.escape(text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(text.split()))


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    is_number = re.fullmatch(r"-([\d.]+(e[+-]\d+)?|inf)", text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) and not is_number else text

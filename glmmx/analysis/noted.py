"""A table that prints what its numbers mean."""

import html
import textwrap
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

import pandas as pd

_WIDTH = 88  # characters


def _keeping_notes(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def kept(self: "NotedFrame", *args: Any, **options: Any) -> Any:
        table = method(self, *args, **options)
        return noted(table, notes_of(self)) if isinstance(table, pd.DataFrame) else table

    return kept


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints ``attrs["notes"]`` below itself.

    What is computed from it is a plain DataFrame, as the notes need not hold for that.
    """

    __getitem__ = _keeping_notes(pd.DataFrame.__getitem__)
    round = _keeping_notes(pd.DataFrame.round)
    head = _keeping_notes(pd.DataFrame.head)
    tail = _keeping_notes(pd.DataFrame.tail)
    sort_values = _keeping_notes(pd.DataFrame.sort_values)

    def __repr__(self) -> str:
        notes = (textwrap.fill(each, _WIDTH, subsequent_indent="  ") for each in notes_of(self))
        with pd.option_context("display.max_columns", None, "display.expand_frame_repr", False):
            return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> str | None:
        if (table := super()._repr_html_()) is None:
            return None
        notes = "<br>".join(map(html.escape, notes_of(self)))
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p>{notes}</p></div>'


def noted(table: pd.DataFrame, notes: Iterable[str]) -> NotedFrame:
    """Return a copy of a table with some notes, of which empty ones are left out."""
    copy = NotedFrame(table, copy=True)
    copy.attrs["notes"] = ["".join(c if c.isprintable() else " " for c in n) for n in notes if n]
    return copy


def notes_of(table: pd.DataFrame) -> list[str]:
    """Return the notes of a table."""
    return list(table.attrs.get("notes", ()))

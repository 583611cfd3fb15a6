"""Raising warnings, and the phrases that many messages share."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

# The two modules wrap some of our calls.
_INSIDE = os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__
_is_quiet = ContextVar("is_quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Leave out the warnings about single replicates. A filter would act on all threads."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Raise a warning that points at the first caller outside glmmx."""
    if _is_quiet.get():
        return
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def first_few(items: Sequence[Any], most: int, spell: Any = repr, separator: str = ", ") -> str:
    """List some items, and count the rest."""
    shown = separator.join(map(spell, items[:most]))
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown


def row_name(index: Any, position: Any) -> str:
    """Name a row by its label, which is printed as Python's own type and not as NumPy's."""
    return f"row {index[int(position) : int(position) + 1].tolist()[0]!r}"

"""Raising warnings, and the phrases that many messages share."""

import contextlib
import functools
import inspect
import os
import warnings
from collections.abc import Sequence
from typing import Any

# The two modules wrap some of our calls.
_INSIDE = os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__


def warn(message: str, category: type[Warning]) -> None:
    """Raise a warning that points at the first caller outside glmmx."""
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

"""Matching of labels that were read with different types.

One file gives an animal as 12, a column with gaps gives it as 12.0, and a column with a "." in
it gives "12": all are one label. The text "012" is also the number 12, which is what read_csv
makes of it, but it is not the text "12".
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import first_few
from glmmx._typing import Ints

_WHOLE_NUMBER = re.compile(r"\s*([+-]?[0-9]{1,40})(\.0*)?\s*")
_FLOATS = (float, np.floating)
_N_LISTED = 5


def spell(label: Any) -> str:
    """A label as text, the same for 12, 12.0, "12" and "12.0"."""
    if isinstance(label, _FLOATS) and float(label).is_integer():
        return str(int(label))
    text = str(label)
    return text[:-2] if text.endswith(".0") and _WHOLE_NUMBER.fullmatch(text) else text


def whole_number(label: Any) -> int | None:
    """The integer that a label reads as, if there is one."""
    if type(label) is int:
        return label
    match = _WHOLE_NUMBER.fullmatch(spell(label))
    return int(match[1]) if match else None


def as_index(labels: Iterable[Any]) -> pd.Index:
    """Labels as a flat index of objects, none of them converted."""
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def locate(all_levels: Iterable[Any], labels: Iterable[Any]) -> Ints:
    """Find labels among levels, whatever the types of each.

    Parameters
    ----------
    all_levels : Index
        Distinct levels.
    labels : array_like
        The labels to find. They may repeat, or be missing.

    Returns
    -------
    ndarray of int
        The position of each label, or -1 if it is missing or not among the levels.
    """
    levels = as_index(all_levels)
    codes, distinct = as_index(labels).factorize()
    found = np.full(len(distinct) + 1, -1)  # a missing label has code -1: the spare last place
    for level_key, label_key in _MATCHES:
        lost = np.flatnonzero(found[:-1] < 0)
        if len(lost):
            keys = as_index(map(level_key, levels))
            usable = np.flatnonzero(~keys.duplicated(keep=False) & keys.notna())
            hits = keys[usable].get_indexer(as_index(map(label_key, distinct[lost])))
            found[lost] = np.append(usable, -1)[hits]
    return found[codes]


def convert(labels: pd.Index, like: pd.Index) -> pd.Index:
    """The same labels with the dtype of ``like``, or as near to it as keeps them apart."""
    if isinstance(like.dtype, pd.CategoricalDtype):
        like = like.dtype.categories
    if like.inferred_type == "string":
        text = [label if isinstance(label, str) else spell(label) for label in labels]
        return pd.Index(text, dtype=like.dtype)
    if like.inferred_type in ("integer", "floating", "mixed-integer-float"):
        numbers = list(map(whole_number, labels))
        if None not in numbers and len(set(numbers)) == len(numbers):
            return _narrow(pd.Index(numbers), like.dtype)
    return pd.Index(list(labels), tupleize_cols=False)


def listing(labels: Iterable[Any]) -> str:
    """The first few labels, for a message."""
    return first_few(list(labels), _N_LISTED, quote)


def quote(label: Any) -> str:
    """A label for a message: text in quotes, and numbers bare."""
    return repr(str(label)) if isinstance(label, str) else spell(label)


def _narrow(numbers: pd.Index, dtype: Any) -> pd.Index:
    """Integers in another numeric dtype, if it holds them all exactly."""
    try:
        with np.errstate(over="ignore"):
            narrowed = numbers.astype(dtype)
    except (OverflowError, TypeError, ValueError):
        return numbers
    return narrowed if narrowed.tolist() == numbers.tolist() else numbers


def _itself(label: Any) -> Any:
    return label


def _number_only(label: Any) -> int | None:
    return None if isinstance(label, str) else whole_number(label)


# The keys of a level and of a label, from the strictest match to the loosest.
_MATCHES = (
    (_itself, _itself),
    (spell, spell),
    (_number_only, whole_number),
    (whole_number, _number_only),
)

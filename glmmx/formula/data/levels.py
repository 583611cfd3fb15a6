"""Levels of factors: coding them, and matching new labels to them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmx._typing import Ints
from glmmx.labels import convert, locate, spell

# Integers are coded by a table over their range, if that is not much larger than the data.
_SPAN_PER_ROW, _SMALL_SPAN = 4, 1024


def factorize(values: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """Return codes and sorted unique values; integers in a narrow range need no hashing."""
    if values.dtype.kind in "biu" and len(values):
        low, high = int(values.min()), int(values.max())
        narrow = _SPAN_PER_ROW * len(values) + _SMALL_SPAN
        if high - low <= narrow and high < 2**63:
            shifted = values
            if values.dtype == np.intp and low >= 0 and high <= narrow:
                low = 0  # the values can index the table as they are
            else:
                shifted = np.subtract(values, low, dtype=np.intp, casting="unsafe")
            present = np.zeros(high - low + 1, dtype=bool)
            present[shifted] = True
            codes = (np.cumsum(present) - 1).take(shifted)
            return codes, (np.flatnonzero(present) + low).astype(values.dtype)
    codes, uniques = pd.factorize(values, sort=True)
    return codes, uniques


def is_dates(levels: pd.Index) -> bool:
    """Whether the levels are dates, durations or periods."""
    return isinstance(levels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)


def as_text(levels: pd.Index) -> NDArray[np.object_]:
    """Print each level."""
    return np.asarray(levels.astype(str), dtype=object)


def match_levels(levels: pd.Index, labels: pd.Index) -> Ints:
    """Return the position of each label among the levels, or -1, whatever their dtypes."""
    if isinstance(levels, pd.DatetimeIndex) and labels.inferred_type == "string":
        labels = pd.to_datetime(labels, errors="coerce", format="ISO8601")
    both_dates = isinstance(levels, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex)
    if both_dates and (levels.tz is None) != (labels.tz is None):
        levels, labels = levels.tz_localize(None), labels.tz_localize(None)
    positions = _lookup(levels, labels)
    if (positions >= 0).all():
        return positions
    if levels.dtype.kind == labels.dtype.kind == "f":
        # One side may have passed through single precision, where 0.1 is another number.
        fallback = _lookup(_shortest_decimal(levels), _shortest_decimal(labels))
    elif is_dates(levels) != is_dates(labels):
        fallback = _lookup(pd.Index(as_text(levels)), pd.Index(as_text(labels)))
    elif _is_plain(levels) and _is_plain(labels) and levels.inferred_type == labels.inferred_type:
        return positions
    else:
        fallback = locate(levels, labels)
    return np.where(positions >= 0, positions, fallback)


def unite(sets: Sequence[pd.Index]) -> tuple[pd.Index, list[Ints]]:
    """Return all labels of several sets of levels, and where each set's lie among them."""
    levels = next((each for each in sets if len(each)), sets[0])
    for labels in sets:
        if len(labels) and len(new := labels[match_levels(levels, labels) < 0]):
            levels = levels.append(convert(new, like=levels))
            with suppress(TypeError):  # numbers beside text
                levels = levels.sort_values()
    return levels, [match_levels(levels, labels) for labels in sets]


def _is_plain(levels: pd.Index) -> bool:
    """Whether the labels are of one type, and each has its shortest spelling."""
    if levels.dtype.kind != "O":
        return True
    if getattr(levels.dtype, "storage", None) == "pyarrow":  # searched without unpacking it
        return not levels.str.endswith(".0").any()
    if levels.inferred_type == "string":
        return ".0\n" not in "\n".join([*levels.tolist(), ""])
    return not levels.inferred_type.startswith("mixed")


def merge_spellings(levels: pd.Index, *, sort: bool) -> tuple[Ints, pd.Index] | None:
    """Return new codes and levels if one identifier is there twice, as 308, "308" or "308.0"."""
    if _is_plain(levels):
        return None
    codes, merged = pd.factorize(pd.Index(list(map(spell, levels))), sort=sort)
    return (codes, merged) if len(merged) < len(levels) else None


def _lookup(levels: pd.Index, labels: pd.Index) -> Ints:
    if not levels.is_unique:
        return np.full(len(labels), -1, dtype=np.intp)
    if levels.dtype != labels.dtype or isinstance(levels, pd.IntervalIndex):
        levels, labels = levels.astype(object), labels.astype(object)  # compare exactly
    return np.array(levels.get_indexer(labels), dtype=np.intp)


def _shortest_decimal(levels: pd.Index) -> pd.Index:
    double = levels.to_numpy(dtype=np.float64)
    with np.errstate(over="ignore"):
        single = double.astype(np.float32)
    fractional = (single == double) & (double != np.round(double))
    return pd.Index(np.where(fractional, single.astype(str).astype(np.float64), double))

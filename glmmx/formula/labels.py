"""Levels of factors: coding them, matching new labels to them, and noticing untidy ones."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from glmmx._messages import warn
from glmmx._typing import Ints
from glmmx.exceptions import DataWarning

_INSPECTED = 200  # levels that are enough to recognise numbers or dates
_MANY_LEVELS = 10
_DIGITS = r"[<>]?\s?[$€£]?\s?[-+\u2212]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?"
_UNIT = r"(?:[^\W\d_]|[°/])[\w°/]{0,9}"
_NUMBER = re.compile(rf"{_DIGITS}(?:[%$€£]|\s{_UNIT})?")
_NUMBER_WITH_SUFFIX = re.compile(rf"{_DIGITS}(?:[%$€£*]|{_UNIT})?")
_DATE = re.compile(r"(?:\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})(?:[ T]\d.*)?")
_UNTIDY = re.compile(r"[^ -~\n]|  |\.$", re.MULTILINE)
_INVISIBLE = re.compile(r"[\x00\xad\u200b-\u200f\u2060\ufeff]")
_NEVER_A_LEVEL = {
    "",
    ".",
    "?",
    "n/a",
    "nan",
    "<na>",
    "#n/a",
    "#div/0!",
    "#value!",
    "#null!",
    "#ref!",
}
_MISSING = _NEVER_A_LEVEL | {"-", "--", "*", "na", "n.a.", "nd", "null", "missing", "inf", "-inf"}


def factorize(values: NDArray[Any]) -> tuple[Ints, NDArray[Any]]:
    """Return codes and sorted unique values; integers in a narrow range need no hashing."""
    if values.dtype.kind in "biu" and len(values):
        low, high = int(values.min()), int(values.max())
        narrow = 4 * len(values) + 1024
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
    elif levels.inferred_type != labels.inferred_type:
        fallback = _lookup(_comparable_text(levels), _comparable_text(labels))
    else:
        return positions
    return np.where(positions >= 0, positions, fallback)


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


def _comparable_text(levels: pd.Index) -> pd.Index:
    text = pd.Index(as_text(levels), dtype=object)
    return text.str.replace(r"\.0$", "", regex=True) if len(text) else text


def _inspected_text(levels: pd.Index) -> list[str]:
    if levels.inferred_type != "string":
        return []
    # Sorting puts stray text at the ends, so both ends are kept.
    spread = np.linspace(0, len(levels) - 1, min(len(levels), _INSPECTED)).round().astype(int)
    return [label[:60] for label in levels.take(spread).tolist()]


def number_as_text(levels: pd.Index) -> str | None:
    """Return a telling label if the labels are numbers that were read as text."""
    labels = _inspected_text(levels)
    # A few labels such as "1st", "2a" or "3+" are a factor; many are measurements.
    many = len(labels) >= _MANY_LEVELS
    pattern = _NUMBER_WITH_SUFFIX if many else _NUMBER
    filled = [label for label in labels if label.strip().lower() not in _MISSING]
    n_numbers = sum(pattern.fullmatch(label.strip()) is not None for label in filled)
    if n_numbers == 0 or n_numbers < len(filled) * (0.8 if many else 1):
        return None
    unreadable = pd.isna(pd.to_numeric(np.array(labels, dtype=object), errors="coerce"))
    return labels[int(np.argmax(unreadable))]


def holds_dates(levels: pd.Index) -> bool:
    """Whether the levels are dates, also ones that were read as text."""
    labels = _inspected_text(levels)
    return is_dates(levels) or (bool(labels) and all(map(_DATE.fullmatch, labels)))


def _as_read(label: str) -> str:
    plain = unicodedata.normalize("NFKC", _INVISIBLE.sub("", label))
    return " ".join(plain.split()).removesuffix(".")


def _spelled(first: str, second: str) -> str:
    """Quote two labels, with escapes if they would look the same."""
    alike = unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second)
    return f"{first!a} and {second!a}" if alike else f"{first!r} and {second!r}"


def warn_if_untidy(name: str, levels: pd.Index) -> None:
    """Warn of blank labels, and of labels that a reader would take for the same."""
    if levels.inferred_type != "string":
        return
    tidy = pd.Index(levels.str.strip().str.lower())
    if _UNTIDY.search("\n".join(tidy.tolist())):  # rare, and slow to look into
        tidy = pd.Index(tidy.map(_as_read))
    if not tidy.is_unique:
        first, second = levels[tidy == tidy[tidy.duplicated()][0]][:2]
        warn(
            f"{name!r} has labels that differ only by case or outer spaces, a final full stop "
            f"or the encoding of a letter, such as {_spelled(first, second)}. They are kept apart; "
            "make them equal if they are one level.",
            DataWarning,
        )
    if (gaps := tidy.isin(_NEVER_A_LEVEL)).any():
        warn(
            f"{name!r} has a blank label or a mark for no value, {levels[gaps][0]!r}, which is "
            "kept as a level. Replace it by None if it means that the value is missing.",
            DataWarning,
        )

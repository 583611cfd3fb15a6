"""Notice labels that are probably mistakes: numbers or dates as text, lookalikes, and marks."""

import re
import unicodedata

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx.exceptions import DataWarning
from glmmx.formula.data.levels import is_dates
from glmmx.labels import spell
from glmmx.labels.lookalikes import HOW_THEY_DIFFER, find_alike, plain_forms
from glmmx.labels.marks import MANY_LEVELS, MARKS, find_marks

_MOSTLY_NUMBERS = 0.8  # share of many labels; measurements may have a few stray words among them
_INSPECTED = 200  # levels that are enough to recognise numbers or dates
_SHOWN = 60  # characters of a label: more than any number or date has
_DIGITS = r"[<>]?\s?[$€£]?\s?[-+\u2212]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?"
_UNIT = r"(?:[^\W\d_]|[°/])[\w°/]{0,9}"
_NUMBER = re.compile(rf"{_DIGITS}(?:[%$€£]|\s{_UNIT})?")
_NUMBER_WITH_SUFFIX = re.compile(rf"{_DIGITS}(?:[%$€£*]|{_UNIT})?")
_OPEN_END = re.compile(r"[<>≤≥]=?\s?[\d.]+|[\d.]+\s?(?:\+|or \w+|[-\u2013]\s?[\d.]+)")
_DATE = re.compile(r"(?:\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})(?:[ T]\d.*)?")
# Text with numbers and only these marks is refused as a factor; other marks get a warning. A saved
# model is checked again as it opens, so adding to this set would stop old files from opening.
_REFUSED = {"", ".", "?", "-", "--", "*", "n/a", "na", "n.a.", "nd", "nan", "<na>", "null"}
_REFUSED |= {"missing", "inf", "-inf", "#n/a", "#div/0!", "#value!", "#null!", "#ref!"}


def _inspected_text(levels: pd.Index) -> list[str]:
    if levels.inferred_type != "string":
        return []
    # Sorting puts stray text at the ends, so both ends are kept.
    spread = np.linspace(0, len(levels) - 1, min(len(levels), _INSPECTED)).round().astype(int)
    return [label[:_SHOWN] for label in levels.take(spread).tolist()]


def number_as_text(levels: pd.Index) -> str | None:
    """If the labels are numbers that were read as text, return one that shows why."""
    labels = _inspected_text(levels)
    # A few labels such as "1st", "2a" or "3+" are a factor; many are measurements.
    many = len(labels) >= MANY_LEVELS
    pattern = _NUMBER_WITH_SUFFIX if many else _NUMBER
    filled = [label for label in labels if label.strip().lower() not in _REFUSED]
    n_numbers = sum(pattern.fullmatch(label.strip()) is not None for label in filled)
    if n_numbers == 0 or n_numbers < len(filled) * (_MOSTLY_NUMBERS if many else 1):
        return None
    unreadable = _unreadable(levels)  # of all the labels, since a single one may be at fault
    return (unreadable[0] if len(unreadable) else labels[0])[:_SHOWN]


def _unreadable(levels: pd.Index) -> pd.Index:
    return levels[pd.isna(pd.to_numeric(levels.to_numpy(dtype=object), errors="coerce"))]


def holds_dates(levels: pd.Index) -> bool:
    """Whether the levels are dates, also ones that were read as text."""
    labels = _inspected_text(levels)
    return is_dates(levels) or (bool(labels) and all(map(_DATE.fullmatch, labels)))


def _spelled(first: str, second: str) -> str:
    """Quote two labels, with escapes if they would look the same."""
    alike = unicodedata.normalize("NFC", first) == unicodedata.normalize("NFC", second)
    return f"{first!a} and {second!a}" if alike else f"{first!r} and {second!r}"


def warn_if_untidy(name: str, levels: pd.Index, *, is_bare: bool = False) -> None:
    """Warn of marks for no value, and of labels that a reader would take for the same.

    ``is_bare`` is for a predictor that is a factor only because it is text.
    """
    if levels.inferred_type == "string":
        labels = levels.tolist()
    elif levels.inferred_type.startswith("mixed"):  # the categories of stacked files
        labels = list(map(spell, levels))
    else:
        return
    plain = plain_forms(labels)
    if alike := find_alike(labels, plain):
        warn(
            f"{name!r} has labels that {HOW_THEY_DIFFER}, such as {_spelled(*alike[:2])}. They "
            "are kept apart; make them equal if they are one level.",
            DataWarning,
        )
    if is_bare and (word := _stray_word(levels, plain)) is not None:
        warn(
            f"{name!r} holds numbers, but is read as a factor because of {word!r}. Correct that "
            "value, or read the file with na_values=. If each value is a level of a factor, write "
            f"C({name}).",
            DataWarning,
        )
    elif marks := find_marks(labels, plain):
        warn(
            f"{name!r} has a blank label or a mark for no value, {marks[0]!r}, which is "
            "kept as a level. Replace it by None if it means that the value is missing.",
            DataWarning,
        )


def _stray_word(levels: pd.Index, plain: list[str]) -> str | None:
    """Return a label that keeps a column of numbers from being read as numbers."""
    words = _unreadable(levels)
    # The open ends of a scale, such as "3+" and "<1", are meant as levels.
    if all(map(_OPEN_END.fullmatch, words)):
        return None
    n_marks = sum(form in MARKS for form in plain)
    n_numbers, n_words = len(levels) - len(words), max(len(words) - n_marks, 1)
    return words[0] if n_numbers > n_words else None

"""Labels that mean no value, such as "n/a". Some can be real levels: the other labels decide."""

import re
from collections.abc import Sequence
from typing import Any

from glmmx.labels.identifiers import spell

# Labels are compared in the form that `plain_forms` gives: in lower case, with no final full stop.
_NEVER_A_LEVEL = {"", "?", "??", "???", "n/a", "n.a", "n.d", "n/d", "<na>", "(null)", "\\n"}
_NEVER_A_LEVEL |= {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#null!", "#ref!", "#num!", "#name?"}
_NEVER_A_LEVEL |= {"..", "(blank)"}
_DASHES = {"-", "--", "---", "\u2013", "\u2014", "\u2212", "_"}  # real levels if "+" is one
_STARS = {"*", "**", "***"}  # real levels if several occur
_CODES = {"na", "nd", "nan", "nat", "null"}  # real among like codes: NA for Namibia
_ABSENT = {"missing", "not available", "not recorded", "no data"}
_UNKNOWN = {"unknown", "unk"}  # an answer in its own right among a few words
_NOTHING = {"none", "nil"}  # a usual name for the control
MARKS = frozenset(_NEVER_A_LEVEL | _DASHES | _STARS | _CODES | _ABSENT | _UNKNOWN | _NOTHING)

MANY_LEVELS = 10  # from here on, labels are identifiers or measurements more often than treatments

# Read as an unknown parent, with no warning. ``astype(str)`` makes the last four of missing values.
_NO_PARENT = re.compile(r"0*|\.|NA|nan|NaN|None|<NA>")

_DIGIT = re.compile(r"\d")


def means_no_parent(label: Any) -> bool:
    """Whether a label stands for an unknown parent, as 0 and "NA" do."""
    return _NO_PARENT.fullmatch(spell(label).strip()) is not None


def find_marks(labels: Sequence[str], plain: Sequence[str]) -> list[str]:
    """Return the labels that seem to mean no value. ``plain`` comes from `plain_forms`."""
    if MARKS.isdisjoint(plain):
        return []
    found = {label: form for label, form in zip(labels, plain, strict=True) if form in MARKS}
    others = [label for label in labels if label not in found]
    return [label for label in found if _is_mark(label, found, others)]


def _is_mark(label: str, found: dict[str, str], others: list[str]) -> bool:
    form = found[label]
    if form in _NEVER_A_LEVEL or label.strip() in ("nan", "NaN", "NaT"):
        return True
    if len(found) + len(others) <= 2:  # without it, nothing would vary
        return False
    if form in _DASHES:
        return not any(other.strip().startswith("+") for other in others)
    if form in _STARS:
        return len(_STARS.intersection(found.values())) == 1
    many, numbered = len(others) >= MANY_LEVELS, all(map(_DIGIT.search, others))
    if form in _CODES and (label.strip().isupper() or form in ("na", "nd")):
        is_name = label.strip().istitle() and not numbered  # Na, for sodium
        return not is_name and _shape(label) not in map(_shape, others)
    if form in _UNKNOWN:
        return many or numbered
    return form in _ABSENT or (many and numbered)


def _shape(label: str) -> str:
    """A label with each letter reduced to its case."""
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", label))

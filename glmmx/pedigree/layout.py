"""Which columns of a table are the individual, its sire and its dam."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import first_few, warn
from glmmx.exceptions import DataError, DataWarning
from glmmx.labels import as_index, locate
from glmmx.labels.containers import as_frame
from glmmx.labels.marks import means_no_parent
from glmmx.pedigree.names import (
    are_placeholders,
    is_description,
    is_grandparent,
    is_row_number,
    is_vague,
    role_of,
)

_TOP_ROWS = 10  # a title above the header is shorter than this
_N_NAMES = 12  # as many as fit in a message
_RENAME = "Pass just the three columns, named 'individual', 'sire' and 'dam'."


def three_columns(given: Any) -> pd.DataFrame:
    """The individual, the sire and the dam: by their names, or else as the first three columns."""
    frame = as_frame(given)
    if frame is None:
        raise DataError(
            "A pedigree is a DataFrame with the columns individual, sire and dam, not a "
            f"{type(given).__name__}."
        )
    if frame.shape[1] < 3:
        raise DataError(
            "A pedigree needs three columns (individual, sire, dam), but this has only "
            f"{list(frame.columns)}. If the individuals are the index, use reset_index(); if no "
            "dam is known, add a column of zeros; if the columns were not split, read the file "
            "with sep=."
        )
    roles = _roles(list(frame.columns))
    if "sire" in roles and "dam" in roles:
        parents = _named_parents(frame, roles)
        chosen = [_named_individual(frame, roles, parents), *parents]
        _check_no_better(frame, roles, chosen)
    else:
        chosen = _by_position(frame, roles)
    table = frame.iloc[:, chosen].dropna(how="all")
    if table.empty:
        raise DataError("The pedigree has no rows.")
    return table


def _unclear(frame: pd.DataFrame, what: str, advice: str = _RENAME) -> DataError:
    names = first_few(list(frame.columns), _N_NAMES)
    return DataError(f"The pedigree's columns ({names}) do not show which is {what}. {advice}")


def _roles(names: list[Any]) -> list[str | None]:
    """The role of each column. Vague names count only if no parent has a plain one."""
    roles = [role_of(name) for name in names]
    plain = [None if is_vague(name) else role for name, role in zip(names, roles, strict=True)]
    return plain if "sire" in plain or "dam" in plain else roles


def _named_parents(frame: pd.DataFrame, roles: list[str | None]) -> list[int]:
    parents = []
    for role in ("sire", "dam"):
        named = [k for k, each in enumerate(roles) if each == role]
        best = [k for k in named if not is_description(frame.columns[k])] or named
        if len(best) > 1:
            raise _unclear(frame, f"the {role}")
        parents += best
    return parents


def _check_no_better(frame: pd.DataFrame, roles: list[str | None], chosen: list[int]) -> None:
    """Refuse columns in which no parent has a record, if there are others in which some do."""
    own, *parents = chosen
    extra = [k for k, name in enumerate(frame.columns) if not (k in chosen or is_row_number(name))]
    if not extra or any(_refers_to(frame, parent, own) for parent in parents):
        return
    for k in extra:
        if roles[k] in ("sire", "dam"):
            if _refers_to(frame, k, own):
                raise _unclear(frame, f"the {roles[k]}")
        elif frame.iloc[:, k].dtype.kind != "f" and not is_grandparent(frame.columns[k]):
            is_key = _has_one_record_each(frame.iloc[:, [k, *parents]])
            if is_key and any(_refers_to(frame, parent, k) for parent in parents):
                raise _unclear(frame, "the individual")


def _named_individual(frame: pd.DataFrame, roles: list[str | None], parents: list[int]) -> int:
    """Find the individuals' column by its name or its position. If several fit, values decide."""
    candidates = [k for k, role in enumerate(roles) if role == "individual"]
    if not candidates and role_of(frame.index.name) == "individual":
        raise _unclear(frame, "the individual", "It is in the index: use reset_index().")
    before = min(parents) - 1
    leads = before >= 0 and all(map(is_row_number, frame.columns[:before]))
    is_index = bool(candidates) and is_row_number(frame.columns[before])
    if leads and roles[before] is None and not is_index:
        candidates.insert(0, before)
    if len(candidates) > 1:
        candidates = [k for k in candidates if _has_one_record_each(frame.iloc[:, [k, *parents]])]
    if len(candidates) > 1:
        first = frame.iloc[:, candidates[0]]
        candidates[1:] = [k for k in candidates[1:] if not frame.iloc[:, k].equals(first)]
    if len(candidates) > 1:
        candidates = [k for k in candidates if any(_refers_to(frame, p, k) for p in parents)]
    if len(candidates) != 1:
        raise _unclear(frame, "the individual")
    return candidates[0]


def _by_position(frame: pd.DataFrame, roles: list[str | None]) -> list[int]:
    """The first three columns, unless their names or their values speak against it."""
    start = int(frame.shape[1] > 3 and is_row_number(frame.columns[0]))
    if start and roles[1] != "individual" and not _counts_rows(frame.iloc[:, 0]):
        raise _unclear(frame, "the individual")
    chosen, names = [start, start + 1, start + 2], list(frame.columns[start:])
    _check_header(frame.iloc[:, start:], any(roles))
    named = [k for k, role in enumerate(roles) if role in ("sire", "dam")]
    if "individual" in roles and roles[start] != "individual":
        raise _unclear(frame, "each parent")
    guessed = [k for k in chosen[1:] if k not in named and len(_identifiers(frame.iloc[:, k]))]
    supported = all(_refers_to(frame, k, start) for k in guessed)
    misplaced = bool(named) and (named[0] not in chosen[1:] or not supported)
    if misplaced or any(is_grandparent(frame.columns[k]) for k in guessed):
        advice = f"{_RENAME} If no dam is known, give a column of zeros."
        raise _unclear(frame, "each parent", advice)
    if are_placeholders(names):
        is_clear = len(names) == 3 or supported
    else:
        is_clear = len(names) == 3 and supported and not (named and guessed)
    if not is_clear:
        warn(
            f"The pedigree's columns {names[0]!r}, {names[1]!r} and {names[2]!r} are taken as the "
            f"individual and its parents, only because they come first. {_RENAME}",
            DataWarning,
        )
    return chosen


def _check_header(frame: pd.DataFrame, has_a_role: bool) -> None:
    """Refuse a header that was read as a record, and a record that was read as the header."""
    listed = _identifiers(frame.iloc[:, 0])
    for row in frame.head(_TOP_ROWS).to_numpy(dtype=object):
        words = [each for each in row if isinstance(each, str) and role_of(each) in ("sire", "dam")]
        if len(set(map(role_of, words))) == 2 and (locate(listed, words) < 0).any():
            raise DataError(
                f"The pedigree has the names {words[0]!r} and {words[1]!r} among its values. Read "
                "the file with header= or skiprows=, so that they name the columns."
            )
    names = list(frame.columns[:3])
    if has_a_role or are_placeholders(names) or not all(isinstance(each, str) for each in names):
        return
    if locate(listed, names[:1])[0] >= 0:  # it has a record of its own, so none was lost
        return
    entries = [re.sub(r"\.[12]$", "", name) for name in names]  # pandas numbers a repeated name
    known = [_identifiers(frame.iloc[:, k]) for k in range(3)]
    occurs = any((locate(each, entries) >= 0).any() for each in known)
    numbered = all(re.search(r"\d", each) or means_no_parent(each) for each in entries)
    if occurs or numbered:
        raise DataError(
            f"The pedigree's column names, {names}, look like its first record. If the file has "
            f"no header, read it with header=None. Otherwise: {_RENAME}"
        )


def _identifiers(column: pd.Series) -> pd.Index:
    values = as_index(column.dropna().unique())
    return values[np.array([not means_no_parent(x) for x in values], dtype=bool)]


def _refers_to(frame: pd.DataFrame, parent: int, own: int) -> bool:
    """Whether any value of one column is an individual of another."""
    found = locate(_identifiers(frame.iloc[:, own]), _identifiers(frame.iloc[:, parent]))
    return bool((found >= 0).any())


def _has_one_record_each(table: pd.DataFrame) -> bool:
    own = table.set_axis(range(3), axis=1).dropna(how="all").drop_duplicates().iloc[:, 0]
    return own.is_unique and not own.hasnans


def _counts_rows(column: pd.Series) -> bool:
    """Whether a column is a saved default index, whose 0 cannot be an individual."""
    return column.dtype.kind in "iu" and bool((column == 0).any())

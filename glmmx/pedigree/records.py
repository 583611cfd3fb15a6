"""From a table of individuals, sires and dams to numbered parents."""

import re
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Ints
from glmmx.exceptions import DataError, DataWarning
from glmmx.pedigree.genealogy import UNKNOWN
from glmmx.pedigree.labels import as_index, convert, listing, locate, quote, spell, whole_number

# The last four are what ``astype(str)`` makes of a missing value.
_UNKNOWN_CODE = re.compile(r"0*|\.|NA|nan|NaN|None|<NA>")
_SUSPECT_CODE = re.compile(r"-[0-9]*|[?*]+|n/?a|null|none|unk|unknown|missing", re.IGNORECASE)


def read_records(frame: Any) -> tuple[pd.Index, Ints]:
    """All individuals in sorted order, and the positions of their parents, (individuals, 2)."""
    table = _three_columns(frame)
    own, labels = _number(table.iloc[:, 0], as_index([]))
    _check_identified(table, own)
    listed = labels
    sires, labels = _number(table.iloc[:, 1], labels)
    dams, labels = _number(table.iloc[:, 2], labels)

    records = np.column_stack([sires, dams])
    parents = np.full((len(labels), 2), UNKNOWN)
    parents[own] = records
    _check_consistent(labels, own, records, parents[own])
    _warn_of_suspect_codes(labels[len(listed) :])
    _warn_of_look_alikes(labels)
    return _sort(_one_type(labels, listed).rename(table.columns[0]), parents)


def _three_columns(frame: Any) -> pd.DataFrame:
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame)
    elif not isinstance(frame, pd.DataFrame) and hasattr(frame, "columns"):  # such as polars
        frame = pd.DataFrame({name: as_index(frame[name]) for name in frame.columns})
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "A pedigree is a DataFrame with the columns individual, sire and dam, not a "
            f"{type(frame).__name__}."
        )
    if frame.shape[1] < 3:
        raise DataError(
            "A pedigree needs three columns (individual, sire, dam), but this has only "
            f"{list(frame.columns)}. If the individuals are the index, use reset_index(); if no "
            "dam is known, add a column of zeros."
        )
    table = frame.iloc[:, :3].dropna(how="all")
    if table.empty:
        raise DataError("The pedigree has no rows.")
    return table


def _number(column: pd.Series, known: pd.Index) -> tuple[Ints, pd.Index]:
    """The position of each entry among the known labels, to which new ones are added."""
    _check_digits(column)
    codes, values = as_index(column).factorize()
    spelled = as_index(map(spell, values))
    named = np.flatnonzero([not _UNKNOWN_CODE.fullmatch(text.strip()) for text in spelled])
    position = np.full(len(values) + 1, UNKNOWN)  # a missing entry has code -1: the last place
    position[named] = locate(known, values[named])

    new = named[position[named] < 0]
    position[new] = len(known) + spelled[new].factorize()[0]
    return position[codes], as_index([*known, *values[new][~spelled[new].duplicated()]])


def _one_type(labels: pd.Index, listed: pd.Index) -> pd.Index:
    """Numbers if the listed individuals are numbers and all parents can be; otherwise text."""
    if not any(isinstance(label, str) for label in listed):
        labels = convert(labels, like=pd.Index([0]))
    return convert(labels, like=pd.Index([""])) if labels.dtype == object else labels


def _sort(labels: pd.Index, parents: Ints) -> tuple[pd.Index, Ints]:
    order = labels.argsort()
    position = np.append(np.argsort(order), UNKNOWN)
    return labels[order], position[parents[order]]


def _check_digits(column: pd.Series) -> None:
    """Refuse floats so large that two identifiers may have been rounded to one."""
    values = column.dropna().infer_objects().to_numpy()
    if values.dtype.kind == "f":
        rounded = values[np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)]
        if len(rounded):
            raise DataError(
                f"The pedigree's column {column.name!r} holds identifiers such as {rounded[0]} as "
                f"{values.dtype}, which loses their last digits. Read the file with dtype=str."
            )


def _check_identified(table: pd.DataFrame, own: Ints) -> None:
    if (own == UNKNOWN).any():
        row = int(np.argmax(own == UNKNOWN))
        raise DataError(
            f"Row {quote(table.index[row])} of the pedigree has {quote(table.iloc[row, 0])} in "
            f"its first column, {table.columns[0]!r}, and that means unknown. Give the individual "
            "another identifier (numbers start from 1), or remove the row."
        )


def _check_consistent(labels: pd.Index, own: Ints, records: Ints, kept: Ints) -> None:
    differing = np.flatnonzero((records != kept).any(axis=1))
    if len(differing):
        row = differing[0]
        first, second = (
            " and ".join("unknown" if each == UNKNOWN else quote(labels[each]) for each in pair)
            for pair in (records[row], kept[row])
        )
        raise DataError(
            f"The pedigree has conflicting records of {listing(labels[pd.unique(own[differing])])}"
            f": the parents of {quote(labels[own[row]])} are {first} in one row, but {second} in "
            "another. Keep one record of each individual."
        )


def _warn_of_suspect_codes(unlisted: pd.Index) -> None:
    suspects = [label for label in unlisted if _SUSPECT_CODE.fullmatch(spell(label).strip())]
    if suspects:
        warn(
            f"The pedigree gives {listing(suspects)} as a parent, and each is taken as one real "
            "individual whose offspring are related. If it means unknown, replace it with 0.",
            DataWarning,
        )


def _warn_of_look_alikes(labels: pd.Index) -> None:
    if not any(isinstance(label, str) for label in labels):
        return
    plain = as_index(whole_number(label) or spell(label).strip().casefold() for label in labels)
    if plain.has_duplicates:
        alike = labels[plain == plain[plain.duplicated()][0]]
        warn(
            f"The pedigree has labels that differ only by case, outer spaces or leading zeros, "
            f"such as {listing(alike)}. They are kept apart; if they are one individual, write "
            "them alike.",
            DataWarning,
        )

"""From a table of individuals, sires and dams to numbered parents."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Bools, Ints
from glmmx.exceptions import DataError, DataWarning
from glmmx.labels import as_index, convert, listing, locate, quote, spell
from glmmx.labels.digits import check_digits
from glmmx.labels.lookalikes import HOW_THEY_DIFFER, find_alike, plain_forms
from glmmx.labels.marks import MARKS, find_marks, means_no_parent
from glmmx.pedigree.genealogy import UNKNOWN
from glmmx.pedigree.layout import three_columns


def read_records(frame: Any, groups: pd.Index) -> tuple[pd.Index, Ints, Ints]:
    """All individuals in sorted order, and their parents and the parents' genetic groups.

    The last two are (individuals, 2) positions, among the individuals and among ``groups``.
    """
    table = three_columns(frame)
    own, labels = _number(table.iloc[:, 0], as_index([]))
    _check_identified(table, own)
    listed = labels
    sires, labels = _number(table.iloc[:, 1], labels)
    dams, labels = _number(table.iloc[:, 2], labels)

    records = np.column_stack([sires, dams])
    parents = np.full((len(labels), 2), UNKNOWN)
    parents[own] = records
    _check_consistent(labels, own, records, parents[own])
    is_real, origins = _find_groups(labels, parents, groups)
    if len(groups):
        _warn_if_groups_are_odd(
            labels, len(listed), np.where(origins == UNKNOWN, parents, UNKNOWN), groups
        )
    parents = np.append(np.where(is_real, np.cumsum(is_real) - 1, UNKNOWN), UNKNOWN)[parents]
    labels, listed = labels[is_real], listed[is_real[: len(listed)]]
    _warn_if_untidy(labels, len(listed))
    labels = _one_type(labels, listed).rename(table.columns[0])
    order = labels.argsort()
    position = np.append(np.argsort(order), UNKNOWN)
    return labels[order], position[parents[is_real][order]], origins[is_real][order]


def _find_groups(labels: pd.Index, parents: Ints, groups: pd.Index) -> tuple[Bools, Ints]:
    """Mark the labels that are individuals, and find the genetic group of each coded parent."""
    group_of = np.full(len(labels) + 1, UNKNOWN)
    if len(groups):
        found = locate(labels, groups)
        if (absent := (found < 0) | ~np.isin(found, parents)).any():
            raise DataError(
                f"The genetic groups {listing(groups[absent])} are no one's parent. "
                "Write a group's code, other than 0, in place of each unknown parent."
            )
        if pd.Index(found).has_duplicates:
            raise DataError(f"The genetic groups name a code twice: {listing(groups)}.")
        if (bred := (parents[found] != UNKNOWN).any(axis=1)).any():
            raise DataError(
                f"The genetic group {quote(groups[bred][0])} is also an individual with parents. "
                "Give the group another code."
            )
        group_of[found] = np.arange(len(groups))
    return group_of[:-1] == UNKNOWN, group_of[parents]


def _warn_if_groups_are_odd(
    labels: pd.Index, n_listed: int, parents: Ints, groups: pd.Index
) -> None:
    if len(groups) == 1:
        warn(
            f"The only genetic group, {quote(groups[0])}, is the reference, so none is fitted. "
            "Give the other unknown parents a code too, and list that first.",
            DataWarning,
        )
    if len(both := np.intersect1d(*(side[side >= n_listed] for side in parents.T))):
        warn(
            f"{listing(labels[both])} stand as sire and as dam, have no row of their own, and are "
            "not among the groups. Each is taken as one individual.",
            DataWarning,
        )


def _number(column: pd.Series, known: pd.Index) -> tuple[Ints, pd.Index]:
    """The position of each entry among the known labels, to which new ones are added."""
    check_digits(f"The pedigree's column {column.name!r}", column.dropna())
    codes, values = as_index(column).factorize()
    spelled = as_index(map(spell, values))
    named = np.flatnonzero([not means_no_parent(text) for text in spelled])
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


def _check_identified(table: pd.DataFrame, own: Ints) -> None:
    if (own == UNKNOWN).any():
        row = int(np.argmax(own == UNKNOWN))
        raise DataError(
            f"Row {quote(table.index[row])} of the pedigree has {quote(table.iloc[row, 0])} in "
            f"the column of individuals, {table.columns[0]!r}, and that means unknown. Give the "
            "individual another identifier (numbers start from 1), or remove the row."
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


def _warn_if_untidy(labels: pd.Index, n_listed: int) -> None:
    if not any(isinstance(label, str) for label in labels):
        labels, n_listed = labels[n_listed:], 0  # numbers are never alike, and only codes matter
    text = list(map(spell, labels))
    plain = plain_forms(text)
    suspect = as_index(text).isin(find_marks(text, plain))
    # A parent with no row of its own has nothing to show that it is real.
    suspect[n_listed:] |= np.array(
        [form in MARKS or (form[0] == "-" and form[1:].isdigit()) for form in plain[n_listed:]],
        dtype=bool,
    )
    if suspect.any():
        warn(
            f"The pedigree has {listing(labels[suspect])}, like a mark for no value, and each is "
            "taken as one real individual whose offspring are related. If it means an unknown "
            "parent, replace it with 0.",
            DataWarning,
        )
    if alike := find_alike(text, plain):
        warn(
            f"The pedigree has labels that {HOW_THEY_DIFFER}, such as {listing(alike)}. They are "
            "kept apart; if they are one individual, write them alike.",
            DataWarning,
        )

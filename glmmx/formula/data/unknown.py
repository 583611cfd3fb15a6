"""Rows that are kept though they have no level of a group, as a record with an unknown dam is."""

from collections.abc import Collection, Sequence

import numpy as np

from glmmx._messages import warn
from glmmx._typing import Bools
from glmmx.exceptions import DataWarning
from glmmx.formula.data.sample import Rows, Sample
from glmmx.labels.marks import means_no_parent

_UNKNOWN = "unknown "  # prefix of the key in `Sample.arrays` that marks a column's unknown rows


def is_unknown(sample: Sample, column: str | None) -> Bools | None:
    """Mark the rows whose value in a column stands for no level, if there are any."""
    marks = sample.arrays.get(f"{_UNKNOWN}{column}") if column else None
    return marks > 0 if marks is not None and marks.any() else None


def keep_unknown(rows: Rows, name: str) -> None:
    """Keep the rows in which a column is missing, or has the mark of an unknown parent."""
    unknown = _marked(rows, name)
    _note(rows, name, unknown, np.ones(len(unknown), dtype=bool))


def warn_if_also_unknown(rows: Rows, name: str, listed: Collection[str]) -> None:
    """Warn of a column that is not ``listed``, and has no level in the same rows as one that is."""
    unknown = _marked(rows, name)
    for other in listed if unknown.any() else ():
        if np.array_equal(unknown, rows.arrays[_UNKNOWN + other]):
            warn(
                f"{name!r} is unknown in the same rows as {other!r}, but is not in keep_unknown. "
                "So a code such as 0 is one of its levels, and its missing values drop their rows.",
                DataWarning,
            )


def _marked(rows: Rows, name: str) -> Bools:
    gaps, (codes, labels) = rows.gaps(name), rows.columns[name].factorized()
    marks = [means_no_parent(each) for each in labels]
    unknown = np.array([*marks, True])[codes]
    return unknown if gaps is None else unknown | gaps


def keep_partial_members(
    rows: Rows, members: Sequence[str | None], weights: Sequence[str | None], free: Collection[str]
) -> None:
    """Keep the rows that lack some columns of a membership, or the weights of those.

    A member or weight that is an expression is given as None. Only the ``free`` columns, which
    the model uses for nothing else, may be missing.
    """
    gaps = [rows.gaps(name) if name else None for name in members]
    every = [each for each in gaps if each is not None]
    for k, name in enumerate(members):
        if name in free and name and (own := gaps[k]) is not None:
            has_none = np.all(every, axis=0) & (len(every) == len(members))
            _note(rows, name, own, ~has_none)
        marks, weight = rows.arrays.get(f"{_UNKNOWN}{name}"), weights[k] if weights else None
        if (
            marks is not None
            and weight in free
            and weight
            and (lost := rows.gaps(weight)) is not None
        ):
            _note(rows, weight, lost, marks > 0)


def _note(rows: Rows, name: str, unknown: Bools, kept: Bools) -> None:
    rows.arrays[_UNKNOWN + name] = unknown.astype(float)
    rows.excuse(name, kept)

"""From a ``relmat`` argument and a group's levels to the arrays that the solver needs."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_memory, suggestion
from glmmx._messages import warn
from glmmx._typing import Floats, Ints
from glmmx.covariance.relationship import Relationship
from glmmx.exceptions import DataError, DataWarning
from glmmx.labels import as_index, convert, listing, locate, quote, spell
from glmmx.labels.digits import check_digits
from glmmx.pedigree.dense import ROUNDING, dense_relationship
from glmmx.pedigree.pedigree import Pedigree

_HOW_TO_LABEL = "Label it with pd.DataFrame(matrix, index=ids, columns=ids)."


def resolve_relmat(
    relmat: Pedigree | pd.DataFrame, levels: pd.Index, group: str
) -> tuple[pd.Index, Ints, Relationship]:
    """Match a group's levels with their known relationships.

    Parameters
    ----------
    relmat : Pedigree or DataFrame
        A DataFrame is symmetric and positive semi-definite, up to rounding to six digits. Its
        index and columns hold the same labels, in any order.
    levels : Index
        The distinct levels in the data.
    group : str
        The group's name.

    Returns
    -------
    all_levels : Index
        The levels of ``relmat`` in its order, with or without records. They have the dtype of
        ``levels`` where they can.
    positions : ndarray of int
        The position of each of ``levels`` in ``all_levels``.
    relationship : Relationship
        In the order of ``all_levels``.

    Notes
    -----
    A singular matrix is made invertible by raising its eigenvalues to at least 1e-8 times its
    mean diagonal.
    """
    name = f"relmat[{group!r}]"
    if isinstance(relmat, Pedigree):
        advice = "Add a row for each, with 0 for unknown parents."
        labels = relmat.individuals
        positions = _find_levels(labels, levels, name, advice)
        relationship = relmat._relationship()
    else:
        columns = _align_columns(relmat, name)
        labels = relmat.index
        positions = _find_levels_in_matrix(relmat, levels, name)
        check_memory(7.0 * len(labels) ** 2, f"Inverting {name}", "Keep fewer levels in it.")
        matrix = _symmetrise(_numbers(relmat, name)[:, columns], labels, name)
        relationship = dense_relationship(matrix, name)
    spelled_as_in_data = as_index(labels).to_numpy(copy=True)
    spelled_as_in_data[positions] = as_index(levels).to_numpy()
    return (
        convert(as_index(spelled_as_in_data), levels).rename(levels.name),
        positions,
        relationship,
    )


def _find_levels(labels: pd.Index, levels: pd.Index, name: str, advice: str) -> Ints:
    positions = locate(labels, levels)
    absent = levels[positions < 0]
    if len(absent):
        raise DataError(
            f"{name} lacks {len(absent):,} of the {len(levels):,} levels in the data: "
            f"{listing(absent)}.{suggestion(absent[0], map(spell, labels))} Its own labels are "
            f"{listing(labels)}. {advice}"
        )
    repeated = positions[pd.Index(positions).duplicated()]
    if len(repeated):
        raise DataError(
            f"The data's levels {listing(levels[positions == repeated[0]])} are all "
            f"{quote(labels[repeated[0]])} in {name}. Write them alike."
        )
    return positions


def _find_levels_in_matrix(frame: pd.DataFrame, levels: pd.Index, name: str) -> Ints:
    if not all(map(_is_default, frame.axes)):
        return _find_levels(frame.index, levels, name, "Add them, or drop their rows of data.")
    unlabelled = f"It has only pandas' default row numbers as labels. {_HOW_TO_LABEL}"
    positions = _find_levels(frame.index, levels, name, unlabelled)
    if 0 not in positions:  # levels numbered from 1 would each get their neighbour's row
        warn(f"The first row of {name} is taken as level 0. {unlabelled}", DataWarning)
    return positions


def _is_default(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)


def _align_columns(frame: Any, name: str) -> Ints:
    """For each row, the position of the column with the same label."""
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{name} must be a Pedigree or a labelled DataFrame, not {type(frame).__name__}, so "
            f"that its rows can be matched with the levels. {_HOW_TO_LABEL}"
        )
    if frame.shape[0] != frame.shape[1] or frame.empty:
        raise DataError(
            f"{name} must be a square matrix, but has {frame.shape[0]:,} rows and "
            f"{frame.shape[1]:,} columns. If it lists parents, pass glmmx.Pedigree(frame); if its "
            "first column holds the labels, read it with index_col=0."
        )
    for side, axis in zip(("index", "columns"), frame.axes, strict=True):
        labels = as_index(axis)
        if labels.hasnans:
            raise DataError(f"{name} has a missing label in its {side}. {_HOW_TO_LABEL}")
        check_digits(f"The {side} of {name}", axis)
        repeated = labels[as_index(map(spell, labels)).duplicated()]
        if len(repeated):
            raise DataError(
                f"{name} has duplicate labels in its {side}: {listing(repeated.unique())}. Give "
                "each level one row and one column."
            )
    columns = locate(frame.columns, frame.index)
    unmatched = (columns < 0) | pd.Index(columns).duplicated()
    if unmatched.any():
        raise DataError(
            f"{name} has no column for the rows {listing(frame.index[unmatched])}; its columns "
            f"are {listing(frame.columns)}. {_HOW_TO_LABEL}"
        )
    return columns


def _numbers(frame: pd.DataFrame, name: str) -> Floats:
    numeric = all(map(pd.api.types.is_numeric_dtype, frame.dtypes))
    parsed = frame if numeric else frame.apply(pd.to_numeric, errors="coerce")
    matrix = parsed.astype(float).to_numpy()
    if not np.isfinite(matrix).all():
        row, column = np.unravel_index(np.argmin(np.isfinite(matrix)), matrix.shape)
        raise DataError(
            f"{name} has {quote(frame.iloc[row, column])} in row {quote(frame.index[row])}, column "
            f"{quote(frame.columns[column])}. Every entry, in both triangles, must be a finite "
            "number; unrelated levels have 0."
        )
    return matrix


def _symmetrise(matrix: Floats, labels: pd.Index, name: str) -> Floats:
    gap = np.abs(matrix - matrix.T)
    row, column = np.unravel_index(np.argmax(gap), gap.shape)
    # Twice the rounding, so that a difference of one in the sixth digit passes.
    if gap[row, column] > 2 * ROUNDING * np.abs(np.diag(matrix)).max():
        raise DataError(
            f"{name} is not symmetric: it has {matrix[row, column]:.6g} in row "
            f"{quote(labels[row])}, column {quote(labels[column])}, but {matrix[column, row]:.6g} "
            "the other way round. Fill both triangles alike, and check the order of the labels."
        )
    return (matrix + matrix.T) / 2

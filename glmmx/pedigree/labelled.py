"""A square matrix as a labelled frame."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._typing import Floats, Ints
from glmmx.exceptions import DataError
from glmmx.labels import as_index, listing, locate, quote, spell
from glmmx.labels.digits import check_digits
from glmmx.pedigree.dense import ROUNDING

HOW_TO_LABEL = "Label it with pd.DataFrame(matrix, index=ids, columns=ids)."


def symmetric_values(frame: pd.DataFrame, columns: Ints, name: str) -> Floats:
    """Return the matrix as symmetric floats, with its columns in the order of `align_columns`."""
    return _symmetrise(_numbers(frame, name)[:, columns], frame.index, name)


def check_labels(axis: pd.Index, name: str, side: str) -> None:
    """Refuse labels that are missing, rounded or repeated."""
    labels = as_index(axis)
    if labels.hasnans:
        raise DataError(f"{name} has a missing label in its {side}. {HOW_TO_LABEL}")
    check_digits(f"The {side} of {name}", axis)
    repeated = labels[as_index(map(spell, labels)).duplicated()]
    if len(repeated):
        raise DataError(
            f"{name} has duplicate labels in its {side}: {listing(repeated.unique())}. Give "
            "each level one row and one column."
        )


def align_columns(frame: Any, name: str) -> Ints:
    """For each row, the position of the column with the same label."""
    if sparse.issparse(frame):
        raise DataError(
            f"{name} is a sparse matrix without labels. If it is an inverse, pass "
            f"glmmx.InverseRelationship(matrix, ids); otherwise a labelled DataFrame."
        )
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{name} must be a Pedigree or a labelled DataFrame, not {type(frame).__name__}, so "
            f"that its rows can be matched with the levels. {HOW_TO_LABEL}"
        )
    if frame.shape[0] != frame.shape[1] or frame.empty:
        raise DataError(
            f"{name} must be a square matrix, but has {frame.shape[0]:,} rows and "
            f"{frame.shape[1]:,} columns. If it lists parents, pass glmmx.Pedigree(frame); if its "
            "first column holds the labels, read it with index_col=0."
        )
    for side, axis in zip(("index", "columns"), frame.axes, strict=True):
        check_labels(axis, name, side)
    columns = locate(frame.columns, frame.index)
    unmatched = (columns < 0) | pd.Index(columns).duplicated()
    if unmatched.any():
        raise DataError(
            f"{name} has no column for the rows {listing(frame.index[unmatched])}; its columns "
            f"are {listing(frame.columns)}. {HOW_TO_LABEL}"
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
    # Transposing in memory is slow, so it is done once. A frame's values are in Fortran order.
    mirror = np.array(matrix.T, order="F" if matrix.flags.f_contiguous else "C")
    if np.array_equal(matrix, mirror):
        return mirror.T if mirror.flags.f_contiguous else mirror
    gap = np.abs(matrix - mirror)
    row, column = np.unravel_index(np.argmax(gap), gap.shape)
    # Twice the rounding, so that a difference of one in the sixth digit passes.
    if gap[row, column] > 2 * ROUNDING * np.abs(np.diag(matrix)).max():
        raise DataError(
            f"{name} is not symmetric: it has {matrix[row, column]:.6g} in row "
            f"{quote(labels[row])}, column {quote(labels[column])}, but {matrix[column, row]:.6g} "
            "the other way round. Fill both triangles alike, and check the order of the labels."
        )
    return (matrix + mirror) / 2

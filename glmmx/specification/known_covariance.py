"""Match a residual covariance that the user gives with the rows that a model uses."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from glmmx._messages import row_name
from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance import Correlation, Places
from glmmx.covariance.structures.known import KnownCovariance
from glmmx.exceptions import DataError
from glmmx.formula import Matrices
from glmmx.formula.data.table import Table, select_rows
from glmmx.labels import locate
from glmmx.labels.containers import has_row_labels
from glmmx.pedigree.dense import ROUNDING

_NAME = "The matrix of KnownCovariance"
_SINGULAR = 1e-10  # a block whose correlations have an eigenvalue below this is the one to blame


def known_places(given: Any, matrices: Matrices) -> tuple[Places, Floats]:
    """Return the rows' correlations, with a series for each block, and their variances."""
    index, matrix = matrices.index, _rows_used(given, matrices)
    entries = matrix.tocoo()
    if (bad := ~np.isfinite(entries.data)).any():
        raise DataError(
            f"{_NAME} is missing or infinite in {row_name(index, entries.row[bad][0])}."
        )
    if ((variances := matrix.diagonal()) <= 0).any():
        row = row_name(index, variances.argmin())
        raise DataError(
            f"{_NAME} is not positive definite: {row} has a variance of {variances.min():g}."
        )
    entries.data = entries.data / np.sqrt(variances[entries.row] * variances[entries.col])
    matrix = sparse.csr_array(entries)
    if (gaps := abs(matrix - matrix.T).tocoo()).data.max(initial=0.0) > 2 * ROUNDING:
        first, second = (row_name(index, each[gaps.data.argmax()]) for each in (gaps.row, gaps.col))
        raise DataError(
            f"{_NAME} is not symmetric between {first} and {second}. Fill both triangles."
        )
    matrix = sparse.csr_array((matrix + matrix.T) / 2)
    matrix.eliminate_zeros()
    graph = sparse.csr_matrix(matrix)  # whose indices are as narrow as old SciPy needs
    series, rows = csgraph.connected_components(graph, directed=False)[1], np.arange(len(index))
    places = Places(series.astype(np.intp), np.zeros_like(rows), rows, 1.0 * rows[:, None])
    return replace(places, matrix=matrix), variances


def not_definite(structure: Correlation, index: pd.Index) -> DataError:
    """Build the error for a matrix without a Cholesky factor, naming the block at fault."""
    places = structure.places
    assert places.matrix is not None
    for rows in np.split(places.order, np.cumsum(np.bincount(places.series))[:-1]):
        lowest = np.linalg.eigvalsh(places.matrix[rows][:, rows].toarray())[0]
        if lowest < _SINGULAR:
            break
    return DataError(
        f"{_NAME} is not positive definite: the block of {len(rows):,} rows from "
        f"{row_name(index, rows[0])} has correlations with an eigenvalue of {lowest:.3g}. Check "
        "its covariances, and that it is in the order of the data."
    )


def _rows_used(given: Any, matrices: Matrices) -> Sparse:
    try:
        values = (
            given.to_numpy(dtype=float, na_value=np.nan)
            if isinstance(given, pd.DataFrame)
            else given
        )
        if not sparse.issparse(values):
            values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{_NAME} must hold numbers: {error}") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise DataError(
            f"{_NAME} must be square, but has shape {values.shape}. For variances alone, use "
            "weights=1/variance."
        )
    if isinstance(given, pd.DataFrame):
        rows, columns = (_by_label(each, matrices.index) for each in given.axes)
    else:
        rows = columns = _by_position(values.shape[0], matrices)
    return sparse.csr_array(values, dtype=float)[rows][:, columns]


def for_subset(known: KnownCovariance, data: Any, subset: Any) -> KnownCovariance:
    """Apply ``subset`` to the rows and columns of a matrix that is in the order of the data."""
    table, matrix = Table(data), known.V
    if isinstance(matrix, pd.DataFrame) or np.shape(matrix) != (len(table),) * 2:
        return known
    numbers = np.arange(len(table))
    numbered = (
        pd.DataFrame({"row": numbers}, table.index) if has_row_labels(data) else {"row": numbers}
    )
    rows = select_rows(numbered, subset(data) if callable(subset) else subset)["row"].to_numpy()
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asanyarray(matrix)
    return KnownCovariance(matrix[rows][:, rows])


def _by_label(labels: pd.Index, index: pd.Index) -> Ints:
    advice = "Label it with the index of the data, or pass .to_numpy() if it is in their order."
    if not (labels.is_unique and index.is_unique):
        raise DataError(f"{_NAME} cannot be matched by labels that repeat. {advice}")
    if ((found := locate(labels, index)) < 0).any():
        raise DataError(f"{_NAME} has no label for {row_name(index, found.argmin())}. {advice}")
    return found


def _by_position(size: int, matrices: Matrices) -> Ints:
    assert matrices.series is not None
    if size != len(matrices.used):
        raise DataError(
            f"{_NAME} has {size:,} rows, but the data have {len(matrices.used):,}. It needs one "
            "for each, also for those that are dropped."
        )
    return np.asarray(matrices.series.positions).astype(np.intp)

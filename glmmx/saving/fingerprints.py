"""A few numbers for each column of a model, which show whether it was built again as it was."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from glmmx._typing import Floats
from glmmx.formula import Matrices
from glmmx.saving.fields import Record, differs, refuse_unknown

# What rounding can explain, relative to a column's norm about its mean and about zero.
_OF_SPREAD, _OF_SIZE = 1e-6, 1e-11


def _parts(matrices: Matrices) -> Iterator[tuple[str, Sequence[str], Any]]:
    yield "fixed", matrices.fixed.names, matrices.fixed.values
    yield "rows", ["offset", "weights"], np.column_stack([matrices.offset, matrices.weights])
    if matrices.zero:
        yield "zero", ["offset"], matrices.zero.offset[:, None]
    for each in matrices.groupings:
        yield f"group:{each.name}", each.names, each.values
        yield f"levels:{each.name}", [each.name], each.codes[:, None].astype(float)
    for name, columns in matrices.variance.items():
        yield f"variance:{name}", columns.names, columns.values


def _project(matrix: Any) -> Floats:
    return matrix.T @ np.sin(np.arange(1.0, matrix.shape[0] + 1) ** 2)  # no column looks like this


def pack(matrices: Matrices) -> Record:
    """Return the product of each column with a fixed irregular vector."""
    return {part: _project(matrix) for part, _, matrix in _parts(matrices)}


def check(saved: Record, matrices: Matrices) -> None:
    """Refuse columns that differ by more than another library's rounding."""
    parts = {part: (names, matrix) for part, names, matrix in _parts(matrices)}
    refuse_unknown("fingerprint", saved, parts)
    for part, expected in saved.items():
        names, matrix = parts[part]
        if len(expected) != len(names):
            raise differs(f"columns ({part})")
        is_sparse, ones = sparse.issparse(matrix), np.ones(matrix.shape[0])
        squares = (matrix * matrix).T @ ones if is_sparse else np.einsum("ij,ij->j", matrix, matrix)
        spread = np.sqrt(np.abs(squares - (matrix.T @ ones) ** 2 / len(ones)))
        allowed = _OF_SPREAD * spread + _OF_SIZE * np.sqrt(squares)
        wrong = np.abs(_project(matrix) - expected) > allowed
        if wrong.any():
            raise differs(f"column {names[wrong.argmax()]!r}")

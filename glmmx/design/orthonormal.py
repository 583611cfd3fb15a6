"""Make columns orthonormal, and find those that repeat earlier ones.

The solver then never meets the user's units or origins.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats
from glmmx.linalg.rank import independent_columns

_COLLINEAR = 1e-11  # what is left of a column, relative to its length
_SAFE_BY_GRAM = 1e-3  # cross-products square the condition number
_PANEL = 128  # columns at a time


def orthonormalise(columns: Floats, lengths: Floats | None = None) -> tuple[Bools, Floats]:
    """Return which columns to keep, and the upper triangular U that gives them unit mean square.

    ``columns[:, kept] @ U`` has orthogonal columns. If the columns are already residuals,
    ``lengths`` are their lengths before the projection.
    """
    n_rows, n_columns = columns.shape
    if not n_columns:
        return np.ones(0, dtype=bool), np.empty((0, 0))
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal()) if lengths is None else lengths
    kept = np.ones(n_columns, dtype=bool)
    triangle, failed = lapack.dpotrf(gram)
    if failed or (triangle.diagonal() <= _SAFE_BY_GRAM * lengths).any():
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        kept = independent_columns(triangle, _COLLINEAR * lengths)
        triangle = np.linalg.qr(triangle[:, kept])[1]
        triangle *= np.sign(triangle.diagonal())[:, None]
    return kept, linalg.solve_triangular(triangle, np.sqrt(n_rows) * np.eye(len(triangle)))


def independent_by_gram(gram: Floats, squares: Floats | None = None) -> Bools:
    """Mark the columns that do not repeat earlier ones, from their cross-products alone.

    A blocked Cholesky factorisation that skips the pivots which vanish. If the columns are already
    residuals, ``squares`` are their squared lengths before the projection.
    """
    negligible = 1e-9 * (gram.diagonal() if squares is None else squares)
    rest = gram.copy()
    kept = np.zeros(len(gram), dtype=bool)
    for start in range(0, len(gram), _PANEL):
        panel = rest[start:, start : start + _PANEL]
        for j in range(panel.shape[1]):
            column = panel[j:, j] - panel[j:, :j] @ panel[j, :j]
            kept[start + j] = column[0] > negligible[start + j]
            panel[j:, j] = column / np.sqrt(column[0]) if kept[start + j] else 0.0
        rest[start + _PANEL :, start + _PANEL :] -= panel[_PANEL:] @ panel[_PANEL:].T
    return kept

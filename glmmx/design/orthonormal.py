"""Make columns orthonormal, and find those that repeat earlier ones.

The solver then never meets the user's units or origins.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats
from glmmx.linalg.rank import independent_columns

_COLLINEAR = 1e-11  # a column is dropped if less of its length is outside the earlier ones
_SAFE_BY_GRAM = 1e-3  # below this share, use QR: cross-products square the condition number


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
        if not kept.any():  # older SciPy cannot solve an empty system
            return kept, np.empty((0, 0))
        triangle = np.linalg.qr(triangle[:, kept])[1]
        triangle *= np.sign(triangle.diagonal())[:, None]
    return kept, linalg.solve_triangular(triangle, np.sqrt(n_rows) * np.eye(len(triangle)))

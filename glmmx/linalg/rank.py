"""Find the columns that do not repeat earlier ones."""

import numpy as np

from glmmx._typing import Bools, Floats


def independent_columns(matrix: Floats, negligible: Floats) -> Bools:
    """Gram–Schmidt in the given order, so that of two collinear columns the later one goes."""
    basis = np.zeros_like(matrix)
    kept = np.zeros(matrix.shape[1], dtype=bool)
    for j, column in enumerate(matrix.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        length = np.linalg.norm(rest)
        if length > negligible[j]:
            kept[j], basis[:, j] = True, rest / length
    return kept

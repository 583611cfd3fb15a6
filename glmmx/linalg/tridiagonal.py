"""A dense positive definite matrix as QBB'Q', with Q orthogonal and B lower bidiagonal.

That is the first half of an eigendecomposition, and under half of its cost. Q is never formed.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from glmmx._typing import Floats
from glmmx.linalg.direct.dense import NotPositiveDefiniteError
from glmmx.linalg.threads import threads_for

_PANEL = 64  # the most reflections that LAPACK applies at once
_FEW_COLUMNS = 8  # for fewer, joining reflections into panels costs more than it saves


class Tridiagonal:
    """The reduction of a symmetric matrix of order two or more, which it overwrites.

    Attributes
    ----------
    diagonal, below : arrays
        The entries of B.
    """

    def __init__(self, matrix: Floats) -> None:
        order = len(matrix)
        with threads_for(order):
            packed, diagonal, below, self._scales, _ = lapack.dsytrd(
                matrix.T, lower=1, lwork=_PANEL * order, overwrite_a=1
            )
        pivots, multipliers, failed = lapack.dpttrf(diagonal, below)
        if failed:
            raise NotPositiveDefiniteError
        self.diagonal = np.sqrt(pivots)
        self.below = multipliers * self.diagonal[:-1]
        self._reflections = np.asfortranarray(packed[1:, :-1])
        # LAPACK writes these ones while it works, which another Python thread must not notice.
        np.fill_diagonal(self._reflections, 1.0)

    def rotate(self, columns: Floats, *, back: bool = False) -> Floats:
        """Return Q' columns, or Q columns if ``back``."""
        if not (count := columns.shape[1]):
            return columns
        work = count if count < _FEW_COLUMNS else _PANEL * (count + _PANEL + 1)
        rest = lapack.dormqr(
            "L", "N" if back else "T", self._reflections, self._scales, columns[1:], work
        )[0]
        return np.vstack([columns[:1], rest])

    def backward(self, columns: Floats) -> Floats:
        """Return QB⁻ᵀ columns."""
        bands = np.array([np.append(0.0, self.below), self.diagonal])
        solved = linalg.solve_banded((0, 1), bands, columns, check_finite=False)
        return self.rotate(solved, back=True)

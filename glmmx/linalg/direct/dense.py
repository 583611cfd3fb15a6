"""The dense block, by LAPACK. Matrices are lower triangles in Fortran order."""

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Floats
from glmmx.linalg.threads import threads_for

EPSILON = 2e-16  # the relative rounding error of one operation
_STRIP = 64  # columns that are transposed at a time, so that they stay in cache


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """The matrix has no Cholesky factor."""


def cholesky_in_place(matrix: Floats) -> float:
    """Overwrite a matrix with its Cholesky factor, and return its log-determinant."""
    with threads_for(len(matrix)):
        _, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1, clean=0)
    if failed:
        raise NotPositiveDefiniteError
    return 2 * float(np.log(matrix.diagonal()).sum())


def invert_in_place(factor: Floats) -> None:
    """Overwrite a Cholesky factor with the inverse of its matrix."""
    with threads_for(len(factor)):
        lapack.dpotri(factor, lower=1, overwrite_c=1)


def mirror_in_place(matrix: Floats) -> None:
    """Copy the lower triangle into the upper."""
    for start in range(0, len(matrix), _STRIP):
        own = slice(start, start + _STRIP)
        matrix[own, own] = np.tril(matrix[own, own]) + np.tril(matrix[own, own], -1).T
        matrix[own, own.stop :] = matrix[own.stop :, own].T

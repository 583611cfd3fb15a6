"""The dense block, by LAPACK. Matrices are lower triangles in Fortran order."""

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Floats
from glmmx.linalg.threads import threads_for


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


def mirror_in_place(matrix: Floats, strip: int = 64) -> None:
    """Copy the lower triangle into the upper, a strip at a time to stay in cache."""
    for start in range(0, len(matrix), strip):
        own = slice(start, start + strip)
        matrix[own, own] = np.tril(matrix[own, own]) + np.tril(matrix[own, own], -1).T
        matrix[own, own.stop :] = matrix[own.stop :, own].T

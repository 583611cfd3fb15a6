"""Check a dense relationship matrix, which may be singular, and make it invertible."""

import numpy as np
from scipy import linalg, sparse

from glmmx._typing import Floats
from glmmx.covariance.dense_relationship import DenseRelationship
from glmmx.covariance.relationship import Relationship
from glmmx.exceptions import DataError
from glmmx.pedigree.floor import raised_along, raised_quickly

VARIANCE_FLOOR = 1e-8  # the least variance in any direction, relative to the mean diagonal
ROUNDING = 1e-5  # twice the relative error of a number written to six digits
_FEWEST_TO_ROTATE = 200  # levels: with fewer, the dense equations are about as quick


def dense_relationship(matrix: Floats, name: str) -> Relationship:
    """Raise a symmetric matrix's eigenvalues to the floor, and invert it unless it is large.

    ``name`` is what an error calls the matrix.
    """
    if not matrix.any():
        raise DataError(f"{name} is all zeros. Its diagonal should hold the levels' variances.")
    floor = VARIANCE_FLOOR * float(np.diag(matrix).mean())
    if len(matrix) < _FEWEST_TO_ROTATE:
        return _by_cholesky(matrix, floor) or _by_eigenvalues(matrix, floor, name)
    if (raised := raised_quickly(matrix, floor)) is None:
        raised = raised_along(matrix, *_eigenvectors(matrix, name), floor)
    return DenseRelationship(raised)


def _by_cholesky(matrix: Floats, floor: float) -> Relationship | None:
    """The plain inverse, or None unless every eigenvalue is certain to be above the floor."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        return None
    log_det = 2 * float(np.log(np.diag(factor)).sum())
    lower, failed = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
    precision = lower + np.tril(lower, -1).T
    # The 1-norm of the inverse bounds its largest eigenvalue.
    if failed or not np.linalg.norm(precision, 1) * floor < 1:
        return None
    return Relationship(sparse.csr_array(precision), log_det, np.diag(matrix).copy())


def _eigenvectors(matrix: Floats, name: str) -> tuple[Floats, Floats]:
    values, vectors = linalg.eigh(matrix, driver="evd")
    # Errors in the entries move no eigenvalue by more than their Frobenius norm.
    if values[0] < -ROUNDING * np.linalg.norm(matrix):
        raise DataError(
            f"{name} is not positive semi-definite: its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. It must hold covariances, not distances. If it was rounded, save "
            "it with more digits; if it was computed pair by pair, impute the missing markers."
        )
    return values, vectors


def _by_eigenvalues(matrix: Floats, floor: float, name: str) -> Relationship:
    values, vectors = _eigenvectors(matrix, name)
    values = np.maximum(values, floor)
    diagonal = np.square(vectors) @ values
    vectors /= np.sqrt(values)
    precision = vectors @ vectors.T
    precision = (precision + precision.T) / 2
    return Relationship(sparse.csr_array(precision), float(np.log(values).sum()), diagonal)

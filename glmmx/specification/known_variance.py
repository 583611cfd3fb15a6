"""Variances and covariance matrices that a user gives, to hold or to start from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.covariance import Correlation
from glmmx.covariance.structures.unstructured import Unstructured
from glmmx.exceptions import ModelError

# What rounding can explain in a matrix that the user gives.
_NEGATIVE = 1e-10  # a negative eigenvalue, relative to the largest entry
_NEGATIVE_CORRELATION = 1e-6  # a negative eigenvalue of the correlation matrix
ASYMMETRY = 1e-8  # an error in a covariance, relative to the product of the two SDs

_SINGULAR = 1e-9  # correlations with an eigenvalue below this have no reliable inverse


def read_matrix(given: Any, names: Sequence[Any], what: str) -> Floats:
    """Read a variance, a list of variances or a covariance matrix."""
    names = list(names)
    if isinstance(given, bool | np.bool_):
        raise ModelError(f"{what} must be the variance itself, not {given}.")
    try:
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.loc[names, names] if given.ndim == 2 else given.loc[names]
        matrix = np.array(given, dtype=float, ndmin=1)
    except (KeyError, TypeError, ValueError):
        raise ModelError(f"{what} must be numbers, for the effects {names}.") from None
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(names),) * 2:
        raise ModelError(
            f"{what} must give a variance for each of {names}, or their covariance matrix."
        )
    size = np.abs(matrix).max()
    if (
        not np.isfinite(size)
        or np.linalg.eigvalsh(matrix)[0] < -_NEGATIVE * size
        or _has_impossible_correlations(matrix)
    ):
        raise ModelError(
            f"{what} must be a variance of zero or more, or a positive semi-definite matrix; "
            f"got {given!r}."
        )
    return matrix


def _has_impossible_correlations(matrix: Floats) -> bool:
    """Check on the correlation scale, where a large variance cannot hide an error elsewhere."""
    own = np.flatnonzero(matrix.diagonal() > 0)
    sizes = np.sqrt(matrix.diagonal()[own])
    correlations = matrix[np.ix_(own, own)] / np.outer(sizes, sizes)
    return bool((np.linalg.eigvalsh(correlations) < -_NEGATIVE_CORRELATION).any())


def known_residual(
    given: Any, structure: Correlation, names: Sequence[Any], what: str
) -> tuple[float, Floats]:
    """Return the scale and the parameters that give an unstructured residual this matrix."""
    assert isinstance(structure, Unstructured)
    matrix = read_matrix(given, names, what)
    if structure.by:
        raise ModelError(f"{what} is one matrix, but {structure} has one for each level.")
    sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    if not (np.abs(matrix - matrix.T) <= ASYMMETRY * sizes).all():
        raise ModelError(f"{what} must be symmetric.")
    if not sizes.all() or np.linalg.eigvalsh(matrix / sizes)[0] < _SINGULAR:
        raise ModelError(f"{what} must be positive definite: the equations need its inverse.")
    unit = float(matrix.diagonal().min())
    return unit, structure.exactly(matrix / unit)

"""Raise the low eigenvalues of a large matrix to a floor, with Cholesky factors alone."""

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Floats
from glmmx.linalg.threads import threads_for

_DEEPEST = 1e3  # how many floors below zero six-digit rounding can push a zero eigenvalue
_VECTORS = 16  # centring the markers within a few populations leaves fewer zeros than this
_SWEEPS = 8  # each gains two digits on a typical eigenvalue, for a thirtieth of a factor's cost


def raised_quickly(matrix: Floats, floor: float) -> Floats | None:
    """Return a copy with its low eigenvalues raised to the floor, to an accuracy of one floor.

    Return None if that needs all eigenvectors, as when many eigenvalues are clearly negative.
    """
    factor = _shifted_factor(matrix, floor / 2)
    if factor is None:
        return _few_raised(matrix, floor)
    # The reciprocal 1-norm of the inverse, which is about the least eigenvalue or below it.
    least = lapack.dpocon(factor, 1.0, uplo="L")[0] - floor / 2
    return _shifted(matrix, floor if least < floor else 0.0)


def _few_raised(matrix: Floats, floor: float) -> Floats | None:
    """Find the low eigenvectors by inverse iteration, and check that none is missed."""
    factor = _shifted_factor(matrix, _DEEPEST * floor)
    if factor is None:
        return None
    basis = np.random.default_rng(0).standard_normal((len(matrix), _VECTORS))
    for _ in range(_SWEEPS):
        basis = np.linalg.qr(lapack.dpotrs(factor, basis, lower=1)[0])[0]
    values, mixtures = np.linalg.eigh(basis.T @ (matrix @ basis))
    values, vectors = values[values < floor], basis @ mixtures[:, values < floor]
    if np.linalg.norm(matrix @ vectors - vectors * values) > floor:
        return None
    raised = raised_along(matrix, values, vectors, floor)
    return None if _shifted_factor(raised, -floor / 2) is None else raised


def raised_along(matrix: Floats, values: Floats, vectors: Floats, floor: float) -> Floats:
    """Return the matrix with each given eigenvalue raised to the floor, if it is below it."""
    lift = vectors[:, values < floor] * np.sqrt(floor - values[values < floor])
    return np.add(matrix, lift @ lift.T, order="C")


def _shifted(matrix: Floats, shift: float) -> Floats:
    shifted = matrix.copy()
    np.fill_diagonal(shifted, matrix.diagonal() + shift)
    return shifted


def _shifted_factor(matrix: Floats, shift: float) -> Floats | None:
    with threads_for(len(matrix)):
        factor, failed = lapack.dpotrf(_shifted(matrix, shift).T, lower=1, overwrite_a=1, clean=0)
    return None if failed else factor

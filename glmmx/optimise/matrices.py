"""Small symmetric matrices, stored as their lower triangles by rows."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints

NEGLIGIBLE = 1e-10  # a variance that is as good as zero, as a share of a row's
_LEAST_PIVOT = 1e-14  # share of its diagonal entry below which a Cholesky pivot is rounding
_LEAST_EIGENVALUE = 1e-13  # floor on a unit diagonal, so that a Cholesky factorisation succeeds
_ROUNDING = 1e-12  # share of the largest eigenvalue below which another is rounding


class Triangle(NamedTuple):
    """The entries of a lower triangle."""

    rows: Ints
    columns: Ints
    on_diagonal: Bools
    basis: Floats  # a symmetric matrix for each entry


@cache
def triangle(n_entries: int) -> Triangle:
    """Return the lower triangle that has this many entries."""
    order = math.isqrt(2 * n_entries)
    rows, columns = np.tril_indices(order)
    basis, entries = np.zeros((n_entries, order, order)), np.arange(n_entries)
    basis[entries, rows, columns] = basis[entries, columns, rows] = 1.0
    return Triangle(rows, columns, rows == columns, basis)


def unpack(entries: Floats) -> Floats:
    """Return symmetric matrices from their lower triangles, along the last axis."""
    basis = triangle(entries.shape[-1]).basis
    return (entries @ basis.reshape(len(basis), -1)).reshape(*entries.shape[:-1], *basis.shape[1:])


def pack(matrices: Floats) -> Floats:
    """Invert `unpack`."""
    order = matrices.shape[-1]
    lower = triangle(order * (order + 1) // 2)
    return matrices[..., lower.rows, lower.columns]


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """Return `numpy.linalg.eigh` without its checks, which dominate for a small matrix."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def positive_definite(matrix: Floats) -> Floats:
    """Return the matrix, with its eigenvalues mirrored and floored if it is not definite."""
    matrix = (matrix + matrix.T) / 2  # the callers' factorisations read different triangles
    root, failed = lapack.dpotrf(matrix)
    if not failed and (root.diagonal() ** 2 > _LEAST_PIVOT * matrix.diagonal()).all():
        return matrix
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(matrix / sizes)
    return (vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE) @ vectors.T) * sizes


def vanishes(eigenvalues: Floats, unit: float) -> Bools:
    """Mark the eigenvalues of a covariance matrix that are zero but for rounding."""
    return eigenvalues <= max(_ROUNDING * eigenvalues.max(), NEGLIGIBLE * unit)

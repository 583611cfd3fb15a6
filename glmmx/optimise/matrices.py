"""Small symmetric matrices, stored as their lower triangles by rows."""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints


@cache
def triangle(n_entries: int) -> tuple[Ints, Ints, Floats]:
    """Return the rows and columns of a lower triangle's entries, and a matrix for each entry."""
    order = math.isqrt(2 * n_entries)
    rows, columns = np.tril_indices(order)
    basis, entries = np.zeros((n_entries, order, order)), np.arange(n_entries)
    basis[entries, rows, columns] = basis[entries, columns, rows] = 1.0
    return rows, columns, basis


def unpack(entries: Floats) -> Floats:
    """Return symmetric matrices from their lower triangles, along the last axis."""
    basis = triangle(entries.shape[-1])[2]
    return (entries @ basis.reshape(len(basis), -1)).reshape(*entries.shape[:-1], *basis.shape[1:])


def pack(matrices: Floats) -> Floats:
    """Invert `unpack`."""
    order = matrices.shape[-1]
    rows, columns, _ = triangle(order * (order + 1) // 2)
    return matrices[..., rows, columns]


def positive_definite(matrix: Floats) -> Floats:
    """Return the matrix, with its eigenvalues mirrored and floored if it is not definite."""
    root, failed = lapack.dpotrf(matrix)
    if not failed and (root.diagonal() ** 2 > 1e-14 * matrix.diagonal()).all():
        return matrix
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(matrix / sizes)
    return (vectors * np.maximum(np.abs(values), 1e-13) @ vectors.T) * sizes


def vanishes(eigenvalues: Floats, unit: float) -> Bools:
    """Mark the eigenvalues of a covariance matrix that are zero but for rounding."""
    return eigenvalues <= max(1e-12 * eigenvalues.max(), 1e-10 * unit)

"""Small symmetric matrices, stored as their lower triangles by rows."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints

NEGLIGIBLE = 1e-10  # a variance that is as good as zero, as a share of a row's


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
    """Do as `numpy.linalg.eigh`, whose checks take longer than a small matrix does."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def positive_definite(matrix: Floats) -> Floats:
    """Return the matrix, with its eigenvalues mirrored and floored if it is not definite."""
    matrix = (matrix + matrix.T) / 2  # the callers' factorisations read different triangles
    root, failed = lapack.dpotrf(matrix)
    if not failed and (root.diagonal() ** 2 > 1e-14 * matrix.diagonal()).all():
        return matrix
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes = np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(matrix / sizes)
    return (vectors * np.maximum(np.abs(values), 1e-13) @ vectors.T) * sizes


def vanishes(eigenvalues: Floats, unit: float) -> Bools:
    """Mark the eigenvalues of a covariance matrix that are zero but for rounding."""
    return eigenvalues <= max(1e-12 * eigenvalues.max(), NEGLIGIBLE * unit)

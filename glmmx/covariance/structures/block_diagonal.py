"""The covariance of the effects within one level of a term."""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints

# A standard deviation that is zero to every digit, yet can be divided by. Whatever depends on
# a column of the root is proportional to that column, so derivatives with respect to a
# *variance* stay exact at zero, where those with respect to the root vanish.
NEARLY_ZERO = 1e-25


class BlockDiagonal:
    """Runs of mutually correlated effects: one run is unstructured, runs of one are diagonal.

    The parameters are the variances and covariances of each run's lower triangle, by rows.
    """

    def __init__(self, blocks: tuple[int, ...]) -> None:
        self.blocks = blocks
        self.size = sum(blocks)
        ends = np.cumsum(blocks).tolist()
        self.runs = [slice(end - size, end) for size, end in zip(blocks, ends, strict=True)]
        entries = [
            (row, column)
            for run in self.runs
            for row in range(run.start, run.stop)
            for column in range(run.start, row + 1)
        ]
        self.rows, self.columns = np.array(entries).T
        self.n_params = len(entries)
        self.is_variance = self.rows == self.columns
        self._multiplicity = np.where(self.is_variance, 1.0, 2.0)
        #: (parameters, size, size): the derivative of the matrix in each parameter.
        self.basis = np.array([self.matrix(unit) for unit in np.eye(self.n_params)])

    def cones(self) -> list[Ints]:
        """Return the parameters of each run; together they must be positive semi-definite."""
        return [np.flatnonzero((r.start <= self.rows) & (self.rows < r.stop)) for r in self.runs]

    def matrix(self, params: Floats) -> Floats:
        """Return the symmetric matrix with these parameters."""
        matrix = np.zeros((self.size, self.size))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = params
        return matrix

    def params(self, matrix: Floats) -> Floats:
        """Return the parameters of a matrix."""
        return matrix[self.rows, self.columns]

    def restrict(self, matrix: Floats) -> Floats:
        """Return a symmetric matrix with zeros between the runs."""
        return self.matrix(self.params(matrix))

    def gradient(self, by_entry: Floats) -> Floats:
        """Turn derivatives in the entries of the matrix into derivatives in its parameters."""
        return self.params(by_entry) * self._multiplicity


class Root:
    """The Cholesky factor Λ of a positive semi-definite Σ, kept invertible."""

    def __init__(self, covariance: Floats) -> None:
        self.matrix, failed = lapack.dpotrf(covariance, lower=1)
        pivots = self.matrix.diagonal() ** 2
        if failed or not (pivots > 1e-13 * covariance.diagonal() + NEARLY_ZERO**2).all():
            self.matrix = _singular_root(covariance)
        self.inverse = lapack.dtrtri(self.matrix, lower=1)[0]

    def on_variance_scale(self, standardised: Floats) -> Floats:
        """Return the symmetric G for which Λ'GΛ has the given lower triangle."""
        symmetric = np.where(_lower(len(standardised)), standardised, standardised.T)
        return self.inverse.T @ symmetric @ self.inverse


def _singular_root(covariance: Floats) -> Floats:
    rest, root = covariance.copy(), np.zeros(covariance.shape)
    for j in range(len(rest)):
        if rest[j, j] > 1e-13 * covariance[j, j] + NEARLY_ZERO**2:
            root[j:, j] = column = rest[j:, j] / math.sqrt(rest[j, j])
            rest[j:, j:] -= column[:, None] * column
        else:
            root[j, j] = NEARLY_ZERO
    return root


@cache
def _lower(size: int) -> Bools:
    return np.tri(size, dtype=bool)

"""The Cholesky factor of a covariance matrix that may be singular."""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats

# A standard deviation that is zero to every digit, yet can be divided by. Whatever depends on
# a column of the root is proportional to that column, so derivatives with respect to a
# *variance* stay exact at zero, where those with respect to the root vanish.
NEARLY_ZERO = 1e-25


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

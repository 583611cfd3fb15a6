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
_ROUNDING = 1e-13  # share of a variance below which its Cholesky pivot is only rounding
_SAFE_PIVOT = 1e-4  # share of a variance below which the factorisation is pivoted, if it may be


class Root:
    """The Cholesky factor Λ of a positive semi-definite Σ, kept invertible.

    Unless it must be ``triangular``, a nearly singular Σ is pivoted: in a matrix of low rank, small
    early pivots would magnify the rounding of all later ones.
    """

    def __init__(self, covariance: Floats, *, triangular: bool = True) -> None:
        self.matrix, failed = lapack.dpotrf(covariance, lower=1)
        pivots, least = self.matrix.diagonal() ** 2, _ROUNDING if triangular else _SAFE_PIVOT
        if failed or not (pivots > least * covariance.diagonal() + NEARLY_ZERO**2).all():
            if not triangular:
                self.matrix, self.inverse = _pivoted_root(covariance)
                return
            self.matrix = _singular_root(covariance)
        self.inverse = lapack.dtrtri(self.matrix, lower=1)[0]

    def rotation(self, common: Floats, specific: Floats) -> Floats:
        """Return the R with orthonormal rows for which ΛR = [common, diag(√specific)]."""
        rotation = self.inverse @ np.hstack([common, np.diag(np.sqrt(np.maximum(specific, 0)))])
        effects, stand_ins = np.nonzero(self.matrix == NEARLY_ZERO)  # each is a specific part too
        rotation[stand_ins] = 0.0
        rotation[stand_ins, common.shape[1] + effects] = 1.0
        return rotation

    def on_variance_scale(self, standardised: Floats) -> Floats:
        """Return the symmetric G for which Λ'GΛ has the given lower triangle."""
        symmetric = np.where(_lower(len(standardised)), standardised, standardised.T)
        return self.inverse.T @ symmetric @ self.inverse


def _singular_root(covariance: Floats) -> Floats:
    rest, root = covariance.copy(), np.zeros(covariance.shape)
    for j in range(len(rest)):
        if rest[j, j] > _ROUNDING * covariance[j, j] + NEARLY_ZERO**2:
            root[j:, j] = column = rest[j:, j] / math.sqrt(rest[j, j])
            rest[j:, j:] -= column[:, None] * column
        else:
            root[j, j] = NEARLY_ZERO
    return root


def _pivoted_root(covariance: Floats) -> tuple[Floats, Floats]:
    """Return a root whose rows are those of a triangle in another order, and its inverse."""
    order = lapack.dpstrf(covariance, lower=1)[1] - 1
    triangle, back = _singular_root(covariance[np.ix_(order, order)]), np.argsort(order)
    return triangle[back], lapack.dtrtri(triangle, lower=1)[0][:, back]


@cache
def _lower(size: int) -> Bools:
    return np.tri(size, dtype=bool)

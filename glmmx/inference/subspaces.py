"""The hypotheses of an analysis of variance, from the subspaces that the terms span.

Every argument is a set of columns in coordinates where lengths are those of Xβ, so nothing
depends on how the factors were coded. Results are rows in the same coordinates.
"""

import numpy as np
from scipy import linalg

from glmmx._typing import Floats, Ints
from glmmx.design.fixed import column_lengths
from glmmx.linalg.rank import independent_by_gram

_DEPENDENT = 1e-10  # relative length outside the span of other columns that is rounding
_NO_WEIGHT = 1e-5  # true weights are near one; a covariate far from its origin leaves much rounding
_UNUSED = 1e-6  # a column whose weights are all smaller is not in the hypothesis


def _split_space(
    columns: Floats, lengths: Floats | None = None, tolerance: float = _DEPENDENT
) -> tuple[Floats, Floats]:
    """Return orthonormal bases of the span of some columns, and of its complement."""
    if not columns.size:
        return np.empty((len(columns), 0)), np.eye(len(columns))
    lengths = column_lengths(columns) if lengths is None else lengths
    basis, triangle, _ = linalg.qr(columns / lengths, pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > tolerance).sum())
    return basis[:, :rank], basis[:, rank:]


def _added_by(own: Floats, others: Floats) -> Floats:
    """Return the hypothesis of types I and II: what a term adds to some others."""
    rest = _split_space(others)[1]
    return (rest @ _split_space(rest.T @ own, column_lengths(own))[0]).T


def unweighted(own: Floats, containing: Floats, others: Floats) -> Floats:
    """Return the hypothesis of type III.

    It is free of the other terms, and its weights on the cells are orthogonal to the hypotheses
    of the terms that contain this one. With no empty cell, it compares unweighted means.
    """
    rest = _split_space(others)[1]
    if not containing.size or not rest.size:
        return _added_by(own, others)
    weights, triangle = np.linalg.qr(np.hstack([own, containing]).T @ rest)
    mixtures = _split_space(weights[: own.shape[1]].T, np.ones(own.shape[1]), _NO_WEIGHT)[0]
    return (rest @ linalg.solve_triangular(triangle, mixtures)).T


def against_first_levels(rows: Floats, own: Floats, n_first: Ints, *, sequential: bool) -> Floats:
    """Restate a hypothesis as differences from the first levels, as SAS and lmerTest do.

    The F statistic is the same for any statement, but Satterthwaite's df differ a little.
    """
    if len(rows) < 2:
        return rows
    weights = (rows @ own)[:, np.argsort(n_first, kind="stable")]
    balanced = np.linalg.qr(weights.T)[0].T
    balanced[:, np.abs(balanced).max(axis=0) < _UNUSED] = 0.0
    chosen = np.flatnonzero(independent_by_gram(balanced.T @ balanced))[: len(rows)]
    if len(chosen) < len(rows):
        return rows
    rows = np.linalg.solve(weights[:, chosen], rows)
    if sequential:
        triangle = linalg.cholesky(np.linalg.inv(rows @ rows.T))
        rows = triangle / triangle.diagonal()[:, None] @ rows
    return rows

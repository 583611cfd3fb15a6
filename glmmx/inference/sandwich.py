"""Cluster-robust covariances of β (Liang and Zeger 1986; Bell and McCaffrey 2002).

Everything is in coordinates where the model-based covariance of β is the identity. There a
cluster has a score s and a leverage M = X'V⁻¹X, and Var(s) = M − M².
"""

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints, Matrix
from glmmx.estimation import WorkingFit
from glmmx.estimation.linear.operators import Operators
from glmmx.inference.wald import Reference
from glmmx.linalg.indexing import as_dense

_ALL_LEVERAGE = 1 - 1e-9  # a leverage of one, up to rounding
_NO_VARIANCE = 1e-9  # of the model's variance: a contrast with less has no df


def are_independent(sets: Ints, clusters: Ints) -> bool:
    """Say whether some sets of rows split none of the model's clusters."""
    owner = np.zeros(clusters.max() + 1, dtype=np.intp)
    owner[clusters] = sets
    return np.array_equal(owner[clusters], sets)


class Sandwich(Reference):
    """CR0: the plain sum of squared scores, with large-sample tests."""

    def __init__(self, fit: WorkingFit, clusters: Ints) -> None:
        n_rows, n_fixed = len(clusters), len(fit.beta)
        check_memory(4.0 * n_rows * n_fixed, "The sandwich", "Use fewer fixed effects.")
        self._operators = Operators(fit.solution)
        self._root = self._operators.fixed_root
        self._columns = fit.problem.design.fixed.multiply(self._root)
        self._members = sparse.csr_array((np.ones(n_rows), (clusters, np.arange(n_rows))))
        scores = self._members @ (self._columns * fit.solution.weighted_residuals[:, None])
        self._weighted = self._operators.inverse(self._columns)
        half = self._adjusted(scores) @ self._root.T
        super().__init__(half.T @ half, self._root @ self._root.T, self._root @ self._determined())

    def _determined(self) -> Floats:
        """Return the directions in which one cluster has all the leverage, and so no residual."""
        traces = self._members @ np.einsum("np,np->n", self._columns, self._weighted)
        found = [np.empty((len(self._root), 0))]
        for cluster in np.flatnonzero(traces > _ALL_LEVERAGE):  # the traces add up to the columns
            rows = self._members[[cluster]].indices
            left, right = np.linalg.qr(self._columns[rows].T)
            values, vectors = np.linalg.eigh(right @ self._weighted[rows] @ left)
            found.append(left @ vectors[:, values > _ALL_LEVERAGE])
        return np.hstack(found)

    def _adjusted(self, scores: Floats) -> Floats:
        return scores


class ReducedBiasSandwich(Sandwich):
    """CR2: scores times (I − M)^(−½), which is unbiased if the model's V is right.

    Tests take their degrees of freedom from the variance of the estimate under the model;
    several rows are tested as Hotelling's T² (Tipton and Pustejovsky 2015).
    """

    def _adjusted(self, scores: Floats) -> Floats:
        check_memory(5.0 * scores.size * scores.shape[1], "CR2", "Use CR0, or fewer fixed effects.")
        self._leverages = np.stack(
            [self._members @ (self._weighted * c[:, None]) for c in self._columns.T], 1
        )
        values, vectors = np.linalg.eigh(self._leverages)
        room = np.where(values < _ALL_LEVERAGE, 1 - values, np.inf)
        self._adjustments = vectors * room[:, None] ** -0.5 @ vectors.swapaxes(1, 2)
        return np.einsum("gab,gb->ga", self._adjustments, scores)

    def _wishart_df(self, contrasts: Floats) -> float:
        rows = self._adjustments @ np.linalg.qr((contrasts @ self._root).T)[0]
        pulled = self._leverages @ rows
        own, shared = rows.swapaxes(1, 2) @ pulled, pulled.swapaxes(1, 2) @ pulled
        values, vectors = np.linalg.eigh((own - shared).sum(axis=0))
        if values[0] < _NO_VARIANCE:
            return np.nan
        whitener = vectors * values**-0.5
        pulled, own, shared = pulled @ whitener, *(whitener.T @ m @ whitener for m in (own, shared))
        across = np.einsum("gas,gbt->stab", pulled, pulled, optimize=True)
        traces = [np.einsum("gss->g", m) for m in (own, shared)]
        variance = (own * (own - 2 * shared)).sum() + traces[0] @ (traces[0] - 2 * traces[1])
        variance += (across * (across + across.swapaxes(2, 3))).sum()
        return len(contrasts) * (len(contrasts) + 1) / float(variance)

    def df(self, contrasts: Matrix) -> Floats:
        """Return the degrees of freedom of each row's t statistic."""
        return np.array([self._wishart_df(row[None]) for row in as_dense(contrasts)])

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Return the factor for the F statistic, and its denominator df."""
        df = self._wishart_df(contrasts)
        rest = df - len(contrasts) + 1
        return (rest / df, rest) if rest > 0 else (np.nan, np.nan)

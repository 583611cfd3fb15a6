"""The fixed effects in the solver's basis."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmx._guards import check_memory
from glmmx._typing import Bools, Floats, Matrix, Sparse
from glmmx.design.block import Block
from glmmx.design.orthonormal import orthonormalise
from glmmx.linalg.direct.matrix import factor_of, null_space
from glmmx.linalg.indexing import as_dense, chunks
from glmmx.linalg.rank import repeating_columns

_FULLEST_SPARSE_COLUMN = 0.1  # share of non-zero rows; a fuller column is quicker kept dense
_FEWEST_SPARSE_COLUMNS = 50  # fewer do not repay a second sparse analysis
_MOST_SQUARED = 500  # columns; up to here a square matrix is quicker than solves for each question
_UNSEEN = 1e-12  # a direction with a smaller weighted mean square has none but for rounding
_IN_SPAN = 1e-9  # the residual of a unit column that is only rounding
_ESTIMABLE = 1e-7  # relative part of a function outside X's row space that is only rounding


class FixedBasis:
    """X without its collinear columns, as sparse columns and then orthonormal dense ones.

    The sparse columns, those of a factor with many levels, are *absorbed*: they join the random
    effects in the sparse equations, with no prior. The dense ones are orthogonal to them.

    Attributes
    ----------
    matrix : (rows, user's columns) array or sparse array
    kept : (user's columns,) bool array
        False for a column that repeats others.
    dense : (rows, columns) array
    absorbed : Block or None
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.n_rows, n_columns = matrix.shape
        self.kept = np.ones(n_columns, dtype=bool)
        self.absorbed: Block | None = None
        self._informed: FixedBasis | None = None
        thin = _thin_columns(matrix)
        dense = matrix[:, np.flatnonzero(~thin)].toarray("F") if sparse.issparse(matrix) else matrix
        lengths, overlap = None, np.empty((0, dense.shape[1]))
        if thin.any():
            self._absorb(thin, earlier=dense[:, : np.argmax(thin)])
            lengths, overlap = np.linalg.norm(dense, axis=0), self._regress(dense)
            dense = dense - self._sparse @ overlap
            correction = self._regress(dense)  # refine, as the normal equations lose digits
            dense, overlap = dense - self._sparse @ correction, overlap + correction
        independent, self._triangle = orthonormalise(dense, lengths)
        self.kept[~thin] = independent
        self._thin = thin[self.kept]
        self._overlap = overlap[:, independent] @ self._triangle
        if not independent.all():
            dense = dense[:, independent]
        self.dense = (self._triangle.T @ dense.T).T  # in Fortran's order
        self.n_absorbed = len(overlap)
        self.n_columns = int(self.kept.sum())
        #: Add to log det X'V⁻¹X in this basis to get it in the user's.
        self.log_det_shift = -2 * float(np.log(self._triangle.diagonal()).sum())
        if self.absorbed is not None:
            self.log_det_shift -= 2 * float(np.log(self._unit).sum())

    @classmethod
    def where_informed(cls, matrix: Matrix, rows: Bools | None) -> "FixedBasis":
        """Build the basis without columns that are collinear in the informative ``rows``."""
        whole = cls(matrix)
        if rows is None or (informed := cls(only_rows(matrix, rows))).n_columns == whole.n_columns:
            return whole
        fewer = cls(
            only_rows(matrix.T, informed.kept).T.tocsr()
            if sparse.issparse(matrix)
            else matrix * informed.kept
        )
        fewer._informed = informed
        return fewer

    @property
    def informed(self) -> "FixedBasis":
        """The basis of the informative rows, which decides what is estimable."""
        return self._informed or self

    def _absorb(self, thin: Bools, earlier: Floats) -> None:
        """Keep the thin columns that repeat neither each other nor the dense ones before them."""
        columns = self.matrix[:, np.flatnonzero(thin)]
        unit = 1 / column_lengths(columns)
        columns = sparse.csr_array(columns @ sparse.diags(unit))
        gram = sparse.csr_array(columns.T @ columns)
        filled = np.flatnonzero(gram.diagonal())
        kept, triangle = orthonormalise(earlier)
        shared = (columns.T @ (earlier[:, kept] @ triangle))[filled] / np.sqrt(self.n_rows)
        whole = _bordered(gram[filled][:, filled], shared, np.eye(len(triangle)))
        null = null_space(whole)[: len(filled)]
        independent = filled[~repeating_columns(null)]
        self.kept[thin] = np.isin(np.arange(len(unit)), independent)
        self._unit, self._sparse = unit[independent], sparse.csr_array(columns[:, independent])
        self._sparse_gram = gram[independent][:, independent]
        self._sparse_factor = factor_of(self._sparse_gram)
        self.absorbed = Block.from_sparse(self._sparse, flat=True)

    def _regress(self, columns: Matrix) -> Floats:
        return self._sparse_factor.solve(as_dense(self._sparse.T @ columns))

    @property
    def is_wide(self) -> bool:
        """Whether so many columns are absorbed that a square matrix of them is to be avoided."""
        return self.n_absorbed > _MOST_SQUARED

    def check_square(self, what: str, count: float) -> None:
        """Refuse a task if ``count`` square matrices over all columns would not fit in memory."""
        check_memory(
            count * float(self.n_columns) ** 2,
            f"With {self.n_columns:,} fixed effects, {what}",
            "Ask for fewer of them at a time, or make the widest factor a random term.",
        )

    def multiply(self, beta: Floats) -> Floats:
        """Return Xβ."""
        product = self.dense @ beta[self.n_absorbed :]
        return product + self._sparse @ beta[: self.n_absorbed] if self.absorbed else product

    def gather(self, columns: Floats) -> Floats:
        """Return X' columns."""
        product = self.dense.T @ columns
        return np.concatenate([self._sparse.T @ columns, product]) if self.absorbed else product

    def weighted_gram(self, weights: Floats) -> Matrix:
        """Return X'WX for a diagonal W."""
        return self.gram(sparse.csr_array(sparse.diags(weights)))

    def gram(self, weights: Sparse) -> Matrix:
        """Return X'WX, which is sparse if any columns are absorbed."""
        products = self.gather(weights @ self.dense)
        if not self.absorbed:
            return products
        return _bordered(
            self._sparse.T @ weights @ self._sparse, *np.split(products, [self.n_absorbed])
        )

    def unseen(self, gram: Matrix) -> Floats:
        """Return the directions of β in which a `gram` of weights up to one is zero."""
        lengths = np.where(np.arange(self.n_columns) < self.n_absorbed, 1.0, np.sqrt(self.n_rows))
        if not self.absorbed:
            shares, directions = np.linalg.eigh(gram / self.n_rows)
            return directions[:, shares < _UNSEEN] / lengths[:, None]
        scaling = sparse.diags(1 / lengths)
        return null_space(scaling @ gram @ scaling) / lengths[:, None]

    @cached_property
    def metric_root(self) -> Floats:
        """The upper triangular R with R'R = X'X, so that Rβ has the length of Xβ."""
        self.check_square("a test of whole terms", 8.0)
        absorbed = (
            linalg.cholesky(self._sparse_gram.toarray()) if self.absorbed else np.empty((0, 0))
        )
        return linalg.block_diag(absorbed, np.sqrt(self.n_rows) * np.eye(self.dense.shape[1]))

    @property
    def log_det_gram(self) -> float:
        """The log-determinant of X'X, for the user's kept columns."""
        absorbed = self._sparse_factor.log_det if self.absorbed else 0.0
        return self.log_det_shift + absorbed + self.dense.shape[1] * float(np.log(self.n_rows))

    def spans(self, columns: Matrix) -> bool:
        """Say whether some columns are combinations of those of X."""
        lengths = column_lengths(columns)
        mixture = np.cos(np.arange(len(lengths)) ** 2.0 + 1) / lengths
        probe = columns @ mixture
        rest = probe - self.multiply(self.least_squares(probe))
        return bool(np.linalg.norm(rest) <= _IN_SPAN * np.sqrt(len(lengths)))

    def least_squares(self, columns: Matrix) -> Floats:
        """Return the unweighted least-squares coefficients of some columns on X."""
        slopes = self.dense.T @ columns / self.n_rows
        return np.concatenate([self._regress(columns), slopes]) if self.absorbed else slopes

    def project(self, columns: Floats) -> Floats:
        """Return the least-squares fits of some columns."""
        fits = self.multiply(self.least_squares(columns))
        if self.absorbed:  # refine, as the normal equations lose digits
            fits += self.multiply(self.least_squares(columns - fits))
        return fits

    def to_user(self, beta: Floats) -> Floats:
        """Turn coefficients, or columns of them, into those of the user's kept columns."""
        own = beta[self.n_absorbed :]
        user = np.empty(beta.shape)
        user[~self._thin] = self._triangle @ own
        if self.absorbed:
            user[self._thin] = ((beta[: self.n_absorbed] - self._overlap @ own).T * self._unit).T
        return user

    @cached_property
    def user_rows(self) -> Matrix:
        """The matrix of `to_user`, which is sparse if `is_wide`."""
        if not self.is_wide:
            return self.to_user(np.eye(self.n_columns))
        places = np.flatnonzero(self._thin), np.arange(self.n_absorbed)
        absorbed = sparse.csr_array((self._unit, places), (self.n_columns, self.n_absorbed))
        dense = self.to_user(np.eye(self.n_columns, self.dense.shape[1], -self.n_absorbed))
        return sparse.csr_array(sparse.hstack([absorbed, sparse.csr_array(dense)]))

    def from_user(self, user: Floats) -> Floats:
        """Invert `to_user`."""
        own = linalg.solve_triangular(self._triangle, user[~self._thin])
        if not self.absorbed:
            return own
        return np.concatenate([(user[self._thin].T / self._unit).T + self._overlap @ own, own])

    def functions(self, rows: Matrix) -> Matrix:
        """Restate linear functions of the user's kept coefficients, one a row, in this basis.

        Sparse rows stay sparse if `is_wide`.
        """
        if sparse.issparse(rows) and self.is_wide:
            return sparse.csr_array(rows @ self.user_rows)
        rows = as_dense(rows)
        own = rows[:, ~self._thin] @ self._triangle
        if not self.absorbed:
            return own
        thin = rows[:, self._thin] * self._unit
        return np.hstack([thin, own - thin @ self._overlap])

    def stated(self, functions: Floats) -> Floats:
        """Invert `functions`."""
        thin, own = np.split(functions, [self.n_absorbed], axis=1)
        rows = np.empty(functions.shape)
        dense = own + thin @ self._overlap
        rows[:, ~self._thin] = linalg.solve_triangular(self._triangle, dense.T, trans="T").T
        if self.absorbed:
            rows[:, self._thin] = thin / self._unit
        return rows

    @cached_property
    def aliases(self) -> Floats:
        """The (kept, dropped) coefficients that build each dropped column from the kept ones."""
        dropped = np.flatnonzero(~self.kept)
        parts = [np.empty((self.n_columns, 0))]
        for part in chunks(len(dropped), self.n_rows):
            columns = as_dense(self.matrix[:, dropped[part]])
            parts.append(self.to_user(self.least_squares(columns)))
        return np.hstack(parts)

    def estimable(self, rows: Matrix) -> Bools:
        """Say which linear functions of all the user's coefficients, one a row, are estimable."""
        if self._informed is not None:
            return self._informed.estimable(rows)
        if self.kept.all():
            return np.ones(rows.shape[0], dtype=bool)
        lengths, found = column_lengths(self.matrix), [np.zeros(0, dtype=bool)]
        for part in chunks(*rows.shape):
            own = as_dense(rows[part])
            gap = (own[:, self.kept] @ self.aliases - own[:, ~self.kept]) / lengths[~self.kept]
            found.append(np.abs(gap).max(axis=1) <= _ESTIMABLE * np.abs(own / lengths).max(axis=1))
        return np.concatenate(found)


def _bordered(inner: Sparse, border: Floats, corner: Floats) -> Sparse:
    """Return a sparse symmetric matrix with some dense last rows and columns."""
    if not corner.size:
        return sparse.csr_array(inner)
    border, corner = sparse.csr_array(border), sparse.csr_array(corner)
    return sparse.csr_array(sparse.bmat([[inner, border], [border.T, corner]]))


def only_rows(matrix: Matrix, rows: Bools) -> Matrix:
    """Return a matrix with the unmarked rows set to zero."""
    if not sparse.issparse(matrix):
        return matrix * rows[:, None]
    return sparse.csr_array(sparse.diags(1.0 * rows) @ matrix)


def column_lengths(matrix: Matrix) -> Floats:
    """Return the length of each column, or one for a column of zeros."""
    lengths = np.sqrt(np.ravel((matrix * matrix).sum(axis=0)))
    return np.where(lengths > 0, lengths, 1.0)


def _thin_columns(matrix: Matrix) -> Bools:
    n_rows, n_columns = matrix.shape
    if not sparse.issparse(matrix):
        return np.zeros(n_columns, dtype=bool)
    thin = np.bincount(matrix.indices, minlength=n_columns) <= _FULLEST_SPARSE_COLUMN * n_rows
    return thin & (thin.sum() >= _FEWEST_SPARSE_COLUMNS)

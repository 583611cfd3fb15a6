"""The covariance of many fixed effects, without its matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Matrix
from glmmx.estimation.linear.inverse import Invertible, quadratic_forms
from glmmx.linalg.indexing import chunks


@dataclass(frozen=True)
class WideCovariance:
    """The absorbed effects' block of C⁻¹, plus KK' for a narrow ``root`` K.

    It multiplies like an array, and `numpy.asarray` forms it.
    """

    __array_ufunc__ = None  # so that an array's @ comes here

    solution: Invertible
    root: Floats

    def __len__(self) -> int:
        return len(self.root)

    def plus(self, root: Floats) -> "WideCovariance":
        """Return the covariance with another term of low rank."""
        return replace(self, root=np.hstack([self.root, root]))

    @property
    def added(self) -> Floats:
        """The root of all that `plus` has added to the solution's own covariance."""
        return self.root[:, self.solution.design.fixed.dense.shape[1] :]

    def __matmul__(self, columns: Floats) -> Floats:
        design, flat = self.solution.design, columns.reshape(len(self), -1)
        n_random, n_absorbed = design.random.n_unknowns, design.fixed.n_absorbed
        product, used = self.root @ (self.root.T @ flat), np.flatnonzero(flat[:n_absorbed].any(0))
        for part in chunks(len(used), n_random + n_absorbed):
            right = np.pad(flat[:n_absorbed, used[part]], ((n_random, 0), (0, 0)))
            product[:n_absorbed, used[part]] += self.solution.factor.solve(right)[n_random:]
        return product.reshape(columns.shape)

    def __rmatmul__(self, rows: Floats) -> Floats:
        return (self @ rows.T).T

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        fixed = self.solution.design.fixed
        fixed.check_square("the matrix of their covariances", 3.0)
        whole = replace(self, solution=self.solution.for_inverse) if fixed.is_wide else self
        return whole @ np.eye(len(self))

    def variances(self, rows: Matrix, *, announce: bool = True) -> Floats:
        """Return the variance of each linear function; ``announce`` if probes estimate them."""
        design = self.solution.design
        absorbed = sparse.csr_array(rows[:, : design.fixed.n_absorbed])
        effects = sparse.csr_array(
            (absorbed.data, absorbed.indices + design.random.n_unknowns, absorbed.indptr),
            shape=(rows.shape[0], design.joint.n_unknowns),
        )
        low_rank = ((rows @ self.root) ** 2).sum(axis=1)
        return quadratic_forms(self.solution, effects, low_rank, announce=announce)


Covariance = Floats | WideCovariance

"""The residual of a working model with several predictors a row."""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.residual.covariance import Residual


class CoupledResidual(Residual):
    """R₀⁻¹ is a small matrix for each row of the data, given as (predictors, predictors, rows).

    It is used only for the curvature of a likelihood, so its determinant is not computed.
    """

    def __init__(self, matrices: Floats) -> None:
        self._matrices = matrices
        self.precisions = np.einsum("aan->an", matrices).ravel()
        self.correlation, self.log_det = None, 0.0

    @cached_property
    def inverse(self) -> Floats:
        """The entries of R₀⁻¹ by links."""
        return self._matrices.ravel()

    @cached_property
    def _covariances(self) -> Floats:
        return np.linalg.inv(self._matrices.T).T

    def solve(self, columns: Floats) -> Floats:
        """Return R₀⁻¹ columns."""
        return _times(self._matrices, columns)

    def multiply(self, columns: Floats) -> Floats:
        """Return R₀ columns."""
        return _times(self._covariances, columns)


def _times(matrices: Floats, columns: Floats) -> Floats:
    parts = columns.reshape(*matrices.shape[1:], columns.shape[1])
    return np.einsum("abn,bnk->ank", matrices, parts).reshape(columns.shape)

"""Several linear predictors a row, as one model whose rows are stacked.

A vector holds all rows of the first predictor, then all of the second, and so on. The weights W are
then a small matrix for each row, which is sparse by links: all rows of each pair of predictors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.design.tables import DIAGONAL, Links


@dataclass(frozen=True)
class Predictors:
    """The algebra of stacked vectors and their weights. With one predictor, it is row by row."""

    count: int
    n_rows: int  # of the data

    @cached_property
    def links(self) -> Links:
        """The places of the weights in W."""
        if self.count == 1:
            return DIAGONAL
        places = np.arange(self.count * self.n_rows).reshape(self.count, self.n_rows)
        first, second = np.broadcast_arrays(places[:, None], places)
        return first.ravel(), second.ravel()

    def matrices(self, weights: Floats) -> Floats:
        """View weights as (predictors, predictors, rows)."""
        return weights.reshape(self.count, self.count, self.n_rows)

    def diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of W."""
        return weights if self.count == 1 else np.einsum("aan->an", self.matrices(weights)).ravel()

    def with_diagonal(self, weights: Floats, diagonal: Floats) -> Floats:
        """Return the weights with another diagonal."""
        if self.count == 1:
            return diagonal
        changed = weights.copy()
        np.einsum("aan->an", self.matrices(changed))[:] = diagonal.reshape(self.count, -1)
        return changed

    def times(self, weights: Floats, vector: Floats) -> Floats:
        """Return W vector."""
        if self.count == 1:
            return weights * vector
        parts = vector.reshape(self.count, -1)
        return np.einsum("abn,bn->an", self.matrices(weights), parts).ravel()

    def solve(self, weights: Floats, vector: Floats) -> Floats:
        """Return W⁻¹ vector."""
        if self.count == 1:
            return vector / weights
        parts = vector.reshape(self.count, -1).T[:, :, None]
        return np.linalg.solve(self.matrices(weights).T, parts)[:, :, 0].T.ravel()

    def scale(self, stacked: Floats, by_row: Floats | float) -> Floats:
        """Multiply a vector or weights by a number for each row of the data."""
        return (stacked.reshape(-1, self.n_rows) * by_row).ravel()

    def by_row(self, stacked: Floats) -> Floats:
        """Add up a vector or weights within each row of the data."""
        return stacked if self.count == 1 else stacked.reshape(-1, self.n_rows).sum(axis=0)

    def first(self, by_row: Floats) -> Floats:
        """Return the vector that has these values in the first predictor, and zeros in the rest."""
        return by_row if self.count == 1 else np.pad(by_row, (0, (self.count - 1) * len(by_row)))

"""A large dense covariance A between levels, held as it is, and inverted only on demand."""

from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance.relationship import Relationship
from glmmx.linalg.direct.dense import cholesky_in_place, invert_in_place, mirror_in_place
from glmmx.linalg.tridiagonal import Tridiagonal


class DenseRelationship(Relationship):
    """A positive definite A. A model that `design.rotation` applies to never needs A⁻¹."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = matrix
        self._latest: tuple[bytes, Tridiagonal] | None = None

    def __repr__(self) -> str:
        return f"DenseRelationship({len(self.matrix)} levels)"

    @cached_property
    def _inverted(self) -> tuple[Sparse, float]:
        inverse = self.matrix.T.copy("F")
        log_det = cholesky_in_place(inverse)
        invert_in_place(inverse)
        mirror_in_place(inverse)
        return sparse.csr_array(inverse.T), log_det

    @property
    def precision(self) -> Sparse:
        """A⁻¹."""
        return self._inverted[0]

    @property
    def log_det(self) -> float:
        """The log-determinant of A."""
        return self._inverted[1]

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of A."""
        return self.matrix.diagonal().copy()

    def entries(self, first: Ints, second: Ints) -> Floats:
        """Return some entries of A."""
        return self.matrix[first, second]

    def multiply(self, columns: Floats) -> Floats:
        """Return A columns."""
        return self.matrix @ columns

    def colour(self, noise: Floats) -> Floats:
        """Give covariance A to independent standard noise."""
        if self._reversed_root is None:
            return super().colour(noise)
        return (self._reversed_root @ noise[::-1].copy())[::-1]

    @cached_property
    def _reversed_root(self) -> Floats | None:
        """The Cholesky factor of A with its levels in reverse order, or None if A has zeros.

        The sparse factor of A⁻¹ simulates with this same root, so a seed draws the same effects
        either way. With zeros in A, that factor may reorder the levels.
        """
        if not self.matrix.all():
            return None
        root = self.matrix[::-1, ::-1].copy().T
        cholesky_in_place(root)
        return np.tril(root)

    def equals(self, other: Relationship) -> bool:
        """Say whether another holds the very same numbers."""
        if isinstance(other, DenseRelationship):
            return other is self or np.array_equal(self.matrix, other.matrix)
        return super().equals(other)

    def reduced(self, levels: Ints, scales: Floats) -> Tridiagonal:
        """Reduce the covariance of some sorted levels' effects, each times a scale.

        The latest is kept, for other models that are built on the same records.
        """
        key, latest = levels.tobytes() + scales.tobytes(), self._latest
        if latest is None or latest[0] != key:
            is_whole = len(levels) == len(self.matrix)
            part = (self.matrix if is_whole else self.matrix[np.ix_(levels, levels)]) * scales
            part *= scales[:, None]
            latest = self._latest = key, Tridiagonal(part)
        return latest[1]

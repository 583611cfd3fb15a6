"""A known covariance A between the levels of a term, held as its sparse inverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.linalg import Factor
from glmmx.linalg.direct.matrix import factor_of, lower_triangle


@dataclass(frozen=True, eq=False)
class Relationship:
    """A⁻¹, with the log-determinant and the diagonal of A."""

    precision: Sparse
    log_det: float
    diagonal: Floats

    @cached_property
    def lower_triangle(self) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values of the lower triangle of A⁻¹."""
        return lower_triangle(self.precision)

    @cached_property
    def factor(self) -> Factor:
        """The factor of A⁻¹: its solves multiply by A, and its backward solves simulate."""
        return factor_of(self.precision)

    def entries(self, first: Ints, second: Ints) -> Floats:
        """Return some entries of A, at the cost of one factorisation."""
        entries, apart = self.diagonal[first], first != second
        if apart.any():
            factor = factor_of(self.precision, first[apart], second[apart])
            slots = factor.pattern.slots(first[apart], second[apart])
            entries[apart] = factor.selected_inverse()[slots]
        return entries

    def multiply(self, columns: Floats) -> Floats:
        """Return A columns."""
        return self.factor.solve(columns)

    def colour(self, noise: Floats) -> Floats:
        """Give covariance A to independent standard noise."""
        return self.factor.backward(noise.copy())

    def equals(self, other: "Relationship") -> bool:
        """Say whether another of the same levels holds the very same numbers."""
        return not (self.precision != other.precision).nnz

    @classmethod
    def from_inverse(cls, precision: Sparse) -> "Relationship":
        """Work out the rest from A⁻¹ alone; or raise `NotPositiveDefiniteError`."""
        levels = np.arange(precision.shape[0])
        factor = factor_of(precision, levels, levels)
        diagonal = factor.selected_inverse()[factor.pattern.slots(levels, levels)]
        return cls(precision, -factor.log_det, diagonal)

    def repeated(self, count: int) -> "Relationship":
        """Return A ⊗ I: each level has some independent copies, which stand together."""
        precision = sparse.csr_array(sparse.kron(self.precision, sparse.identity(count), "csr"))
        return Relationship(precision, count * self.log_det, self.diagonal.repeat(count))

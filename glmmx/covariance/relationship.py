"""A known covariance A between the levels of a term, held as its sparse inverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.linalg import Factor, Pattern
from glmmx.linalg.indexing import narrowed


@dataclass(frozen=True, eq=False)
class Relationship:
    """A⁻¹, with the log-determinant and the diagonal of A."""

    precision: Sparse
    log_det: float
    diagonal: Floats

    @cached_property
    def lower_triangle(self) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values of the lower triangle of A⁻¹."""
        return _lower_triangle(self.precision)

    @cached_property
    def factor(self) -> Factor:
        """The factor of A⁻¹: its solves multiply by A, and its backward solves simulate."""
        nothing = np.empty(0, dtype=np.intp)
        return _factor(self.precision, nothing, nothing)

    def entries(self, first: Ints, second: Ints) -> Floats:
        """Return some entries of A, at the cost of one factorisation."""
        entries, apart = self.diagonal[first], first != second
        if apart.any():
            factor = _factor(self.precision, first[apart], second[apart])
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
        factor = _factor(precision, levels, levels)
        diagonal = factor.selected_inverse()[factor.pattern.slots(levels, levels)]
        return cls(precision, -factor.log_det, diagonal)

    def repeated(self, count: int) -> "Relationship":
        """Return A ⊗ I: each level has some independent copies, which stand together."""
        precision = sparse.csr_array(sparse.kron(self.precision, sparse.identity(count), "csr"))
        return Relationship(precision, count * self.log_det, self.diagonal.repeat(count))


def _lower_triangle(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    lower = sparse.tril(matrix, format="coo")
    return narrowed(lower.row.astype(np.intp)), narrowed(lower.col.astype(np.intp)), lower.data


def _factor(precision: Sparse, first: Ints, second: Ints) -> Factor:
    """Factor a matrix, on a pattern that also holds some other pairs."""
    rows, columns, entries = _lower_triangle(precision)
    pattern = Pattern([(1, precision.shape[0])], np.append(rows, first), np.append(columns, second))
    values = np.zeros(pattern.n_values)
    values[pattern.slots(rows, columns)] = entries
    return Factor(pattern, values)

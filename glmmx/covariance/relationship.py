"""A known covariance A between the levels of a term, held as its sparse inverse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.linalg import Factor, Pattern


@dataclass(frozen=True)
class Relationship:
    """A⁻¹, with the log-determinant and the diagonal of A."""

    precision: Sparse
    log_det: float
    diagonal: Floats

    @cached_property
    def lower_triangle(self) -> tuple[Ints, Ints, Floats]:
        """Rows, columns and values of the lower triangle of A⁻¹."""
        lower = sparse.tril(self.precision, format="coo")
        return lower.row.astype(np.intp), lower.col.astype(np.intp), lower.data

    @cached_property
    def factor(self) -> Factor:
        """The factor of A⁻¹: its solves multiply by A, and its backward solves simulate."""
        rows, columns, entries = self.lower_triangle
        pattern = Pattern([(1, len(self.diagonal))], rows, columns)
        values = np.zeros(pattern.n_values)
        values[pattern.slots(rows, columns)] = entries
        return Factor(pattern, values)

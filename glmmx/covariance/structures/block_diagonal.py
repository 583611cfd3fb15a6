"""Free variances and covariances: of the effects within a level, or of the visits in a series."""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.structure import Structure


class BlockDiagonal(Structure):
    """Runs of mutually correlated places: one run is unstructured, runs of one are diagonal.

    The parameters are the variances and covariances of each run's lower triangle, by rows.
    """

    is_linear = True
    has_variances = True

    def __init__(self, blocks: tuple[int, ...]) -> None:
        self.blocks = blocks
        self._size = sum(blocks)
        ends = np.cumsum(blocks).tolist()
        self.runs = [slice(end - size, end) for size, end in zip(blocks, ends, strict=True)]
        entries = [
            (row, column)
            for run in self.runs
            for row in range(run.start, run.stop)
            for column in range(run.start, row + 1)
        ]
        self.rows, self.columns = np.array(entries).T
        self.is_variance = self.rows == self.columns
        self._multiplicity = np.where(self.is_variance, 1.0, 2.0)
        self._variances = np.flatnonzero(self.is_variance)
        self._basis = np.array([self.matrix(unit) for unit in np.eye(len(entries))])

    @property
    def size(self) -> int:
        return self._size

    @property
    def n_params(self) -> int:
        return len(self.rows)

    @property
    def start(self) -> Floats:
        return 1.0 * self.is_variance

    @property
    def largest_step(self) -> Floats:
        return np.full(self.n_params, np.inf)

    def cones(self) -> list[Ints]:
        return [np.flatnonzero((r.start <= self.rows) & (self.rows < r.stop)) for r in self.runs]

    def units(self, params: Floats, floor: float) -> Floats:
        sizes = np.sqrt(np.maximum(params[self._variances], 0) + floor)
        return sizes[self.rows] * sizes[self.columns]

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self.matrix(params)[first, second]

    def slopes(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self._basis[:, first, second].T

    def matrix(self, params: Floats) -> Floats:
        matrix = np.zeros((self._size, self._size))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = params
        return matrix

    def derivatives(self, params: Floats) -> Floats:
        return self._basis

    def gradient(self, params: Floats, by_entry: Floats) -> Floats:
        return self.params(by_entry) * self._multiplicity

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:  # type: ignore[override]
        pairs = zip(self.columns.tolist(), self.rows.tolist(), strict=True)
        return sorted(pairs, key=lambda pair: pair[0] != pair[1])

    def params(self, matrix: Floats) -> Floats:
        """Return the parameters of a matrix."""
        return matrix[self.rows, self.columns]

    def restrict(self, matrix: Floats) -> Floats:
        """Return a symmetric matrix with zeros between the runs."""
        return self.matrix(self.params(matrix))

"""Free variances and covariances: of the effects within a level, or of the visits in a series."""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.effects.base import EffectStructure, Part


class BlockDiagonal(EffectStructure):
    """Runs of mutually correlated places: one run is unstructured, runs of one are diagonal.

    The parameters are the variances and covariances of each run's lower triangle, by rows.
    """

    is_linear = True
    is_free = True

    def __init__(self, blocks: tuple[int, ...]) -> None:
        super().__init__(("",) * sum(blocks))
        self.blocks, self.n_factors = blocks, 0 if max(blocks) == 1 else None
        ends = np.cumsum(blocks).tolist()
        self._runs = [slice(end - size, end) for size, end in zip(blocks, ends, strict=True)]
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
        self.powers = np.full(len(entries), 2.0)

    @cached_property
    def _basis(self) -> Floats:
        return np.array([self.matrix(unit) for unit in np.eye(self.n_params)])

    @property
    def runs(self) -> list[slice]:
        return self._runs

    @cached_property
    def parts(self) -> list[Part]:
        return [
            Part(BlockDiagonal((size,)), run, slice(own[0], own[-1] + 1))
            for size, run, own in zip(self.blocks, self.runs, self.cones(), strict=True)
        ]

    @property
    def start(self) -> Floats:
        return 1.0 * self.is_variance

    def cones(self) -> list[Ints]:
        return [np.flatnonzero((r.start <= self.rows) & (self.rows < r.stop)) for r in self.runs]

    def units(self, params: Floats, floor: float) -> Floats:
        sizes = np.sqrt(np.maximum(params[self._variances], 0) + floor)
        return sizes[self.rows] * sizes[self.columns]

    def transformed(self, params: Floats, basis: Floats) -> Floats:
        return self.params(basis @ self.matrix(params) @ basis.T)

    def widened(self, params: Floats, added: Floats) -> Floats:
        return params + self.is_variance * added[self.rows]

    def draw(self, rng: np.random.Generator) -> Floats:
        root = rng.normal(size=(self.size, self.size + 1))
        return self.params(root @ root.T / (self.size + 1))

    def slopes(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self._basis[:, first, second].T

    def matrix(self, params: Floats) -> Floats:
        matrix = np.zeros((self.size, self.size))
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
        return matrix[self.rows, self.columns]

    def restrict(self, matrix: Floats) -> Floats:
        return self.matrix(self.params(matrix))

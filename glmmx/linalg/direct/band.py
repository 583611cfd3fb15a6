"""A band of dense blocks, each linked only to the next one and to the dense tail.

A deep pedigree has this shape. Rounds would fill it in pair by pair; BLAS takes a block at once.
Each block's columns are stored as one array, whose rows are the block, the next block and the tail.
"""

import numpy as np
from scipy.linalg import blas

from glmmx._typing import Floats, Ints
from glmmx.linalg.direct.dense import cholesky_in_place, invert_in_place, mirror_in_place
from glmmx.linalg.indexing import pointers


def heights(widths: Ints, n_tail: int) -> Ints:
    """Return the number of rows that are stored for each block."""
    return widths + np.append(widths[1:], 0) + n_tail


class Band:
    """The layout of a band that ends where the tail starts, and the algebra on it."""

    def __init__(self, widths: Ints, tail: slice, first_slot: int) -> None:
        self._tail = tail
        self._heights = heights(widths, tail.stop - tail.start)
        self.start = tail.start - int(widths.sum())
        self._edges = self.start + pointers(widths)
        self._slots = first_slot + pointers(widths * self._heights)
        self.end_slot = int(self._slots[-1])

    def locate(self, later: Ints, earlier: Ints) -> Ints:
        """Return where entries are stored, for columns in the band."""
        block = np.searchsorted(self._edges, earlier, side="right") - 1
        start, height = self._edges[block], self._heights[block]
        row = np.where(later < self._tail.start, later - start, later - self._tail.stop + height)
        return self._slots[block] + (earlier - start) * height + row

    def blocks(self, values: Floats) -> list[tuple[Floats, Floats]]:
        """View each block's square, and the panel below it."""
        views = []
        for k, height in enumerate(self._heights):
            columns = values[self._slots[k] : self._slots[k + 1]].reshape(-1, height).T
            views.append((columns[: columns.shape[1]], columns[columns.shape[1] :]))
        return views

    def factor(self, values: Floats, tail: Floats) -> float:
        """Overwrite the band with its factor, update the tail, and return the log-determinant."""
        blocks, log_det = self.blocks(values), 0.0
        for k, (square, panel) in enumerate(blocks):
            root = np.array(square, order="F")
            log_det += cholesky_in_place(root)
            square[:] = np.tril(root)
            if len(panel):
                panel[:] = blas.dtrsm(1.0, root, panel, side=1, lower=1, trans_a=1)
            near, far = np.split(panel, [len(panel) - len(tail)])
            if len(near):
                next_square, next_panel = blocks[k + 1]
                next_square -= near @ near.T
                next_panel[len(next_panel) - len(tail) :] -= far @ near.T
            tail -= far @ far.T
        return log_det

    def _steps(self, values: Floats) -> list[tuple[slice, Ints, Floats, Floats]]:
        """List for each block its unknowns, those of its panel's rows, its square and its panel."""
        edges, tail = [*self._edges, self._tail.start], np.arange(self._tail.start, self._tail.stop)
        return [
            (slice(*edges[k : k + 2]), np.append(np.arange(*edges[k + 1 : k + 3]), tail), *block)
            for k, block in enumerate(self.blocks(values))
        ]

    def forward(self, values: Floats, vectors: Floats) -> None:
        """Apply the band's columns of L⁻¹ to some vectors, in place."""
        for own, later, root, panel in self._steps(values):
            vectors[own] = _solve(root, vectors[own], transposed=False)
            vectors[later] -= panel @ vectors[own]

    def backward(self, values: Floats, vectors: Floats) -> None:
        """Apply the band's rows of L⁻ᵀ to some vectors, in place."""
        for own, later, root, panel in reversed(self._steps(values)):
            vectors[own] = _solve(root, vectors[own] - panel.T @ vectors[later], transposed=True)

    def whiten(self, values: Floats, vectors: Floats) -> None:
        """Apply the band's rows of L' to some vectors, in place."""
        for own, later, root, panel in self._steps(values):
            vectors[own] = root.T @ vectors[own] + panel.T @ vectors[later]

    def invert(self, values: Floats, inverse: Floats, tail: Floats) -> None:
        """Fill in the band of the inverse, given its tail."""
        mirror_in_place(tail)
        after, beside = np.empty((0, 0)), np.empty((len(tail), 0))  # the next block's inverse
        pairs = zip(self.blocks(values), self.blocks(inverse), strict=True)
        for (root, panel), (square, below) in reversed(list(pairs)):
            slopes = _solve(root, panel.T, transposed=True).T
            near, far = np.split(slopes, [len(after)])
            below[: len(after)] = -(after @ near + beside.T @ far)
            below[len(after) :] = -(beside @ near + tail @ far)
            own = np.array(root, order="F")
            invert_in_place(own)
            own -= slopes.T @ below
            mirror_in_place(own)
            square[:] = own
            after, beside = own, below[len(after) :]


def _solve(root: Floats, right: Floats, *, transposed: bool) -> Floats:
    if not right.size:
        return right
    columns = right.reshape(len(root), -1)
    return blas.dtrsm(1.0, root, columns, lower=1, trans_a=transposed).reshape(right.shape)

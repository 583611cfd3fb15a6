"""Cross-tabulate two blocks: which pairs of levels meet, and in which rows."""

from typing import Any

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.design.block import Block
from glmmx.linalg.indexing import IN_CACHE, chunks, distinct_pairs, narrowed, ranges, row_products

Links = tuple[Any, Any]  # the rows and the columns of the entries of R⁻¹, as indices or slices
DIAGONAL: Links = (slice(None), slice(None))


class CrossTable:
    """The blocks of Z₁'WZ₂ that are not zero, as an array of (size₁, size₂, pairs).

    W is any symmetric matrix on the given links. A *meeting* is one link, with one entry of
    each block in its two rows.
    """

    def __init__(self, left: Block, right: Block, links: Links) -> None:
        self.shape = left.size, right.size
        symmetric = left is right and left.rows is None and links is DIAGONAL
        self._link: Ints | None = None  # of each meeting; None if they correspond one to one
        first, second = links
        n_rows = left.n_rows if links is DIAGONAL else int(first.max()) + 1
        if left.rows is not None or right.rows is not None or n_rows > left.n_rows:
            first, second = (np.arange(n_rows)[rows] for rows in links)
            self._n_links = len(first)
            self._link, first, second = _meetings(left, right, first, second)
        self.left_levels, self.right_levels, pair = distinct_pairs(
            left.levels[first], right.levels[second], (left.n_levels, right.n_levels)
        )
        self.n_pairs, pair = len(self.left_levels), narrowed(pair)
        self.left_levels, self.right_levels = (
            narrowed(self.left_levels),
            narrowed(self.right_levels),
        )
        self._products: _DenseProducts | _SparseProducts
        if left.is_sparse or right.is_sparse:
            self._products = _SparseProducts(
                left.values, right.values, first, second, pair, self.n_pairs
            )
        else:
            sides = left.values[:, first], right.values[:, second]
            self._products = _DenseProducts(*sides, pair, self.n_pairs, symmetric)

    def is_diagonal(self) -> bool:
        """Say whether each effect meets only the same effect of the other side."""
        shape, rng = (*self.shape, self.n_pairs), np.random.default_rng(0)
        others = rng.uniform(1, 2, shape[:2]) * (1 - np.eye(*self.shape))
        return not self.spread(np.broadcast_to(others[:, :, None], shape)).any()

    def cross(self, weights: Floats) -> Floats:
        """Return Z₁'WZ₂, given the entries of W by links."""
        return self._products.cross(weights if self._link is None else weights[self._link])

    def spread(self, blocks: Floats) -> Floats:
        """Return Z₁SZ₂' by links, given the blocks of S. The adjoint of `cross`."""
        total = self._products.spread(blocks)
        return total if self._link is None else np.bincount(self._link, total, self._n_links)


class _DenseProducts:
    """The products of each meeting's values, formed when they are needed."""

    def __init__(
        self, left: Floats, right: Floats, pair: Ints, n_pairs: int, symmetric: bool
    ) -> None:
        self._left, self._right, self._pair, self._symmetric = left, right, pair, symmetric
        self._shape = len(left), len(right), n_pairs
        self._runs = chunks(len(pair), budget=IN_CACHE)

    def cross(self, weights: Floats) -> Floats:
        blocks = np.zeros(self._shape)
        for run in self._runs:
            for a, left in enumerate(self._left[:, run] * weights[run]):
                for b, right in enumerate(self._right[: a + 1 if self._symmetric else None, run]):
                    np.add.at(blocks[a, b], self._pair[run], left * right)
        if self._symmetric:
            for a in range(1, len(blocks)):
                blocks[:a, a] = blocks[a, :a]
        return blocks

    def spread(self, blocks: Floats) -> Floats:
        total = np.empty(len(self._pair))
        for run in self._runs:
            facing = blocks.take(self._pair[run], axis=2)
            np.einsum(
                "an,abn,bn->n", self._left[:, run], facing, self._right[:, run], out=total[run]
            )
        return total


class _SparseProducts:
    """The few products that are not zero, kept as a matrix of meetings by the blocks' entries."""

    def __init__(
        self, left: Floats, right: Floats, first: Any, second: Any, pair: Ints, n_pairs: int
    ) -> None:
        self._shape = len(left), len(right), n_pairs
        products = row_products(sparse.csr_array(right.T)[second], sparse.csr_array(left.T)[first])
        columns = products.indices.astype(np.intp) * n_pairs + pair.repeat(np.diff(products.indptr))
        shape = len(pair), int(np.prod(self._shape))
        self._matrix = sparse.csr_array((products.data, columns, products.indptr), shape)

    def cross(self, weights: Floats) -> Floats:
        return (self._matrix.T @ weights).reshape(self._shape)

    def spread(self, blocks: Floats) -> Floats:
        return self._matrix @ blocks.ravel()


def _meetings(left: Block, right: Block, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the link, the left entry and the right entry of every meeting."""
    first, second = np.minimum(first, left.n_rows), np.minimum(second, right.n_rows)
    n_left, n_right = (  # a row beyond the data has no entry
        np.append(np.diff(block.row_starts), 0)[rows]
        for block, rows in ((left, first), (right, second))
    )
    check_memory(
        10.0 * (n_left @ n_right),
        "Crossing the entries within each row of Z",
        "For a dense Z, give each row its own level and pass ZZ' as relmat.",
    )
    link = np.repeat(np.arange(len(first)), n_left)
    left_entry = ranges(left.row_starts[first], n_left)
    right_entry = ranges(right.row_starts[second][link], n_right[link])
    return np.repeat(link, n_right[link]), np.repeat(left_entry, n_right[link]), right_entry

"""The sparse columns of one term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance import Relationship
from glmmx.linalg.indexing import Template, pairs_within, pointers, stable_order


@dataclass(frozen=True)
class Block:
    """A list of entries, each linking a row to a level, with a value for each effect.

    Effects are stored as (size, levels), or (size, levels, k) for k vectors at once.
    """

    n_rows: int
    n_levels: int
    levels: Ints  # (entries,)
    values: Floats  # (size, entries)
    rows: Ints | None = None  # (entries,) sorted; None if row i has exactly entry i
    relationship: Relationship | None = None
    flat: bool = False  # fixed effects: no prior precision at all

    @classmethod
    def from_sparse(cls, matrix: Sparse, *, flat: bool = False) -> "Block":
        """Return the block with one effect for each column of a sparse matrix."""
        entries = sparse.csr_array(matrix).tocoo()
        n_rows, n_levels = entries.shape
        rows, levels = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return cls(n_rows, n_levels, levels, entries.data[None].astype(float), rows, flat=flat)

    @cached_property
    def size(self) -> int:
        """Number of effects in a level."""
        return len(self.values)

    @cached_property
    def n_unknowns(self) -> int:
        """Number of effects in all."""
        return self.size * self.n_levels

    @cached_property
    def is_sparse(self) -> bool:
        """Whether most values are zero, as when the effects are those of sites or traits."""
        return self.size > 1 and 2 * int(np.count_nonzero(self.values)) <= self.values.size

    @cached_property
    def row_starts(self) -> Ints:
        """Where the entries of each row start."""
        if self.rows is None:
            return np.arange(self.n_rows + 1)
        return pointers(np.bincount(self.rows, minlength=self.n_rows))

    @cached_property
    def transpose(self) -> Sparse:
        """Z', by compressed rows: its products then add up each level's rows in one go."""
        n_entries, values = len(self.levels), self.values
        rows = np.arange(n_entries, dtype=np.int32) if self.rows is None else self.rows
        if (self.levels[1:] < self.levels[:-1]).any():
            order = stable_order(self.levels, self.n_levels)
            rows, values = rows[order], values.take(order, axis=1)
        starts = pointers(np.tile(np.bincount(self.levels, minlength=self.n_levels), self.size))
        template = Template(starts, np.tile(rows, self.size), (self.n_unknowns, self.n_rows))
        transpose = template.fill(values.ravel())[0]
        if self.is_sparse:
            transpose = transpose.copy()
            transpose.eliminate_zeros()
        return transpose

    @cached_property
    def _matrix(self) -> Sparse:
        """Z."""
        return self.transpose.T

    @cached_property
    def by_row(self) -> Sparse:
        """Z, by compressed rows."""
        return self._matrix.tocsr()

    def multiply(self, effects: Floats, row_scales: Floats | None) -> Floats:
        """Return Z effects, with each row scaled."""
        product = self._matrix @ effects.reshape(self.n_unknowns, *effects.shape[2:])
        return product if row_scales is None else (product.T * row_scales).T

    def gather(self, columns: Floats, row_scales: Floats | None) -> Floats:
        """Return Z' columns, with each row of Z scaled."""
        scaled = columns if row_scales is None else (columns.T * row_scales).T
        return (self.transpose @ scaled).reshape(self.size, self.n_levels, *columns.shape[1:])

    def times_precision(self, effects: Floats) -> Floats:
        """Return Q effects, where Q is the prior precision between levels."""
        if self.relationship is None:
            return np.zeros_like(effects) if self.flat else effects
        return np.array([self.relationship.precision @ each for each in effects])

    def times_relationship(self, effects: Floats) -> Floats:
        """Return A effects, where A is the prior covariance between levels."""
        if self.relationship is None:
            return effects
        return np.array([self.relationship.multiply(each) for each in effects])

    def colour(self, noise: Floats) -> Floats:
        """Give covariance A between levels to independent standard noise."""
        if self.relationship is None:
            return noise
        return np.array([self.relationship.colour(each) for each in noise])

    def row_variances(self, covariance: Floats) -> Floats:
        """Return the variance of each row's Zb, when a level's effects have this covariance."""
        if self.rows is not None:
            left, right, kinships = self.kinships
            products = (covariance @ self.values)[:, left] * self.values[:, right]
            variances = np.bincount(self.rows[left], kinships * products.sum(axis=0), self.n_rows)
        else:
            variances = np.einsum("an,an->n", covariance @ self.values, self.values)
            if self.relationship is not None:
                variances *= self.relationship.diagonal[self.levels]
        return np.maximum(variances, 0.0)

    def usual_row_variances(self, covariance: Floats, kinship: Floats) -> Floats:
        """Return `row_variances` when ``kinship`` relates the levels of each pair of effects."""
        variances = self.row_variances(covariance * (kinship == 0))
        if self.rows is None or not kinship.any():
            return variances
        sums = np.array([np.bincount(self.rows, each, self.n_rows) for each in self.values])
        return variances + ((covariance * kinship) @ sums * sums).sum(axis=0)

    @cached_property
    def kinships(self) -> tuple[Ints, Ints, Floats]:
        """The pairs of a row's entries whose levels can covary, and the entries of A for them."""
        assert self.rows is not None
        if self.relationship is not None:
            _, left, right = pairs_within(self.row_starts)
            return left, right, self.relationship.entries(self.levels[left], self.levels[right])
        cells = np.unique(self.rows * self.n_levels + self.levels, return_inverse=True)[1]
        _, left, right = pairs_within(pointers(np.bincount(cells)))
        order = np.argsort(cells, kind="stable")
        return order[left], order[right], np.ones(len(left))


def split_effects(blocks: Sequence[Block], vectors: Floats) -> list[Floats]:
    """View a vector of unknowns, or columns of them, as the effects of each block."""
    parts, start = [], 0
    for block in blocks:
        own = vectors[start : (start := start + block.n_unknowns)]
        parts.append(own.reshape(block.size, block.n_levels, *vectors.shape[1:]))
    return parts

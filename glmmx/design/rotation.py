"""Rotate the rows of a linear model, so that densely related levels become independent.

A *record* is a row, or a series with a row for each trait. Scaled by the roots of their weights,
the records have independent and equal residuals, and keep them under any orthogonal matrix:

1. A reflection within each level moves the level's weighted sum to its first record. The other
   records are then contrasts, which have no random effect.
2. The first records have the covariance DAD = QBB'Q', where D² holds the levels' total weights.
   After Q', their Z is the bidiagonal B, and its levels are independent.

Each record then gets its weight back. So the whole map has a determinant of ±1, and the rotated
model has the same weights, residual structure, parameters and likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance import CovarianceModel
from glmmx.covariance.dense_relationship import DenseRelationship
from glmmx.covariance.residual.blocks import DenseBlocks
from glmmx.design.block import Block
from glmmx.design.fixed import FixedBasis
from glmmx.linalg import NotPositiveDefiniteError
from glmmx.linalg.tridiagonal import Tridiagonal

# Largest ratio of weights. Rotation spreads the heaviest record's rounding error to all others.
_WIDEST_WEIGHTS = 1e6


@dataclass(frozen=True)
class Rotation:
    """The map from a design's rows to the rotated ones."""

    term: Block
    relationship: DenseRelationship
    grid: Ints  # (records, traits) rows
    roots: Floats  # (records,) of the weights
    levels: Ints  # those with records, sorted
    firsts: Ints  # the first record of each
    scales: Floats  # D
    normals: Sparse  # (records, levels) of the reflections, each of length √2
    reduction: Tridiagonal

    def apply(self, columns: Floats, *, back: bool = False) -> Floats:
        """Rotate a vector or columns by rows; or undo that."""
        roots, firsts = self.roots[:, None], self.firsts
        records = roots * columns[self.grid].reshape(len(roots), -1)
        if back:
            records[firsts] = self.reduction.rotate(records[firsts], back=True)
        records -= self.normals @ (self.normals.T @ records)
        if not back:
            records[firsts] = self.reduction.rotate(records[firsts])
        rotated = np.empty(columns.shape)
        rotated[self.grid] = (records / roots).reshape(self.grid.shape + columns.shape[1:])
        return rotated

    @cached_property
    def block(self) -> Block:
        """The rotated Z. Levels without records are kept, because EM and the bounds count them."""
        term, own = self.term, np.arange(len(self.levels))
        records = self.firsts[np.append(own[1:], own)]
        entries = np.append(self.reduction.below, self.reduction.diagonal) / self.roots[records]
        rows, width = self.grid[records].ravel(), self.grid.shape[1]
        levels, order = np.append(own[:-1], own).repeat(width), np.argsort(rows, kind="stable")
        values = term.values[:, rows] * entries.repeat(width)
        return Block(
            term.n_rows, term.n_levels, levels[order], values.take(order, axis=1), rows[order]
        )

    def effects(self, rotated: Floats) -> Floats:
        """Return the predictions b of all levels, from the rotated model's: A[:, seen] DQB⁻ᵀ."""
        own = rotated.reshape(self.term.size, -1).T
        scores = np.zeros(own.shape)
        # The reflections turn each sum into its negative.
        scores[self.levels] = -self.scales[:, None] * self.reduction.backward(
            own[: len(self.levels)]
        )
        return self.relationship.multiply(scores).T.ravel()


class RotatedBasis(FixedBasis):
    """The rotated X, all dense, with the coefficients of the original. For the solver alone."""

    def __init__(self, original: FixedBasis, rotation: Rotation) -> None:
        self._original, self._rotation = original, rotation
        self.n_rows, self.n_columns = original.n_rows, original.n_columns
        self.absorbed, self.n_absorbed = None, 0
        self.log_det_shift = original.log_det_shift
        self.dense = np.asfortranarray(rotation.apply(original.multiply(np.eye(self.n_columns))))

    def least_squares(self, columns: Floats) -> Floats:
        """Return the coefficients of unweighted least squares in the original rows."""
        return self._original.least_squares(self._rotation.apply(columns, back=True))


def find_rotation(term: Block, covariance: CovarianceModel, weights: Floats) -> Rotation | None:
    """Return the rotation of a design with this one term, if it has one."""
    related = term.relationship
    if not isinstance(related, DenseRelationship) or term.rows is not None:
        return None
    if covariance.heterogeneities or (grid := _records(covariance, term.n_rows)) is None:
        return None
    heads = grid[:, :1]
    if not (
        (term.levels[grid] == term.levels[heads]).all()
        and (weights[grid] == weights[heads]).all()
        and (term.values[:, grid] == term.values[:, grid[:1]]).all()
        and weights.max() <= _WIDEST_WEIGHTS * weights.min()
    ):
        return None
    own = weights[heads[:, 0]]
    levels, firsts, codes = np.unique(
        term.levels[heads[:, 0]], return_index=True, return_inverse=True
    )
    if len(levels) < 2:
        return None
    roots, scales = np.sqrt(own), np.sqrt(np.bincount(codes, own))
    try:
        reduction = related.reduced(levels, scales)
    except NotPositiveDefiniteError:  # unequal weights can take the floor below rounding
        return None
    normals = _normals(roots / scales[codes], codes, firsts)
    return Rotation(term, related, grid, roots, levels, firsts, scales, normals, reduction)


def _records(covariance: CovarianceModel, n_rows: int) -> Ints | None:
    """Return the rows of each record, if the residuals of all have one covariance matrix."""
    if (rows := covariance.arrangement) is None:
        return np.arange(n_rows)[:, None]
    if not isinstance(rows, DenseBlocks) or len(rows.batches) > 1:
        return None
    batch = rows.batches[0]
    return None if batch.pattern.any() else batch.rows


def _normals(directions: Floats, codes: Ints, firsts: Ints) -> Sparse:
    """Return Householder's vectors, which take each level's unit vector to minus its first axis."""
    entries = directions.copy()
    entries[firsts] += 1.0
    entries /= np.sqrt(entries[firsts])[codes]
    return sparse.csr_array((entries, (np.arange(len(codes)), codes)))

"""Terms that are nested in each other, as a tree whose leaves are the levels of the innermost."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance.places import refines
from glmmx.design import Design, Equations


@dataclass(frozen=True)
class Tier:
    """One term. Along a path from the root to a leaf, the effects of outer tiers come first."""

    term: int
    run: slice  # its effects among those of a path
    of_leaves: Ints  # each leaf's level in this tier
    leaves: Ints  # one leaf of each level

    def gather(self, by_leaf: Floats, leaves: Ints | slice = slice(None)) -> Floats:
        """Add up, within each level, values that have some leaves along their last axis."""
        levels = self.of_leaves[leaves]
        flat = summing(levels, len(self.leaves)) @ by_leaf.reshape(-1, len(levels)).T
        return flat.T.reshape(*by_leaf.shape[:-1], -1)


def summing(codes: Ints, count: int) -> Sparse:
    """Return the matrix that adds up the entries of each code."""
    return sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))
    )


def tiers_of(design: Design) -> list[Tier] | None:
    """Return the terms from the outermost in; None unless they are independent and nested."""
    order = sorted(range(len(design.terms)), key=lambda k: design.terms[k].n_levels)
    blocks = [design.terms[k] for k in order]
    if any(each.rows is not None or each.relationship is not None for each in blocks):
        return None
    if not all(refines(inner.levels, outer.levels) for outer, inner in pairwise(blocks)):
        return None
    tiers, end = [], 0
    for k, block in zip(order, blocks, strict=True):
        of_leaves, leaves = (np.zeros(each.n_levels, dtype=np.intp) for each in (blocks[-1], block))
        of_leaves[blocks[-1].levels], leaves[block.levels] = block.levels, blocks[-1].levels
        tiers.append(Tier(k, slice(end, end := end + block.size), of_leaves, leaves))
    return tiers


class Paths:
    """Moves between the tables of C and an (effects, effects, leaves) matrix for each path."""

    def __init__(self, tiers: list[Tier], equations: Equations) -> None:
        self._size, by_term = tiers[-1].run.stop, {each.term: each for each in tiers}
        self._places = []  # for each table: its runs, a leaf of each pair, and each leaf's pair
        for (k, j), table in zip(equations.pairs, equations.tables, strict=True):
            left, right = by_term[k], by_term[j]
            is_left = left.run.start > right.run.start
            inner, levels = (left, table.left_levels) if is_left else (right, table.right_levels)
            pairs = np.argsort(levels)[inner.of_leaves]
            self._places.append((left.run, right.run, inner.leaves[levels], pairs))

    def from_tables(self, tables: list[Floats]) -> Floats:
        """Return the symmetric matrix of each path."""
        matrices = np.empty((self._size, self._size, len(self._places[0][3])))
        for (left, right, _, pairs), table in zip(self._places, tables, strict=True):
            matrices[left, right] = table[:, :, pairs]
            matrices[right, left] = table[:, :, pairs].swapaxes(0, 1)
        return matrices

    def to_tables(self, matrices: Floats) -> list[Floats]:
        """Undo `from_tables`."""
        return [matrices[left, right][:, :, leaves] for left, right, leaves, _ in self._places]

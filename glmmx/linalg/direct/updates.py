"""Three ways to update the later unknowns when a round of pivots is eliminated.

A round has a panel W of pivots by later unknowns, stored as (pivot size, entries). Factoring
subtracts W'W from the later part; inverting needs W S, on the pattern of W, where S is the
later part of the inverse.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.linalg.direct import costs
from glmmx.linalg.direct.dense import mirror_in_place
from glmmx.linalg.direct.ordering import ADVICE
from glmmx.linalg.indexing import Template, narrowed, pointers, ranges, stable_order

_CHUNK = 2**16  # pairs at a time, so that temporaries stay in cache
_STRIP = 256  # columns of the dense block at a time


class Update(Protocol):
    """``tail`` is the dense block inside ``values``; only its lower triangle is meaningful."""

    def subtract(self, panel: Floats, values: Floats, tail: Floats) -> None:
        """Subtract W'W in place."""

    def multiply(self, panel: Floats, inverse: Floats, tail: Floats) -> Floats:
        """Return W S on the pattern of W."""


class PairUpdate:
    """Visit each pair of a pivot's neighbours through a precomputed position.

    Each entry is paired with itself and with the later ones of its pivot. Entries are taken
    column by column, which keeps the part of the matrix that they touch in cache.
    """

    def __init__(self, counts: Ints, columns: Ints, locate: Callable[[Ints, Ints], Ints]) -> None:
        self._order = stable_order(columns, int(columns.max(initial=0)) + 1)
        self._repeats = np.repeat(pointers(counts)[1:], counts)[self._order] - self._order
        self._starts = pointers(self._repeats)
        self._partner = narrowed(ranges(self._order, self._repeats))
        self._chunks = _chunks(self._repeats, _CHUNK)
        self._slots = np.empty(len(self._partner), dtype=np.intp)
        for entries, pairs in self._chunks:
            earlier = np.repeat(columns[self._order[entries]], self._repeats[entries])
            self._slots[pairs] = locate(columns.take(self._partner[pairs]), earlier)
        self._slots, self._order = narrowed(self._slots), narrowed(self._order)
        self._pairs = Template(self._starts, self._partner, (len(columns), len(columns)))

    def subtract(self, panel: Floats, values: Floats, tail: Floats) -> None:
        """Subtract W'W in place."""
        ordered = -panel.take(self._order, axis=1)
        for entries, pairs in self._chunks:
            products = np.repeat(ordered[:, entries], self._repeats[entries], axis=1)
            products *= panel.take(self._partner[pairs], axis=1, mode="clip")
            total = products[0] if len(products) == 1 else products.sum(axis=0)
            np.add.at(values, self._slots[pairs], total)

    def multiply(self, panel: Floats, inverse: Floats, tail: Floats) -> Floats:
        """Return W S on the pattern of W."""
        entries = inverse.take(self._slots, mode="clip")
        entries[self._starts[:-1]] /= 2  # both triangles hold the diagonal
        upper, lower = self._pairs.fill(entries)
        product = lower @ panel.T[self._order]
        product[self._order] += upper @ panel.T
        return product.T


class DensePanelUpdate:
    """Spread the panel into a dense array and call BLAS."""

    def __init__(self, counts: Ints, columns: Ints, n_tail: int) -> None:
        self._shape = len(counts), n_tail
        self._positions = np.repeat(np.arange(len(counts)) * n_tail, counts) + columns

    def _spread(self, panel: Floats) -> Floats:
        spread = np.zeros((len(panel), self._shape[0] * self._shape[1]))
        spread[:, self._positions] = panel
        return spread.reshape(-1, self._shape[1])

    def subtract(self, panel: Floats, values: Floats, tail: Floats) -> None:
        """Subtract W'W in place."""
        blas.dsyrk(-1.0, self._spread(panel).T, beta=1.0, c=tail, lower=1, overwrite_c=1)

    def multiply(self, panel: Floats, inverse: Floats, tail: Floats) -> Floats:
        """Return W S on the pattern of W."""
        product = blas.dsymm(1.0, tail, self._spread(panel).T, lower=1)
        return product.T.reshape(len(panel), -1).take(self._positions, axis=1)


class SparsePanelUpdate:
    """Like `PairUpdate`, but the pairs are listed afresh, for a few columns at a time."""

    def __init__(self, counts: Ints, columns: Ints, n_tail: int) -> None:
        self._n_tail = n_tail
        self._panel = Template(pointers(counts), columns, (len(counts), n_tail))
        self._order = stable_order(columns, n_tail)
        self._owner = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[self._order]
        self._column, self._repeats = columns[self._order].astype(np.int32), counts[self._owner]
        self._chunks = [entries for entries, _ in _chunks(self._repeats, 4 * _CHUNK)]

    def subtract(self, panel: Floats, values: Floats, tail: Floats) -> None:
        """Subtract W'W in place."""
        for row in panel:
            matrix, transpose = self._panel.fill(row)
            transpose = transpose.tocsr()
            for start in range(0, self._n_tail, _STRIP):
                strip = slice(start, start + _STRIP)
                tail[start:, strip] -= (transpose[strip] @ matrix[:, start:]).toarray().T

    def multiply(self, panel: Floats, inverse: Floats, tail: Floats) -> Floats:
        """Return W S on the pattern of W."""
        mirror_in_place(tail)
        product = np.empty_like(panel)
        for target, row in zip(product, panel, strict=True):
            matrix = self._panel.fill(row)[0]
            for entries in self._chunks:
                # Each entry needs its pivot's row of W times its own column of S.
                columns, rows = self._column[entries], matrix[self._owner[entries]]
                shifts = (columns - columns[0]) * self._n_tail
                rows.indices += np.repeat(shifts, self._repeats[entries])
                flat = tail.T[columns[0] : columns[-1] + 1].ravel()
                rows.resize(len(columns), len(flat))
                target[self._order[entries]] = rows @ flat
        return product


def _chunks(repeats: Ints, size: int) -> list[tuple[slice, slice]]:
    """Cut a list of entries into runs of about ``size`` pairs; return the entries and the pairs."""
    starts = pointers(repeats)
    cuts = np.unique(
        np.append(np.searchsorted(starts, np.arange(0, starts[-1], size)), len(repeats))
    )
    return [(slice(a, b), slice(starts[a], starts[b])) for a, b in pairwise(cuts)]


def choose_update(
    counts: Ints,
    columns: Ints,
    pivot_size: int,
    tail: slice,
    locate: Callable[[Ints, Ints], Ints],
) -> Update:
    """Return the fastest update for a round whose pivots have these neighbours."""
    n_pairs = float(counts @ (counts + 1.0)) / 2
    if len(columns) and columns.min() >= tail.start:
        n_tail = tail.stop - tail.start
        by_pairs = costs.pair_update(n_pairs, pivot_size)
        if costs.panel_update(len(counts) * pivot_size, n_tail) < by_pairs:
            return DensePanelUpdate(counts, columns - tail.start, n_tail)
        if n_pairs > costs.MOST_PAIRS:
            return SparsePanelUpdate(counts, columns - tail.start, n_tail)
    check_memory(4 * n_pairs, "The links between crossed or related effects", ADVICE)
    return PairUpdate(counts, columns, locate)

"""Index arithmetic that stands in for loops."""

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints, Matrix, Sparse

IN_CACHE = 2**14  # rows whose temporaries stay in the processor's cache
_MANY_INDICES = 2**22  # NumPy widens 32-bit indices at each use, which only large arrays repay
_AT_ONCE = 2**22  # numbers in a temporary array: 32 MB
# a lookup table with up to this many cells for each key is used, to avoid a sort
_TABLE_PER_KEY = 8


def chunks(count: int, width: int = 1, budget: int | None = None) -> list[slice]:
    """Cut items of ``width`` numbers each into runs that hold about ``budget`` numbers."""
    step = max(1, (budget or _AT_ONCE) // max(width, 1))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def pointers(counts: Ints) -> Ints:
    """Return where each of a series of runs starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, dtype=np.intp)
    np.cumsum(counts, out=starts[1:])
    return starts


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Concatenate ``arange(start, start + count)`` over all starts and counts."""
    ends = pointers(counts)
    positions = np.repeat(starts - ends[:-1], counts)
    positions += np.arange(ends[-1])
    return positions


def pairs_within(starts: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the run and the two positions of every ordered pair within consecutive runs."""
    lengths = np.diff(starts).astype(np.intp)
    run = np.repeat(np.arange(len(lengths)), lengths)
    left = np.repeat(np.arange(len(run)), lengths[run])
    return run[left], left, ranges(starts[run].astype(np.intp), lengths[run])


def stable_order(keys: Ints, size: int) -> Ints:
    """Return the order that sorts keys from ``range(size)``, in linear time."""
    count = len(keys)
    one_each = np.ones(count, dtype=bool), keys, np.arange(count + 1)
    return sparse.csr_array(one_each, shape=(count, size)).tocsc().indices.astype(np.intp)


def occurrences(codes: Ints) -> Ints:
    """Count, for each code, the earlier ones that equal it."""
    order, counts = np.argsort(codes, kind="stable"), np.empty_like(codes)
    counts[order] = np.arange(len(codes)) - pointers(np.bincount(codes))[codes[order]]
    return counts


def distinct_pairs(left: Ints, right: Ints, shape: tuple[int, int]) -> tuple[Ints, Ints, Ints]:
    """Return the distinct pairs, as left and right values, and the number of each given pair."""
    partner = np.zeros(shape[0], dtype=np.intp)
    partner[left] = right
    if np.array_equal(partner[left], right):  # nested: the left value names the pair
        present, number = _compact(left, shape[0])
        return present, partner[present], number
    keys = left * shape[1] + right
    if shape[0] * shape[1] <= _TABLE_PER_KEY * len(keys):
        present, number = _compact(keys, shape[0] * shape[1])
    else:
        present, number = np.unique(keys, return_inverse=True)
    return present // shape[1], present % shape[1], number


def _compact(keys: Ints, size: int) -> tuple[Ints, Ints]:
    seen = np.zeros(size, dtype=bool)
    seen[keys] = True
    return np.flatnonzero(seen), keys if seen.all() else (np.cumsum(seen) - 1)[keys]


def row_products(fast: Sparse, slow: Sparse) -> Sparse:
    """Multiply each column of one matrix by each of the other: a Kronecker product by rows."""
    n_fast = np.diff(fast.indptr).astype(np.int64)
    counts = n_fast * np.diff(slow.indptr)
    indptr = np.concatenate([[0], np.cumsum(counts)])
    rows = np.repeat(np.arange(len(counts)), counts)
    in_slow, in_fast = np.divmod(np.arange(indptr[-1]) - indptr[rows], n_fast[rows])
    in_fast += fast.indptr[rows]
    in_slow += slow.indptr[rows]
    indices = slow.indices[in_slow].astype(np.int64) * fast.shape[1] + fast.indices[in_fast]
    shape = (len(counts), fast.shape[1] * slow.shape[1])
    return sparse.csr_array((fast.data[in_fast] * slow.data[in_slow], indices, indptr), shape)


class Template:
    """A fixed compressed-row pattern that takes new values without being checked or copied."""

    def __init__(self, starts: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        index = np.int32 if max(*shape, len(columns)) < 2**31 else np.int64
        parts = np.empty(len(columns)), np.asarray(columns, index), np.asarray(starts, index)
        self._matrix = sparse.csr_array(parts, shape=shape, copy=False)
        self._transpose = self._matrix.T
        self._matrix.data = self._transpose.data = np.empty(0)

    def fill(self, values: Floats) -> tuple[Sparse, Sparse]:
        """Return the matrix with these values, and its transpose."""
        return with_values(self._matrix, values), with_values(self._transpose, values)


def with_values(matrix: Sparse, values: Floats) -> Sparse:
    """Return a sparse matrix that shares the pattern of another."""
    filled = object.__new__(type(matrix))  # as copy.copy does, in a tenth of the time
    vars(filled).update(vars(matrix), data=values)
    return filled


def as_dense(matrix: Matrix) -> Floats:
    """Return a matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def narrowed(indices: Ints) -> Ints:
    """Store a very large index array in 32 bits. Arithmetic on the result may overflow."""
    is_worthwhile = indices.size > _MANY_INDICES and indices.max() < 2**30
    return indices.astype(np.int32) if is_worthwhile else indices

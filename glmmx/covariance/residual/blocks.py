"""A dense block for each series. Series with the same places share one factorisation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from glmmx._guards import check_memory, refuse_giant
from glmmx._typing import Floats, Ints, Sparse
from glmmx.covariance.places import Places
from glmmx.covariance.residual.arrangement import Arrangement, Cells, RowMatrix
from glmmx.covariance.structure import Structure
from glmmx.linalg import NotPositiveDefiniteError
from glmmx.linalg.direct.dense import EPSILON
from glmmx.linalg.indexing import pointers

_LARGEST_BLOCK = 5_000  # rows: a step then takes about ten seconds, and a fit 3 GB
_COSTLY_BLOCK = 700  # rows of a series from which a fit takes seconds
_COPIES = 14  # of the blocks that a step holds at once
_WORTH_LAPACK = 64  # the order from which one matrix at a time beats NumPy's batches
_LEAST_PIVOT = 1e-12  # of its diagonal entry: below, the factor is mostly rounding


@dataclass(frozen=True)
class _Batch:
    """The series that have one number of rows."""

    rows: Ints  # (series, size), in the order of their places
    pattern: Ints  # (series,) which distinct set of places each has
    cells: Ints  # (patterns, size, size)

    def of_series(self, stack: Floats) -> Floats:
        """Turn a stack of matrices by pattern into one that broadcasts over the series."""
        return stack if len(stack) == 1 else stack[self.pattern]

    def by_pattern(self, stack: Floats) -> Floats:
        """Add up a stack of matrices by series within each pattern."""
        if len(stack) == 1:
            return stack
        return (self._members @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])

    @cached_property
    def counts(self) -> Floats:
        """The number of series of each pattern, shaped to multiply their matrices."""
        return np.bincount(self.pattern)[:, None, None]

    @cached_property
    def _members(self) -> Sparse:
        series = np.arange(len(self.pattern))
        return sparse.csr_array((np.ones(len(series)), (self.pattern, series)))


class DenseBlocks(Arrangement):
    """Any structure, at a cost that is cubic in the rows of a series."""

    def __init__(self, structure: Structure, places: Places) -> None:
        super().__init__(structure, places)
        sizes = np.bincount(places.series)
        self._name = type(structure).__name__
        self._advice = "Split the rows with groups=, or use AR1, CAR1 or AR1xAR1, which are sparse."
        if sizes.max() > _LARGEST_BLOCK:
            refuse_giant(
                f"{self._name} needs a dense matrix for each series, and one has {sizes.max():,} "
                f"rows; the limit is {_LARGEST_BLOCK:,}. {self._advice}"
            )
        self.is_costly = bool(sizes.max() > _COSTLY_BLOCK)
        self._n_links = float(sizes @ sizes)
        starts, found = pointers(sizes), []
        for size in np.unique(sizes):
            rows = places.order[starts[:-1][sizes == size, None] + np.arange(size)]
            keys = np.column_stack([places.sections[rows[:, 0]], places.codes[rows]])
            _, first, pattern = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            found.append((rows, pattern.ravel(), rows[first]))
        distinct = sum(float(len(each)) * each.shape[1] ** 2 for *_, each in found)
        check_memory(
            _COPIES * distinct + 3 * self._n_links, f"The blocks of {self._name}", self._advice
        )
        triangles = [each[:, np.array(np.tril_indices(each.shape[1]))] for *_, each in found]
        first, second = (np.concatenate([each[:, k].ravel() for each in triangles]) for k in (0, 1))
        self.cells = Cells(self, first, second)
        ends = np.cumsum([each[:, 0].size for each in triangles])
        self.batches = [
            _Batch(rows, pattern, _symmetric(cells.reshape(len(each), -1), each.shape[1]))
            for (rows, pattern, each), cells in zip(
                found, np.split(self.cells.of_pair, ends[:-1]), strict=True
            )
        ]

    @cached_property
    def links(self) -> tuple[Ints, Ints]:
        check_memory(
            _COPIES * self._n_links, f"Random effects in the blocks of {self._name}", self._advice
        )
        pairs = [np.broadcast_arrays(b.rows[:, :, None], b.rows[:, None]) for b in self.batches]
        left, right = (np.concatenate([each[k].ravel() for each in pairs]) for k in (0, 1))
        return left, right

    def by_links(self, stacks: Sequence[Floats]) -> Floats:
        """List a matrix for each pattern by links."""
        parts = zip(self.batches, stacks, strict=True)
        return np.concatenate([stack[batch.pattern].ravel() for batch, stack in parts])

    def from_links(self, entries: Floats) -> list[Floats]:
        """Add up entries by links into a matrix for each pattern."""
        ends = np.cumsum([batch.rows.size * batch.rows.shape[1] for batch in self.batches])
        return [
            batch.by_pattern(own.reshape(*batch.rows.shape, -1))
            for batch, own in zip(self.batches, np.split(entries, ends[:-1]), strict=True)
        ]

    def by_cell(self, stacks: Sequence[Floats]) -> Floats:
        """Add up a matrix for each pattern by cell."""
        parts = zip(self.batches, stacks, strict=True)
        sums = (np.bincount(b.cells.ravel(), s.ravel(), len(self.cells)) for b, s in parts)
        return sum(sums, np.zeros(len(self.cells)))

    def products(self, columns: Floats) -> list[Floats]:
        """Return, for each pattern, the sum over its series of columns times their transpose."""
        parts = ((batch, columns[batch.rows]) for batch in self.batches)
        return [batch.by_pattern(own @ own.swapaxes(1, 2)) for batch, own in parts]

    def mean_products(self, residuals: Floats) -> Floats:
        """Return the (sections, places, places) mean products of residuals; NaN where unseen."""
        cells, size = self.cells, self.structure.size
        sums, counts = (self.by_cell(self.products(e[:, None])) for e in (residuals, residuals**0))
        seen = np.full((self.places.n_sections, size, size), np.nan)
        seen[cells.sections, cells.first, cells.second] = sums / counts
        return np.fmax(seen, seen.swapaxes(1, 2))

    @cached_property
    def constant_changes(self) -> list[Sparse]:
        """The derivatives of a linear structure, each of which touches only a few links."""
        left, right = self.links
        cells = self.by_links([batch.cells for batch in self.batches])
        slopes = sparse.csr_array(self.cells.slopes(np.zeros(self.n_params)))[cells].tocsc()
        runs = map(slice, slopes.indptr[:-1], slopes.indptr[1:])
        return [
            sparse.csr_array(
                (slopes.data[run], (left[slopes.indices[run]], right[slopes.indices[run]])),
                shape=(self.n_rows,) * 2,
            )
            for run in runs
        ]

    def at(self, params: Floats) -> "BlockMatrix":
        return BlockMatrix(self, params)


class BlockMatrix(RowMatrix):
    """The blocks, with their factors and inverses by pattern."""

    arrangement: DenseBlocks

    def __init__(self, arrangement: DenseBlocks, params: Floats) -> None:
        super().__init__(arrangement)
        self._params, self._batches = params, arrangement.batches
        entries = arrangement.cells.entries(params)
        self._matrices = [entries[batch.cells] for batch in self._batches]
        self._roots, self._inverses = zip(*map(_factor, self._matrices), strict=True)
        self.log_det = self.rounding = 0.0
        for batch, root, matrix in zip(self._batches, self._roots, self._matrices, strict=True):
            pivots, counts = np.einsum("pii->pi", root) ** 2, batch.counts[:, 0]
            self.log_det += float((counts * np.log(pivots)).sum())
            self.rounding += EPSILON * float((counts * np.einsum("pii->pi", matrix) / pivots).sum())

    @cached_property
    def _slopes(self) -> Floats:
        return self.arrangement.cells.slopes(self._params)

    def _apply(self, stacks: Sequence[Floats], columns: Floats) -> Floats:
        product = np.empty(columns.shape)
        for batch, stack in zip(self._batches, stacks, strict=True):
            product[batch.rows] = batch.of_series(stack) @ columns[batch.rows]
        return product

    def _pull_back(self, stacks: Sequence[Floats]) -> Floats:
        return self.arrangement.cells.pull_back(self.arrangement.by_cell(stacks), self._slopes)

    @property
    def inverse(self) -> Floats:
        return self.arrangement.by_links(self._inverses)

    def solve(self, columns: Floats) -> Floats:
        return self._apply(self._inverses, columns)

    def multiply(self, columns: Floats) -> Floats:
        return self._apply(self._matrices, columns)

    def whiten(self, columns: Floats) -> Floats:
        return self._apply([each.swapaxes(1, 2) for each in self._roots], self.solve(columns))

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._apply(self._roots, rng.standard_normal((self.arrangement.n_rows, 1)))

    def changes(self, columns: Floats) -> Iterator[Floats]:
        if self.arrangement.structure.is_linear:
            yield from (each @ columns for each in self.arrangement.constant_changes)
            return
        for slopes in self._slopes.T:
            yield self._apply([slopes[batch.cells] for batch in self._batches], columns)

    def quadratic_slopes(self, columns: Floats) -> Floats:
        return -self._pull_back(self.arrangement.products(self.solve(columns)))

    def log_det_slopes(self, spread: Floats | None, hidden_share: Floats | None) -> Floats:
        stacks = [b.counts * each for b, each in zip(self._batches, self._inverses, strict=True)]
        if spread is not None:
            parts = zip(stacks, self._inverses, self.arrangement.from_links(spread), strict=True)
            stacks = [own - inverse @ sums @ inverse for own, inverse, sums in parts]
        return self._pull_back(stacks)

    def information(self) -> Floats:
        return self.traces(np.empty((self.arrangement.n_rows, 0))) / 2

    def traces(self, columns: Floats) -> Floats:
        """Return tr(C⁻¹ ∂ᵢC (C⁻¹ − 2KK') ∂ⱼC), for the columns K."""
        arrangement, size = self.arrangement, self._slopes.shape[1]
        traces = np.zeros((arrangement.places.n_sections, size, size))
        parts = zip(self._batches, self._inverses, arrangement.products(columns), strict=True)
        for batch, inverse, products in parts:
            sections = arrangement.cells.sections[batch.cells[:, 0, 0]]
            other = batch.counts * inverse - 2 * products
            for section in np.unique(sections):
                own = sections == section
                changes = self._slopes.T[:, batch.cells[own]]
                left, right = inverse[own] @ changes, changes @ other[own]
                traces[section] += left.reshape(size, -1) @ right.reshape(size, -1).T
        return linalg.block_diag(*traces)


def _symmetric(triangles: Ints, size: int) -> Ints:
    rows, columns = np.tril_indices(size)
    matrices = np.empty((len(triangles), size, size), dtype=np.intp)
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def _factor(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the Cholesky factors and the inverses of a stack of matrices."""
    roots = np.linalg.cholesky(matrices)
    pivots = np.einsum("pii->pi", roots) ** 2
    if not (pivots > _LEAST_PIVOT * np.einsum("pii->pi", matrices)).all():
        raise NotPositiveDefiniteError
    if matrices.shape[1] < _WORTH_LAPACK:
        halves = np.linalg.inv(roots)
        return roots, halves.swapaxes(1, 2) @ halves
    lower = np.array([lapack.dpotri(each, lower=1)[0] for each in roots])
    return roots, lower + np.tril(lower, -1).swapaxes(1, 2)

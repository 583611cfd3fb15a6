"""Markov chains, whose correlation matrix has a tridiagonal inverse however long they are."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmx._typing import Floats, Ints
from glmmx.covariance.places import Places
from glmmx.covariance.residual.arrangement import Arrangement, Cells, RowMatrix
from glmmx.covariance.structure import Structure


class Chain:
    """Rows in series. Each method takes r, the correlation of every `later` row with its `earlier`.

    The links are the diagonal, each row with the one before it, and the mirror images of those.
    """

    def __init__(self, series: Ints, order: Ints) -> None:
        self._order = order
        self._joined = series[order[1:]] == series[order[:-1]]
        self.later, self.earlier = order[1:][self._joined], order[:-1][self._joined]

    @cached_property
    def links(self) -> tuple[Ints, Ints]:
        """The two rows of each link."""
        rows = np.arange(len(self._order))
        return (
            np.concatenate([rows, self.later, self.earlier]),
            np.concatenate([rows, self.earlier, self.later]),
        )

    def inverse(self, r: Floats) -> Floats:
        """Return the inverse by links."""
        return self._by_links(1.0, r**2 / (1 - r**2), -r / (1 - r**2))

    def _by_links(self, base: float, on_diagonal: Floats, off_diagonal: Floats) -> Floats:
        diagonal = np.full(len(self._order), base)
        diagonal[self.later] += on_diagonal
        diagonal[self.earlier] += on_diagonal
        return np.concatenate([diagonal, off_diagonal, off_diagonal])

    def pull_back(self, r: Floats, by_link: Floats) -> Floats:
        """Turn derivatives in the entries of the inverse into derivatives in r."""
        diagonal, below, above = np.split(by_link, [len(self._order), len(self._order) + len(r)])
        ends = diagonal[self.later] + diagonal[self.earlier]
        return (2 * r * ends - (1 + r**2) * (below + above)) / (1 - r**2) ** 2

    def apply(self, entries: Floats, columns: Floats) -> Floats:
        """Multiply (rows, k) columns by a symmetric matrix given by links."""
        n_rows = len(self._order)
        off_diagonal = entries[n_rows : n_rows + len(self.later), None]
        product = entries[:n_rows, None] * columns
        product[self.later] += off_diagonal * columns[self.earlier]
        product[self.earlier] += off_diagonal * columns[self.later]
        return product

    def colour(self, r: Floats, columns: Floats, *, transposed: bool = False) -> Floats:
        """Multiply (rows, k) columns by the Cholesky factor of the correlation matrix."""
        before = np.zeros(len(self._order))
        before[1:][self._joined] = r
        innovation = np.sqrt(1 - before**2)[:, None]
        ones, ordered = np.ones_like(before), columns[self._order]
        coloured = np.empty_like(ordered)
        if transposed:
            solved = linalg.solve_banded((0, 1), [-before, ones], ordered, check_finite=False)
            coloured[self._order] = innovation * solved
        else:
            bands, right = [ones, np.roll(-before, -1)], innovation * ordered
            coloured[self._order] = linalg.solve_banded((1, 0), bands, right, check_finite=False)
        return coloured

    def multiply(self, r: Floats, columns: Floats) -> Floats:
        """Multiply (rows, k) columns by the correlation matrix."""
        return self.colour(r, self.colour(r, columns, transposed=True))

    def change(self, r: Floats, slope: Floats, columns: Floats) -> Floats:
        """Multiply (rows, k) columns by the derivative of the matrix, given that of r."""
        common = slope / (1 - r**2) ** 2
        entries = self._by_links(0.0, 2 * r * common, -(1 + r**2) * common)
        return -self.multiply(r, self.apply(entries, self.multiply(r, columns)))


def log_det(r: Floats) -> float:
    """Return the log-determinant of a chain's correlation matrix."""
    return float(np.log(1 - r**2).sum())


def log_det_slopes(r: Floats) -> Floats:
    """Return the derivative of `log_det` in each r."""
    return -2 * r / (1 - r**2)


class Chains(Arrangement):
    """A structure whose entries are the products of those between neighbours."""

    def __init__(self, structure: Structure, places: Places) -> None:
        super().__init__(structure, places)
        self.chain = Chain(places.series, places.order)
        self.cells = Cells(self, self.chain.later, self.chain.earlier)

    @property
    def links(self) -> tuple[Ints, Ints]:
        return self.chain.links

    def at(self, params: Floats) -> "_ChainMatrix":
        return _ChainMatrix(self, params)


class _ChainMatrix(RowMatrix):
    """The chains at some parameters."""

    arrangement: Chains

    def __init__(self, arrangement: Chains, params: Floats) -> None:
        super().__init__(arrangement)
        self._params, self._chain, self._cells = params, arrangement.chain, arrangement.cells
        self._r = self._cells.entries(params)[self._cells.of_pair]
        self._inverse, self.log_det = self._chain.inverse(self._r), log_det(self._r)

    @cached_property
    def _slopes(self) -> Floats:
        return self._cells.slopes(self._params)

    def _by_cell(self, by_pair: Floats) -> Floats:
        return np.bincount(self._cells.of_pair, by_pair)

    @property
    def inverse(self) -> Floats:
        return self._inverse

    def solve(self, columns: Floats) -> Floats:
        return self._chain.apply(self._inverse, columns)

    def multiply(self, columns: Floats) -> Floats:
        return self._chain.multiply(self._r, columns)

    def whiten(self, columns: Floats) -> Floats:
        return self._chain.colour(self._r, self.solve(columns), transposed=True)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._chain.colour(self._r, rng.standard_normal((self.arrangement.n_rows, 1)))

    def changes(self, columns: Floats) -> Iterator[Floats]:
        for slopes in self._slopes.T:
            yield self._chain.change(self._r, slopes[self._cells.of_pair], columns)

    def quadratic_slopes(self, columns: Floats) -> Floats:
        left, right = self._chain.links
        by_pair = self._chain.pull_back(
            self._r, np.einsum("nk,nk->n", columns[left], columns[right])
        )
        return self._cells.pull_back(self._by_cell(by_pair), self._slopes)

    def log_det_slopes(self, spread: Floats | None, hidden_share: Floats | None) -> Floats:
        by_pair = log_det_slopes(self._r)
        if spread is not None:
            by_pair += self._chain.pull_back(self._r, spread)
        return self._cells.pull_back(self._by_cell(by_pair), self._slopes)

    def information(self) -> Floats:
        weights = self._by_cell((1 + self._r**2) / (1 - self._r**2) ** 2)
        rows = [self._cells.pull_back(weights * each, self._slopes) for each in self._slopes.T]
        size = self._slopes.shape[1]
        return linalg.block_diag(*np.reshape(rows, (size, -1, size)).swapaxes(0, 1))

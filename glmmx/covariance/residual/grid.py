"""The product of two chains on a grid, which may have holes and a nugget.

On the full grid the inverse Q is the product of two tridiagonal matrices. A hole is a further row,
with a hidden unknown that has a flat prior; the nugget is a hidden unknown in each row of data. If
H picks and scales those, and M = H'QH plus their prior, then C⁻¹ = Q − QH M⁻¹ H'Q.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.covariance import angles
from glmmx.covariance.places import Places
from glmmx.covariance.residual import chain
from glmmx.covariance.residual.arrangement import Arrangement, RowMatrix
from glmmx.covariance.root import NEARLY_ZERO
from glmmx.covariance.structure import Structure
from glmmx.linalg import Factor, Pattern
from glmmx.linalg.direct.dense import EPSILON
from glmmx.linalg.indexing import distinct_pairs, pointers, ranges, stable_order

_NUMBERS_PER_CELL = 300  # for the links and their tables, before any factorisation


class Grid(Arrangement):
    """Each series on the grid of its own rows and columns, whose coordinates count in steps.

    A section's parameters are the angle of the correlation along each axis and, with a nugget,
    minus the log of the field's share in the variance.
    """

    def __init__(self, structure: Structure, places: Places, steps: Floats, nugget: bool) -> None:
        super().__init__(structure, places)
        self.nugget = nugget
        (owner, down, row), (beside, across, column) = (
            _lines(places.series, each) for each in (steps[places.codes].T.astype(np.intp))
        )
        widths = np.bincount(beside)
        first, starts = pointers(widths)[:-1], pointers(widths[owner])
        check_memory(
            _NUMBERS_PER_CELL * float(starts[-1]),
            f"The full grid of {starts[-1]:,} plots",
            "For scattered plots, use Spatial.",
        )
        # Cells run row by row. The data keep their own numbers, and the holes come after them.
        number = np.full(starts[-1], -1)
        number[starts[row] + column - first[places.series]] = np.arange(self.n_rows)
        number[number < 0] = np.arange(self.n_rows, len(number))
        lines = np.empty((2, len(number)), dtype=np.intp)
        lines[0, number] = np.repeat(np.arange(len(owner)), widths[owner])
        lines[1, number] = ranges(first[owner], widths[owner])
        self.n_cells, self.rows_of_grid = len(number), np.split(number, starts[1:-1])
        self.series = owner[lines[0]]
        of_series = np.zeros(len(widths), dtype=np.intp)
        of_series[places.series] = places.sections
        self.sections = of_series[self.series]
        self.chains = [chain.Chain(b, np.lexsort((a, b))) for a, b in (lines, lines[::-1])]
        self.gaps = [
            at[line[own.later]] - at[line[own.earlier]]
            for at, line, own in zip((down, across), lines, self.chains, strict=True)
        ]
        self._link()
        rows = np.arange(0 if nugget else self.n_rows, self.n_cells)
        self.hidden = (rows, 1.0 * (rows < self.n_rows)) if len(rows) else None

    def _link(self) -> None:
        """Pair each link along the first axis with those along the second that go on from it."""
        (start, turn), (corner, end) = (each.links for each in self.chains)
        order, counts = stable_order(corner, self.n_cells), np.bincount(corner)
        #: For each link, the links of the two chains whose product it is.
        self.factors = (
            np.repeat(np.arange(len(turn)), counts[turn]),
            order[ranges(pointers(counts)[turn], counts[turn])],
        )
        self._links = start[self.factors[0]], end[self.factors[1]]

    @property
    def links(self) -> tuple[Ints, Ints]:
        return self._links

    @cached_property
    def hidden_equations(self) -> tuple[Pattern, Ints, Ints, Ints]:
        """The pattern of M, the links in its lower triangle, their slots, and its diagonal's."""
        assert self.hidden is not None
        (left, right), first, count = self._links, self.hidden[0][0], len(self.hidden[0])
        own = np.flatnonzero((left >= right) & (right >= first))
        rows, columns, each = left[own] - first, right[own] - first, np.arange(count)
        pattern = Pattern([(1, count)], rows, columns)
        return pattern, own, pattern.slots(rows, columns), pattern.slots(each, each)

    def at(self, params: Floats) -> "_GridMatrix":
        return _GridMatrix(self, params)


def _lines(series: Ints, steps: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the series and the position of each distinct line, and the line of each row."""
    positions, codes = np.unique(steps, return_inverse=True)
    owner, own, line = distinct_pairs(series, codes, (int(series.max()) + 1, len(positions)))
    return owner, positions[own], line


class _GridMatrix(RowMatrix):
    """The grid at some parameters. Private methods work on all cells, the holes included."""

    arrangement: Grid

    def __init__(self, grid: Grid, params: Floats) -> None:
        super().__init__(grid)
        own = grid.by_section(params)
        self._r, self._r_slopes = [], []
        for z, along, gaps in zip(own.T, grid.chains, grid.gaps, strict=False):
            rho, slope = (
                f(z)[grid.sections[along.later]] for f in (angles.correlations, angles.slopes)
            )
            self._r.append(rho**gaps)
            self._r_slopes.append(gaps * rho ** (gaps - 1) * slope)
        logs = own[grid.sections, 2] if grid.nugget else np.zeros(grid.n_cells)
        self._field, self._nugget = np.exp(-logs), np.maximum(-np.expm1(-logs), NEARLY_ZERO**2)
        self._parts = [each.inverse(r) for each, r in zip(grid.chains, self._r, strict=True)]
        self.log_det = sum(map(chain.log_det, self._r)) - float(logs.sum())
        diagonal = np.prod([each[: grid.n_cells] for each in self._parts], axis=0) / self._field
        self.rounding = EPSILON * float(diagonal.sum())
        if grid.hidden is not None:
            self.hidden_scales = np.sqrt(self._nugget)
            self.hidden_scales[grid.n_rows :] = 1.0

    @cached_property
    def inverse(self) -> Floats:  # type: ignore[override]
        (first, second), grid = self.arrangement.factors, self.arrangement
        return self._parts[0][first] * self._parts[1][second] / self._field[grid.links[0]]

    @cached_property
    def _hidden_factor(self) -> Factor:
        grid, scales = self.arrangement, self.hidden_scales
        assert grid.hidden is not None
        assert scales is not None
        (pattern, own, slots, diagonal), (left, right) = grid.hidden_equations, grid.links
        values = np.zeros(pattern.n_values)
        values[slots] = self.inverse[own] * scales[left[own]] * scales[right[own]]
        values[diagonal] += grid.hidden[1]
        return Factor(pattern, values)

    def _padded(self, columns: Floats) -> Floats:
        return np.pad(columns, ((0, self.arrangement.n_cells - len(columns)), (0, 0)))

    def _precision(self, columns: Floats) -> Floats:
        for along, entries in zip(self.arrangement.chains, self._parts, strict=True):
            columns = along.apply(entries, columns)
        return columns / self._field[:, None]

    def _correlate(self, columns: Floats, axis: int) -> Floats:
        return self.arrangement.chains[axis].multiply(self._r[axis], columns)

    def solve(self, columns: Floats) -> Floats:
        grid, padded = self.arrangement, self._padded(columns)
        if grid.hidden is not None and self.hidden_scales is not None:
            rows = grid.hidden[0]
            scales = self.hidden_scales[rows, None]
            padded[rows] -= scales * self._hidden_factor.solve(
                scales * self._precision(padded)[rows]
            )
        return self._precision(padded)[: len(columns)]

    def multiply(self, columns: Floats) -> Floats:
        n_rows, field = len(columns), self._correlate(self._correlate(self._padded(columns), 0), 1)
        return self._field[:n_rows, None] * field[:n_rows] + self._nugget[:n_rows, None] * columns

    def draw(self, rng: np.random.Generator) -> Floats:
        grid = self.arrangement
        field, noise = rng.standard_normal((2, grid.n_cells, 1))
        for along, r in zip(grid.chains, self._r, strict=True):
            field = along.colour(r, field)
        both = np.sqrt(self._field)[:, None] * field + np.sqrt(self._nugget)[:, None] * noise
        return both[: grid.n_rows]

    def changes(self, columns: Floats) -> Iterator[Floats]:
        grid, padded, share = self.arrangement, self._padded(columns), self._field[:, None]
        for axis, along in enumerate(grid.chains):
            others = self._correlate(padded, 1 - axis)
            yield (share * along.change(self._r[axis], self._r_slopes[axis], others))[: grid.n_rows]
        if grid.nugget:
            yield (share * (padded - self._correlate(others, 1)))[: grid.n_rows]

    def log_det_slopes(self, spread: Floats | None, hidden_share: Floats | None) -> Floats:
        grid, slopes = self.arrangement, []
        count, left = grid.places.n_sections, grid.links[0]
        by_link = np.zeros(len(left)) if spread is None else spread * self.inverse
        weighted = np.zeros(len(left)) if spread is None else spread / self._field[left]
        for axis, along in enumerate(grid.chains):
            other = self._parts[1 - axis][grid.factors[1 - axis]]
            by_entry = np.bincount(grid.factors[axis], weighted * other)
            by_pair = chain.log_det_slopes(self._r[axis]) + along.pull_back(self._r[axis], by_entry)
            by_pair *= self._r_slopes[axis]
            slopes.append(np.bincount(grid.sections[along.later], by_pair, count))
        if grid.nugget and hidden_share is not None:
            by_cell = np.bincount(left, by_link) - 1
            by_cell[: grid.n_rows] += (hidden_share * self._field / self._nugget)[: grid.n_rows]
            slopes.append(np.bincount(grid.sections, by_cell, count))
        return np.array(slopes).T.ravel()

    def whiten(self, columns: Floats) -> Floats:
        """Run Kalman's filter down the grid, a whole row of plots at a time."""
        grid, white = self.arrangement, np.empty(columns.shape)
        from_above, from_left = np.zeros((2, grid.n_cells))
        from_above[grid.chains[0].later], from_left[grid.chains[1].later] = self._r
        mean, covariance = np.zeros((1, 1)), np.zeros((1, 1))
        for cells in grid.rows_of_grid:
            r, seen, width = from_above[cells[0]], cells < grid.n_rows, len(cells)
            along = chain.Chain(np.zeros(width, dtype=np.intp), np.arange(width))
            fresh = self._field[cells[0]] * along.multiply(from_left[cells[1:]], np.eye(width))
            mean = r * mean if r else np.zeros((width, columns.shape[1]))
            covariance = r**2 * covariance + (1 - r**2) * fresh if r else fresh
            own = covariance[np.ix_(seen, seen)] + np.diag(self._nugget[cells[seen]])
            root = np.linalg.cholesky(own)
            gain = linalg.solve_triangular(root, covariance[seen], lower=True)
            errors = linalg.solve_triangular(root, columns[cells[seen]] - mean[seen], lower=True)
            white[cells[seen]] = errors
            mean, covariance = mean + gain.T @ errors, covariance - gain.T @ gain
        return white

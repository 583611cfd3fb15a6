"""Any entries of the inverse of Henderson's sparse matrix."""

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np

from glmmx._guards import refuse_giant
from glmmx._messages import warn
from glmmx._typing import Floats, Ints, Sparse
from glmmx.design import Design, Equations
from glmmx.exceptions import ApproximationWarning
from glmmx.linalg import AnyFactor, Probes
from glmmx.linalg.indexing import chunks, pairs_within

_FEW_SOLVES = 32  # which cost less than an inverse, and are exact
_LONG_ROW = 64  # entries, whose pairs would mostly need a solve each
_MOST_SOLVING = 3e10  # links times iterative solves: over an hour


class Invertible(Protocol):
    """What is needed here of a solution of Henderson's equations."""

    design: Design
    factor: AnyFactor

    @property
    def for_inverse(self) -> "Invertible":
        """The solution by the solver that gives the most accurate inverse in bearable time."""


def quadratic_forms(
    solution: Invertible, matrix: Sparse, rest: Floats, *, announce: bool = True
) -> Floats:
    """Return the variances w'C⁻¹w + ``rest``, for each row w of a CSR matrix."""
    counts, found = np.diff(matrix.indptr), rest.copy()
    if np.count_nonzero(counts) > _FEW_SOLVES:
        solution = solution.for_inverse
        short = np.flatnonzero((counts > 0) & (counts <= _LONG_ROW))
        if len(short):
            inverse, rows = Inverse(solution.design.joint, solution.factor), matrix[short]
            found[short], caveat = from_inverse(
                lambda batch: rest[short] + inverse.of(batch).quadratic_forms(rows),
                solution.design.probes if announce else None,
            )
            counts[short] = 0
            if caveat:
                warn(caveat, ApproximationWarning)
    solved = np.flatnonzero(counts)
    _check_solves(solution.design.joint, len(solved))
    for part in chunks(len(solved), matrix.shape[1]):
        columns = matrix[solved[part]].T.toarray()
        found[solved[part]] += np.einsum("nk,nk->k", columns, solution.factor.solve(columns))
    return found


def from_inverse(
    variances: Callable[[int | None], Floats], probes: Probes | None
) -> tuple[Floats, str]:
    """Return variances that are read off C⁻¹, given a batch of its probes or None for all.

    If there are probes, also return a sentence on how far off the variances may be.
    """
    whole = variances(None)
    if probes is None:
        return whole, ""
    squares = sum((variances(k) - whole) ** 2 for k in range(probes.n_batches))
    errors = np.sqrt(squares / (probes.n_batches * (probes.n_batches - 1)))
    if not (shares := errors[whole > 0] / whole[whole > 0]).any():
        return whole, ""
    return whole, (
        "These error variances, and the standard errors or reliabilities that follow, are "
        f"estimated from {probes.count} probes, since a direct factor would be too costly. The "
        f"Monte Carlo error of a variance is {shares.mean():.2%} of it on average, and "
        f"{shares.max():.2%} at most."
    )


def _check_solves(equations: Equations, count: int) -> None:
    if equations.probes and count * equations.n_links > _MOST_SOLVING:
        refuse_giant(f"These errors need {count:,} iterative solves. Ask for fewer at a time.")


class Inverse:
    """C⁻¹. Effects that meet in the data cost a look-up, and all other pairs a solve."""

    def __init__(self, equations: Equations, factor: AnyFactor) -> None:
        self._equations, self._factor, self._size = equations, factor, equations.n_unknowns
        rows, columns, slots = equations.entries_met()
        self._known, first = np.unique(self._keys(rows, columns), return_index=True)
        self._slots = slots[first]
        self._values = factor.selected_inverse().take(self._slots)

    def of(self, batch: int | None) -> "Inverse":
        """Return the inverse as one batch of probes estimates it, or for None as all do."""
        if batch is None:
            return self
        other = copy.copy(self)
        other._values = self._factor.selected_inverse(batch).take(self._slots)
        return other

    def _keys(self, first: Ints, second: Ints) -> Ints:
        return np.minimum(first, second).astype(np.int64) * self._size + np.maximum(first, second)

    def entries(self, first: Ints, second: Ints) -> Floats:
        """Return the entries in these rows and columns."""
        keys = self._keys(first, second)
        places = np.searchsorted(self._known, keys).clip(max=len(self._known) - 1)
        values, missed = self._values[places], self._known[places] != keys
        if missed.any():
            values[missed] = self._solved(first[missed], second[missed])
        return values

    def _solved(self, first: Ints, second: Ints) -> Floats:
        # The busier end of each pair is solved for, so that few columns serve all the pairs.
        uses = np.bincount(np.concatenate([first, second]))
        columns = np.where(
            uses[first] * self._size + first > uses[second] * self._size + second, first, second
        )
        rows, order = first + second - columns, np.argsort(columns, kind="stable")
        wanted, starts = np.unique(columns[order], return_index=True)
        _check_solves(self._equations, len(wanted))
        starts, values = np.append(starts, len(order)), np.empty(len(order))
        for part in chunks(len(wanted), self._size):
            units = np.zeros((self._size, len(wanted[part])))
            units[wanted[part], np.arange(units.shape[1])] = 1.0
            own = order[starts[part.start] : starts[part.stop]]
            solved = self._factor.solve(units)
            values[own] = solved[rows[own], np.searchsorted(wanted[part], columns[own])]
        return values

    def quadratic_forms(self, matrix: Sparse) -> Floats:
        """Return w'C⁻¹w for each row w of a CSR matrix."""
        forms = np.zeros(matrix.shape[0])
        for part in chunks(len(forms), int(np.diff(matrix.indptr).max(initial=0)) ** 2):
            own = matrix[part]
            row, left, right = pairs_within(own.indptr)
            products = own.data[left] * own.data[right]
            products *= self.entries(own.indices[left], own.indices[right])
            forms[part] = np.bincount(row, products, own.shape[0])
        return forms

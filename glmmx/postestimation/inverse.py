"""Any entries of the inverse of Henderson's sparse matrix."""

import numpy as np

from glmmx._typing import Floats, Ints, Sparse
from glmmx.design import Equations
from glmmx.linalg import AnyFactor
from glmmx.linalg.indexing import chunks, pairs_within


class Inverse:
    """C⁻¹. Effects that meet in the data cost a look-up, and all other pairs a solve."""

    def __init__(self, equations: Equations, factor: AnyFactor) -> None:
        self._factor, self._size = factor, equations.n_unknowns
        selected = factor.selected_inverse()
        met = equations.as_matrix(equations.on_tables(selected)).tocoo()
        keys, values = [self._keys(met.row, met.col)], [met.data]
        for k, unknowns in enumerate(equations.split(np.arange(self._size))):
            keys.append(self._keys(unknowns[:, None], unknowns).ravel())
            values.append(equations.on_levels(selected, k).ravel())
        self._known, first = np.unique(np.concatenate(keys), return_index=True)
        self._values = np.concatenate(values)[first]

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

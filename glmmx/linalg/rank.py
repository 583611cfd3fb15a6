"""Find the columns that do not repeat earlier ones."""

import numpy as np

from glmmx._typing import Bools, Floats

_PANEL = 128  # columns at a time
_NO_PART = 1e-6  # an entry of a unit null vector that counts as zero; its error is about 1e-9
_NO_PIVOT = 1e-9  # share of a column's sum of squares below which its pivot is only rounding


def independent_columns(matrix: Floats, negligible: Floats) -> Bools:
    """Gram–Schmidt in the given order, so that of two collinear columns the later one goes."""
    basis = np.zeros_like(matrix)
    kept = np.zeros(matrix.shape[1], dtype=bool)
    for j, column in enumerate(matrix.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        length = np.linalg.norm(rest)
        if length > negligible[j]:
            kept[j], basis[:, j] = True, rest / length
    return kept


def repeating_columns(null: Floats) -> Bools:
    """Mark the columns of a matrix that repeat earlier ones, given its orthonormal null vectors."""
    repeats, basis = np.zeros(len(null), dtype=bool), np.empty((null.shape[1], 0))
    for stop in range(len(null), 0, -_PANEL):
        if basis.shape[1] == null.shape[1]:
            break
        own = np.arange(max(stop - _PANEL, 0), stop)[::-1]
        rest = null[own].T - basis @ (null[own] @ basis).T
        is_left = np.linalg.norm(rest, axis=0) > _NO_PART
        found = np.flatnonzero(is_left)[
            independent_columns(rest[:, is_left], np.full(_PANEL, _NO_PART))
        ]
        repeats[own[found]] = True
        rest = rest[:, found] - basis @ (basis.T @ rest[:, found])
        basis = np.hstack([basis, np.linalg.qr(rest)[0]]) if len(found) else basis
    return repeats


def independent_by_gram(gram: Floats) -> Bools:
    """Mark the columns that do not repeat earlier ones, from their cross-products alone.

    A blocked Cholesky factorisation that skips the pivots which vanish.
    """
    negligible, rest = _NO_PIVOT * gram.diagonal(), gram.copy()
    kept = np.zeros(len(gram), dtype=bool)
    for start in range(0, len(gram), _PANEL):
        panel = rest[start:, start : start + _PANEL]
        for j in range(panel.shape[1]):
            column = panel[j:, j] - panel[j:, :j] @ panel[j, :j]
            kept[start + j] = column[0] > negligible[start + j]
            panel[j:, j] = column / np.sqrt(column[0]) if kept[start + j] else 0.0
        rest[start + _PANEL :, start + _PANEL :] -= panel[_PANEL:] @ panel[_PANEL:].T
    return kept

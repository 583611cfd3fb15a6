"""Patsy's default contrasts for a factor with many levels, without their square matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from glmmx._typing import Matrix
from glmmx.linalg.indexing import chunks

_NAMED_AT_ONCE = 100  # levels


class _Indicators(patsy.ContrastMatrix):
    """A column for each level from ``first`` on. The matrix is a view of one vector."""

    def __init__(self, suffixes: list[str], first: int) -> None:
        count = len(suffixes)
        identity = sliding_window_view(np.eye(1, 2 * count - 1, count - 1)[0], count)[::-1]
        super().__init__(identity[:, first:], suffixes[first:])
        self.first = first


class WideTreatment:
    """Treatment contrasts against the first level, in patsy's protocol."""

    def code_with_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """Return a column for every level."""
        return _Indicators(_suffixes(levels), 0)

    def code_without_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """Return a column for every level but the first."""
        return _Indicators([f"[T.{each[1:]}" for each in _suffixes(levels)], 1)


def entries_of(coding: patsy.ContrastMatrix) -> Matrix:
    """Return the matrix of any contrasts, sparse if they are those of `WideTreatment`."""
    if isinstance(coding, _Indicators):
        return sparse.eye(*coding.matrix.shape, -coding.first)
    return coding.matrix


def _suffixes(levels: Sequence[Any]) -> list[str]:
    """Let patsy spell the levels, a few at a time."""
    parts = (levels[part] for part in chunks(len(levels), budget=_NAMED_AT_ONCE))
    return [
        s for each in parts for s in patsy.Treatment().code_with_intercept(each).column_suffixes
    ]

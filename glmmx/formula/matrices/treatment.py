"""Treatment contrasts for a factor with many levels, without their square matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from scipy import sparse

from glmmx._typing import Matrix
from glmmx.linalg.indexing import chunks

_NAMED_AT_ONCE = 100  # levels: patsy builds a square matrix for those that it names


class _Indicators(patsy.ContrastMatrix):
    """A column for each level but the omitted ones. Patsy reads only its matrix's shape."""

    def __init__(self, suffixes: list[str], omitted: list[int]) -> None:
        kept = np.delete(np.arange(len(suffixes)), omitted)
        self.entries = sparse.identity(len(suffixes), format="csc")[:, kept]
        super().__init__(np.broadcast_to(np.nan, self.entries.shape), [suffixes[k] for k in kept])


@dataclass(frozen=True)
class WideTreatment:
    """A stand-in for patsy's ``Treatment``, with a sparse matrix."""

    reference: Any = None  # a level, or failing that a position; by default the first

    @classmethod
    def replacing(cls, contrast: Any) -> Any:
        """Replace default or treatment contrasts by sparse ones, and leave any others alone."""
        if contrast is None or contrast is patsy.Treatment:
            return cls()
        return cls(contrast.reference) if type(contrast) is patsy.Treatment else contrast

    def code_with_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """Return a column for every level."""
        return _Indicators(_suffixes(levels), [])

    def code_without_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """Return a column for every level but the reference."""
        place = 0 if self.reference is None else self.reference
        if self.reference is not None and self.reference in levels:
            place = levels.index(self.reference)
        elif not isinstance(place, int) or not -len(levels) <= place < len(levels):
            raise patsy.PatsyError(f"specified level {place!r} not found")
        return _Indicators([f"[T.{each[1:]}" for each in _suffixes(levels)], [place])


def entries_of(coding: patsy.ContrastMatrix) -> Matrix:
    """Return the matrix of any contrasts, sparse if they are those of `WideTreatment`."""
    return coding.entries if isinstance(coding, _Indicators) else coding.matrix


def _suffixes(levels: Sequence[Any]) -> list[str]:
    """Let patsy spell the levels, a few at a time."""
    parts = (levels[part] for part in chunks(len(levels), budget=_NAMED_AT_ONCE))
    return [
        s for each in parts for s in patsy.Treatment().code_with_intercept(each).column_suffixes
    ]

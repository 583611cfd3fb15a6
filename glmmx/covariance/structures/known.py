"""A covariance of the residuals that the user gives."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation, Needs, Position

_SAME = 1e-10  # a difference between two correlation matrices that is only rounding


@dataclass(frozen=True, eq=False, repr=False)
class KnownCovariance(Correlation):
    """Residuals whose covariance is a given matrix times the scale.

    For a multivariate meta-analysis, pass the sampling covariance and use ``fit(scale=1)``.

    Parameters
    ----------
    V : array, sparse matrix or DataFrame
        Symmetric and positive definite. A DataFrame is matched by the labels of its index and
        columns with the index of the data. Any other has a row and a column for each row of the
        data, in their order; those of rows that are dropped are ignored.

    Examples
    --------
    >>> import glmmx
    >>> import numpy as np
    >>> import pandas as pd
    >>> data = pd.DataFrame({"effect": [0.2, 0.5, 0.3, 0.6]})
    >>> V = np.kron(np.eye(2), [[0.04, 0.02], [0.02, 0.09]])  # two outcomes of two studies
    >>> structure = glmmx.KnownCovariance(V)
    >>> fit = glmmx.glmm("effect ~ 1", data, correlation=structure).fit(scale=1)
    >>> fit.params.round(3)
    Intercept    0.317
    dtype: float64
    """

    V: Any
    needs: ClassVar[Needs] = "matrix"
    groups = by = independence = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "V", copy.deepcopy(self.V))  # the user may change theirs

    @property
    def start(self) -> Floats:
        return np.empty(0)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        """These are the correlations. The variances are in the rows' weights."""
        assert self.places.matrix is not None
        return np.ravel(self.places.matrix[first, second])

    def _contains(self, other: Correlation) -> Position | None:
        ours, theirs = self.places.matrix, other.places.matrix
        return "inside" if theirs is not None and abs(ours - theirs).max() < _SAME else None

    def __repr__(self) -> str:
        return f"KnownCovariance({' × '.join(map(str, np.shape(self.V)))} matrix)"

    __str__ = __repr__

"""Every variance and covariance between visits."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from glmmx._guards import refuse_giant
from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation, Needs, Position
from glmmx.covariance.effects.block_diagonal import BlockDiagonal
from glmmx.covariance.places import refines

_MOST_TIMES = 40  # 820 parameters, which take minutes
# The equations need the inverse, yet beside random terms the maximum may be a singular matrix. So
# each variance gains this share of itself, and this much of the scale.
_OWN_SHARE, _FLOOR = 1e-6, 1e-9
# A likelihood counts as unbounded if it gains this much as those additions shrink by a factor e.
# A truly unbounded one gains at least a half.
_RISING = 0.1
_FEW_TIMES = 12  # with more times, refuse data in which a typical pair of them is rarely observed
_WEAKEST_START = 0.05  # least eigenvalue of the starting correlation matrix, to keep it definite


@dataclass(frozen=True)
class Unstructured(Correlation):
    """A free variance for each time, and a free covariance for each pair of times.

    This is the usual model for repeated measures in a clinical trial (MMRM; SAS's ``type=UN``).

    Parameters
    ----------
    time : str
        The column of visits or traits. Its levels need no order, and a series may lack some.
    groups : str
        The column, or ``"a:b"``, that tells the series apart.
    by : str, optional
        A column whose levels each have their own matrix.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("orthodont")
    >>> visits = glmmx.Unstructured("age", groups="Subject")
    >>> glmmx.glmm("distance ~ Sex * age", data, correlation=visits).fit().cov_resid.shape
    (4, 4)
    """

    time: str
    groups: str | None = None
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "labels"
    is_linear: ClassVar[bool] = True
    has_variances: ClassVar[bool] = True

    @cached_property
    def free(self) -> BlockDiagonal:
        """The unstructured matrix of a random term, which does the algebra."""
        what = f"Unstructured has a variance for each of the {self.size:,} values of {self.time!r}"
        advice = "Give the planned visit, and not the exact time; or use Toeplitz, AR1 or CAR1."
        if self.size > _MOST_TIMES:
            refuse_giant(f"{what}; the limit is {_MOST_TIMES}. {advice}")
        places = self.places
        seen = sparse.csr_array((np.ones(len(places.codes)), (places.series, places.codes)))
        if (
            self.size > _FEW_TIMES
            and (usual := np.median((seen.T @ seen).toarray())) < self.size / 2
        ):
            refuse_giant(f"{what}, but a typical pair occurs in only {usual:.0f} series. {advice}")
        return BlockDiagonal((self.size,))

    @property
    def start(self) -> Floats:
        return self.free.start

    @property
    def largest_step(self) -> Floats:
        return self.free.largest_step

    def cones(self) -> list[Ints]:
        return self.free.cones()

    def units(self, params: Floats, floor: float) -> Floats:
        return self.free.units(params, floor)

    def _lifted(self, params: Floats) -> Floats:
        return params + self.free.is_variance * (_OWN_SHARE * params + _FLOOR)

    def exactly(self, matrix: Floats) -> Floats:
        """Return the parameters of a matrix, net of what is added to keep it invertible."""
        params = self.free.params(matrix)
        return np.where(self.free.is_variance, (params - _FLOOR) / (1 + _OWN_SHARE), params)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self.free.entries(self._lifted(params), first, second)

    def slopes(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self.free.slopes(params, first, second) * (1 + _OWN_SHARE * self.free.is_variance)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return self.free.pairs

    def rises_for_ever(self, params: Floats, gradient: Floats) -> bool:
        return bool(gradient @ (params - self._lifted(params)) > _RISING)

    def guess(self, seen: Floats) -> Floats:
        sizes = np.sqrt(np.fmax(np.nan_to_num(seen.diagonal(), nan=1.0), _OWN_SHARE))
        values, vectors = np.linalg.eigh(np.nan_to_num(seen / np.outer(sizes, sizes)))
        correlations = vectors * np.maximum(values, _WEAKEST_START) @ vectors.T
        return self.free.params(correlations * np.outer(sizes, sizes))

    def limits(self, params: Floats) -> dict[str, str]:
        sizes = np.sqrt(self.matrix(params).diagonal())
        values = np.linalg.eigvalsh(self.free.matrix(params) / np.outer(sizes, sizes))
        if (rank := int((values > _OWN_SHARE / 10).sum())) == self.size:
            return {}
        return {
            "": f"the residuals at the {self.size} times or traits have a covariance of rank {rank}"
        }

    def _contains(self, other: Correlation) -> Position | None:
        is_finer = other.needs == "nothing" or refines(self.places.codes, other.places.codes)
        return "inside" if is_finer else None

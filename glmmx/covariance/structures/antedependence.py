"""A correlation for each pair of neighbouring visits."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar

import numpy as np

from glmmx._guards import refuse_giant
from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation, Needs, Position, extreme_limits
from glmmx.covariance.places import refines
from glmmx.covariance.residual.chain import Chains
from glmmx.covariance.structure import Reading

_MOST_TIMES = 200  # more would take minutes
_FIRST_Z = 0.3  # Fisher's z of a moderate correlation, to start from


@dataclass(frozen=True)
class Antedependence(Correlation):
    """A free correlation between each visit and the next; all others are products of those.

    With ``scale_formula="~ visit"`` it is SAS's ``type=ANTE(1)``.

    Parameters
    ----------
    time : str
        Numbers, dates or an ordered categorical. Only the order of its levels matters.
    groups : str
        The column, or ``"a:b"``, that tells the series apart.
    by : str, optional
        A column whose levels each have their own correlations and variance.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("orthodont")
    >>> structure = glmmx.Antedependence("age", groups="Subject")
    >>> fit = glmmx.glmm("distance ~ Sex * age", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual       5.18
    rho: 8, 10     0.59
    rho: 10, 12    0.56
    rho: 12, 14    0.71
    Name: estimate, dtype: float64
    """

    time: str
    groups: str | None = None
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "order"
    is_markov: ClassVar[bool] = True

    @property
    def start(self) -> Floats:
        """Fisher's z of each correlation."""
        if self.size > _MOST_TIMES:
            refuse_giant(
                f"Antedependence has a correlation for each of the {self.size:,} values of "
                f"{self.time!r}; the limit is {_MOST_TIMES}. Give the planned visit, or use CAR1."
            )
        return np.full(self.size - 1, _FIRST_Z)

    def arrange(self) -> Chains:
        return Chains(self, self.places)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        onwards = np.where(np.tri(self.size, dtype=bool), 1.0, np.append(1.0, np.tanh(params)))
        return np.cumprod(onwards, axis=1)[np.minimum(first, second), np.maximum(first, second)]

    def readings(self, params: Floats) -> list[Reading]:
        return [
            Reading("correlation", value, f"rho: {earlier}, {later}", -1.0, 1.0)
            for (earlier, later), value in zip(
                pairwise(self.places.names), np.tanh(params), strict=True
            )
        ]

    def limits(self, params: Floats) -> dict[str, str]:
        return extreme_limits(self.readings(params))

    def _contains(self, other: Correlation) -> Position | None:
        ours, theirs = self.places, other.places
        alike = ours.has_order_of(theirs) and refines(ours.codes, theirs.codes)
        return "inside" if other.is_markov and alike else None

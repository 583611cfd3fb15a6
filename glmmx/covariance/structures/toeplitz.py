"""A correlation for each lag."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from glmmx._guards import refuse_giant
from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation, Needs, Position, extreme
from glmmx.covariance.partials import autocorrelations
from glmmx.covariance.structure import Reading, lag_readings

_MOST_LAGS = 200  # more would take minutes
_FIRST_Z = 0.3  # Fisher's z of a moderate correlation at lag one, to start from


@dataclass(frozen=True)
class Toeplitz(Correlation):
    """A free correlation for each lag between visits (SAS's ``type=TOEP``).

    Parameters
    ----------
    time : str
        Numbers, dates or an ordered categorical. Its levels, in order, are one lag apart.
    groups : str
        The column, or ``"a:b"``, that tells the series apart.
    by : str, optional
        A column whose levels each have their own correlations and variance.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("orthodont")
    >>> structure = glmmx.Toeplitz("age", groups="Subject")
    >>> fit = glmmx.glmm("distance ~ Sex * age", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual      5.28
    rho: lag 1    0.64
    rho: lag 2    0.70
    rho: lag 3    0.48
    Name: estimate, dtype: float64
    """

    time: str
    groups: str | None = None
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "order"
    is_stationary: ClassVar[bool] = True
    contains_exchangeable: ClassVar[bool] = True

    @property
    def start(self) -> Floats:
        """Fisher's z of each partial autocorrelation: any values give a definite matrix."""
        if (n_lags := round(np.ptp(self.places.coordinates))) > _MOST_LAGS:
            refuse_giant(
                f"Toeplitz has a correlation for each of the {n_lags:,} lags of {self.time!r}; the "
                f"limit is {_MOST_LAGS}. Give the planned visit as the time, or use ARMA or CAR1."
            )
        return _FIRST_Z * np.eye(n_lags)[0]

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return autocorrelations(np.tanh(params))[self.places.lags(first, second).astype(np.intp)]

    def readings(self, params: Floats) -> list[Reading]:
        return lag_readings(autocorrelations(np.tanh(params))[1:])

    def limits(self, params: Floats) -> dict[str, str]:
        message = "the correlations by lag make a singular matrix"
        return {"": message} if extreme(np.tanh(params)) else {}

    def _contains(self, other: Correlation) -> Position | None:
        by_lag = other.is_stationary and self.places.has_lags_of(other.places)
        return "inside" if by_lag or other.needs == "nothing" else None

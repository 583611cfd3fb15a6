"""First-order autoregression, in whole steps or in continuous time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation, Needs, Position
from glmmx.covariance.residual.chain import Chains
from glmmx.covariance.structure import Reading

_NEGLIGIBLE = 1e-7  # a correlation this near to the end of its range is reported as on it
_FIRST_GUESS = 0.3  # of the correlation between neighbours


class _Autoregressive(Correlation):
    """Correlation ρ^lag.

    The parameter is Fisher's z if ρ may be negative. Otherwise it is the log of the range, the lag
    over which the correlation falls by a factor e, which suits short and long gaps alike.
    """

    is_stationary = True
    is_markov = True

    @cached_property
    def _unit(self) -> float:
        """A typical gap. Lags count in it, so that the unit of time does not matter to the fit."""
        gaps, whole = self.places.gaps, self.needs == "steps"
        return float(np.gcd.reduce(np.rint(gaps).astype(int)) if whole else np.median(gaps))

    @cached_property
    def is_signed(self) -> bool:
        """Whether ρ may be negative, which only odd lags can tell."""
        return self.needs == "steps" and self._unit % 2 == 1

    @property
    def independence(self) -> Position:  # type: ignore[override]
        return "inside" if self.is_signed else "boundary"

    @cached_property
    def start(self) -> Floats:  # type: ignore[override]
        decay = -np.log(_FIRST_GUESS) * self._unit / np.median(self.places.gaps)
        return np.array([np.arctanh(np.exp(-decay)) if self.is_signed else -np.log(decay)])

    def arrange(self) -> Chains:
        return Chains(self, self.places)

    def _at(self, param: float, lags: Floats) -> tuple[Floats, Floats]:
        """Return the correlation at some lags in the user's unit, and its derivative."""
        if self.is_signed:
            lags, value = np.rint(lags / self._unit), np.tanh(param)
            return value**lags, lags * value ** np.maximum(lags - 1, 0) / np.cosh(param) ** 2
        decay = lags / self._unit * np.exp(-param)
        return np.exp(-decay), decay * np.exp(-decay)

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self._at(params[0], self.places.lags(first, second))[0]

    def slopes(self, params: Floats, first: Ints, second: Ints) -> Floats:
        return self._at(params[0], self.places.lags(first, second))[1][:, None]

    @cached_property
    def _extreme_gaps(self) -> Floats:
        return np.array([self.places.gaps.min(), self.places.gaps.max()])

    def _end(self, param: float) -> int | None:
        """Return the end of its range at which ρ lies, or None if it is inside."""
        nearest, farthest = self._at(param, self._extreme_gaps)[0]
        if abs(farthest) > 1 - _NEGLIGIBLE:
            return int(np.sign(param)) if self.is_signed else 1
        return None if self.is_signed or nearest > _NEGLIGIBLE else 0

    def readings(self, params: Floats) -> list[Reading]:
        value = 0.0 if self._end(params[0]) == 0 else self._at(params[0], np.array(self._unit))[0]
        return [Reading("correlation", float(value), "rho", -self.is_signed, 1.0, self._unit)]

    def limits(self, params: Floats) -> dict[str, str]:
        if (end := self._end(params[0])) is None:
            return {}
        if end:
            return {"rho": f"rho is {end}, so the residuals of a series are perfectly correlated"}
        return {
            "rho": "rho is zero, and these lags cannot have a negative correlation; for that, use "
            "AR1 with times that count in steps of one"
        }

    def rivals(self, params: Floats) -> list[Floats]:
        return [-params] if self.is_signed else []  # only odd lags tell the sign, and may be few

    def to_saved(self, params: Floats) -> Floats:
        return np.tanh(params) if self.is_signed else 1 / (1 + np.exp(-params))

    def from_saved(self, values: Floats) -> Floats:
        return np.arctanh(values) if self.is_signed else np.log(values / (1 - values))

    def _contains(self, other: Correlation) -> Position | None:
        fits = other.is_stationary and other.is_markov and self.places.has_lags_of(other.places)
        return "inside" if fits and (self.is_signed or other.independence == "boundary") else None


@dataclass(frozen=True)
class AR1(_Autoregressive):
    """First-order autoregressive residuals: rows of a series k steps apart correlate by ρᵏ.

    Parameters
    ----------
    time : str, optional
        A column of whole numbers, or an ordered categorical. The lag is their difference, so gaps
        and unsorted rows are fine. By default, the order of the rows within their series.
    groups : str, optional
        The column, or ``"a:b"``, that tells the series apart. By default all rows are one series.
    by : str, optional
        A column whose levels each have their own ρ and variance.

    See Also
    --------
    CAR1 : For times that are not whole numbers.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("ovary")
    >>> structure = glmmx.AR1(groups="Mare")
    >>> fit = glmmx.glmm("follicles ~ Time", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual    25.77
    rho          0.79
    Name: estimate, dtype: float64
    """

    time: str | None = None
    groups: str | None = None
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "steps"


@dataclass(frozen=True)
class CAR1(_Autoregressive):
    """Autoregressive residuals in continuous time: rows a time t apart correlate by ρᵗ.

    Parameters
    ----------
    time : str
        A column of numbers, or of dates, which count in days. ρ lies between 0 and 1.
    groups, by : str, optional
        As in `AR1`.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("orthodont")
    >>> structure = glmmx.CAR1("age", groups="Subject")
    >>> fit = glmmx.glmm("distance ~ Sex * age", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual    5.21
    rho         0.79
    Name: estimate, dtype: float64
    """

    time: str
    groups: str | None = None
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "distances"

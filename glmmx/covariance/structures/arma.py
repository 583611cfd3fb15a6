"""Autoregressive moving-average processes."""

from dataclasses import dataclass, field
from itertools import product
from numbers import Integral
from typing import ClassVar

import numpy as np
from scipy import signal

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.covariance.correlation import Correlation, Needs, Position, extreme
from glmmx.covariance.partials import autocorrelations, coefficients
from glmmx.covariance.structure import Reading
from glmmx.exceptions import ModelError

_HIGHEST_ORDER = 50  # a higher one is taken for a mistake
_FIRST_Z = 0.3, -0.2  # moderate φ₁ and θ₁, of the signs that do not cancel each other
_RIVAL_Z = (1.2, -1.2)  # Fisher's z of a strong φ₁ of either sign, for other starts
_RIVAL_SHARES = (0.6, 1.4)  # of that z for −θ₁: on either side of exact cancellation


@dataclass(frozen=True)
class ARMA(Correlation):
    """Residuals that follow a stationary and invertible ARMA(p, q) process, as in nlme's corARMA.

    That is eₜ = φ₁eₜ₋₁ + … + aₜ + θ₁aₜ₋₁ + …, for independent aₜ. The scale is the variance of eₜ.

    Parameters
    ----------
    time, groups : str, optional
        As in `AR1`.
    p, q : int
        The orders of the autoregression and of the moving average.
    by : str, optional
        A column whose levels each have their own coefficients and variance.

    Examples
    --------
    >>> import glmmx
    >>> data = glmmx.datasets.load("ovary")
    >>> structure = glmmx.ARMA(groups="Mare", p=1, q=1)
    >>> fit = glmmx.glmm("follicles ~ Time", data, correlation=structure).fit()
    >>> fit.varcomp["estimate"].round(2)
    Residual        26.00
    phi: lag 1       0.86
    theta: lag 1    -0.19
    Name: estimate, dtype: float64
    """

    time: str | None = None
    groups: str | None = None
    p: int = 0
    q: int = 0
    by: str | None = field(default=None, kw_only=True)
    needs: ClassVar[Needs] = "steps"
    is_stationary: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        orders = self.p, self.q
        are_whole = all(
            isinstance(each, Integral) and 0 <= each <= _HIGHEST_ORDER for each in orders
        )
        if not are_whole or not any(orders):
            raise ModelError(
                f"ARMA needs whole orders p and q from 0 to {_HIGHEST_ORDER}, not both zero; got "
                f"p={self.p!r} and q={self.q!r}."
            )

    @property
    def is_markov(self) -> bool:  # type: ignore[override]
        return (self.p, self.q) == (1, 0)

    @property
    def start(self) -> Floats:
        """Fisher's z of the partial autocorrelations of φ, and then of −θ."""
        return self._first(*_FIRST_Z)

    def _first(self, autoregressive: float, moving: float) -> Floats:
        return np.concatenate(
            [autoregressive * np.eye(1, self.p)[0], moving * np.eye(1, self.q)[0]]
        )

    def rivals(self, params: Floats) -> list[Floats]:
        return [-params]

    def far_rivals(self, params: Floats) -> list[Floats]:
        """A root of φ can nearly cancel one of θ at either end, which gives a maximum at each."""
        pairs = product(_RIVAL_Z, _RIVAL_SHARES) if self.p and self.q else ()
        return [self._first(side, side * share) for side, share in pairs]

    def entries(self, params: Floats, first: Ints, second: Ints) -> Floats:
        lags = np.rint(self.places.lags(first, second)).astype(np.intp)
        partials, moving = np.tanh(params[: self.p]), coefficients(np.tanh(params[self.p :]))
        count = max(int(lags.max(initial=0)) + self.q + 1, self.p + 1)
        check_memory(
            8.0 * count, f"ARMA's lags of up to {count:,}", "Count the time in longer steps."
        )
        pure = np.pad(autocorrelations(partials), (0, count - self.p - 1))
        if self.p and count > self.p + 1:  # later correlations follow the autoregression itself
            recursion, known = np.append(1.0, -coefficients(partials)), pure[self.p : 0 : -1]
            state = [-recursion[k + 1 :] @ known[: self.p - k] for k in range(self.p)]
            pure[self.p + 1 :] = signal.lfilter([1.0], recursion, pure[self.p + 1 :], zi=state)[0]
        weights = np.append(1.0, -moving)
        both_ways = np.concatenate([pure[self.q : 0 : -1], pure])
        covariances = np.convolve(both_ways, np.convolve(weights, weights[::-1]), "valid")
        return covariances[lags] / covariances[0]

    def readings(self, params: Floats) -> list[Reading]:
        parts = {
            "phi": coefficients(np.tanh(params[: self.p])),
            "theta": -coefficients(np.tanh(params[self.p :])),
        }
        return [
            Reading("coefficient", value, f"{name}: lag {lag}", -reach, reach)
            for name, own in parts.items()
            for reach in [1.0 if len(own) == 1 else np.inf]
            for lag, value in enumerate(own, 1)
        ]

    def limits(self, params: Floats) -> dict[str, str]:
        names = [each.name for each in self.readings(params)]
        parts = (("autoregression", slice(self.p)), ("moving average", slice(self.p, None)))
        return {
            name: f"the {what} has a unit root"
            for what, own in parts
            if extreme(np.tanh(params[own]))
            for name in names[own]
        }

    def _contains(self, other: Correlation) -> Position | None:
        if not (other.is_stationary and self.places.has_lags_of(other.places)):
            return None
        if other.is_markov:
            return "inside" if self.p else None
        same_steps = np.allclose(self.places.gaps.sum(), other.places.gaps.sum())
        is_smaller = isinstance(other, ARMA) and other.p <= self.p and other.q <= self.q
        return "inside" if same_steps and is_smaller else None

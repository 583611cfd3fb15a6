"""Correlations that depend on how far apart two effects are in their order."""

import numpy as np
from statsmodels.tsa.stattools import levinson_durbin

from glmmx._typing import Floats
from glmmx.covariance.effects.patterned import Patterned
from glmmx.covariance.partials import autocorrelations
from glmmx.covariance.structure import Reading, lag_readings

_SHRINKAGE = 0.95  # of a start's correlations, which keeps the recursion off a singular matrix


class Autoregressive(Patterned):
    """``hetar1``: correlation ρ to the lag, and a variance for each effect."""

    is_ordered = True
    n_angles = 1

    def pattern(self, sines: Floats) -> Floats:
        return np.cumprod(np.append(1.0, np.full(self.size - 1, sines[0])))[self.lags]

    def sines(self, correlations: Floats) -> Floats:
        return np.mean(correlations.diagonal(1), keepdims=True)

    def correlations(self, pattern: Floats) -> list[Reading]:
        return [Reading("correlation", pattern[0, 1], "rho", -1.0, 1.0)]


class HomogeneousAutoregressive(Autoregressive):
    """``ar1``: correlation ρ to the lag, and one variance."""

    is_homogeneous = True


class Banded(Patterned):
    """``toep``. The sines are the partial autocorrelations."""

    is_ordered = True

    @property
    def n_angles(self) -> int:
        return self.size - 1

    def pattern(self, sines: Floats) -> Floats:
        return autocorrelations(sines)[self.lags]

    def sines(self, correlations: Floats) -> Floats:
        # Sums along the diagonals, unlike their means, are always those of a stationary process.
        sums = [np.trace(correlations, lag) / self.size for lag in range(1, self.size)]
        by_lag = np.append(1.0, _SHRINKAGE * np.array(sums))
        return np.asarray(levinson_durbin(by_lag, self.n_angles, isacov=True)[2][1:])

    def draw(self, rng: np.random.Generator) -> Floats:
        """Damp the later angles: many large ones make a matrix that is all but singular."""
        params = super().draw(rng)
        params[-self.n_angles :] /= np.sqrt(np.arange(1, self.size))
        return params

    def correlations(self, pattern: Floats) -> list[Reading]:
        return lag_readings(pattern[0, 1:])


class HomogeneousBanded(Banded):
    """``homtoep``: a correlation for each lag, and one variance."""

    is_homogeneous = True

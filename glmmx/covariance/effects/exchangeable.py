"""One correlation between any two effects."""

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.effects.patterned import Patterned
from glmmx.covariance.structure import Reading


class Exchangeable(Patterned):
    """``cs``. The sine spans the correlations from −1/(size − 1) to 1."""

    n_angles = 1

    @property
    def _lowest(self) -> float:
        return -1 / (self.size - 1)

    def pattern(self, sines: Floats) -> Floats:
        return np.where(self.lags == 0, 1.0, 1 - (1 - self._lowest) * (1 - sines[0]) / 2)

    def sines(self, correlations: Floats) -> Floats:
        return np.array([1 - 2 * (1 - correlations[self.lags > 0].mean()) / (1 - self._lowest)])

    def correlations(self, pattern: Floats) -> list[Reading]:
        return [Reading("correlation", pattern[0, 1], "rho", self._lowest, 1.0)]


class HomogeneousExchangeable(Exchangeable):
    """``homcs``: one correlation and one variance."""

    is_homogeneous = True

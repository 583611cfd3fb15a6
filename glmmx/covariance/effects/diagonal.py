"""Independent effects with one variance."""

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.effects.patterned import Patterned
from glmmx.covariance.structure import Reading


class HomogeneousDiagonal(Patterned):
    """``homdiag``: a multiple of the identity matrix."""

    is_linear = True
    is_homogeneous = True
    n_angles = 0
    n_factors = 0

    def pattern(self, sines: Floats) -> Floats:
        return np.eye(self.size)

    def sines(self, correlations: Floats) -> Floats:
        return np.empty(0)

    def correlations(self, pattern: Floats) -> list[Reading]:
        return []

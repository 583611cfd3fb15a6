"""Find parameters at which a smooth function takes given values, by Gauss–Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats
from glmmx.optimise.region import Region

Function = Callable[[Floats], Floats]

EXACT = 1e-11  # a relative miss that is rounding
_DIFFERENCE = 1e-6  # of a parameter's size: balances rounding against curvature
_NO_RANK = 1e-9  # a singular value of the Jacobian that is only the error of its differences
_TOWARDS_BOUND = 0.9  # of the way in one step: on its bound a parameter may have no derivative
_MOST_HALVINGS = 20  # a step that is still no better at a millionth of its length ends the search


@dataclass(frozen=True)
class Miss:
    """How far a function is from its targets. A target of NaN is ignored."""

    function: Function
    targets: Floats
    sizes: Floats

    def __call__(self, x: Floats) -> Floats:
        """Return the differences in units of ``sizes``, on a log scale where they are large."""
        gaps = np.arcsinh(self.function(x) / self.sizes) - np.arcsinh(self.targets / self.sizes)
        return np.where(np.isnan(self.targets), 0.0, gaps)

    def jacobian(self, x: Floats, region: Region) -> Floats:
        """Return the derivatives; those of held parameters are zero."""
        weights = ~np.isnan(self.targets) / np.hypot(self.function(x), self.sizes)
        return weights[:, None] * _jacobian(self.function, x, region)


def _jacobian(function: Function, x: Floats, region: Region) -> Floats:
    sizes = np.where(region.lower == 0, np.abs(x), np.maximum(np.abs(x), region.units))
    steps = np.diag(_DIFFERENCE * np.where(sizes > 0, sizes, region.units))
    slopes = np.zeros((len(function(x)), len(x)))
    for j in np.flatnonzero(~region.held):
        ahead, behind = x + steps[j], np.maximum(x - steps[j], region.lower)
        slopes[:, j] = (function(ahead) - function(behind)) / (ahead[j] - behind[j])
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def invert(miss: Miss, x: Floats, region: Region, n_steps: int) -> Floats:
    """Bring ``miss`` nearest to zero by the least move. Respects bounds, but not cones."""
    left = miss(x)
    for _ in range(n_steps):
        if np.abs(left).max(initial=0.0) < EXACT:
            break
        slopes = miss.jacobian(x, region)
        sizes = np.linalg.norm(slopes, axis=0)
        sizes[sizes == 0] = np.inf
        step = np.linalg.lstsq(slopes / sizes, -left, rcond=_NO_RANK)[0] / sizes
        room = np.where(step < 0, _TOWARDS_BOUND * (x - region.lower), np.inf)
        step[room == 0] = 0.0
        room = np.minimum(room, region.largest_step)[step != 0]
        step *= (room / np.abs(step[step != 0])).min(initial=1.0)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            after = miss(x + length * step)
            if after @ after < (1 - _DIFFERENCE) * (left @ left):
                break
        else:
            break
        x, left = x + length * step, after
    return x

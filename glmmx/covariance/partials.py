"""From partial autocorrelations, which are free between −1 and 1, to a stationary process.

Both functions are Durbin and Levinson's recursion, and take complex numbers.
"""

import numpy as np

from glmmx._typing import Floats


def coefficients(partials: Floats) -> Floats:
    """Return the coefficients of the autoregression."""
    found = partials[:0]
    for partial in partials:
        found = np.append(found - partial * found[::-1], partial)
    return found


def autocorrelations(partials: Floats) -> Floats:
    """Return the autocorrelations at the lags 0, 1, ..., ``len(partials)``."""
    values, found, unexplained = np.ones(1, dtype=partials.dtype), partials[:0], 1.0
    for partial in partials:
        values = np.append(values, found @ values[:0:-1] + partial * unexplained)
        found = np.append(found - partial * found[::-1], partial)
        unexplained = unexplained * (1 - partial**2)
    return values

"""A correlation as the sine of an angle, for structures whose maximum is often at ±1.

Fisher's z would creep towards infinity there, and the matrix towards singularity. The sine has an
ordinary maximum at a right angle, where it stops just short of one.
"""

import numpy as np

from glmmx._typing import Floats

STEP = 0.5  # the longest step of an angle: the sine is periodic, so a longer one may land anywhere
_STRONGEST = 1 - 2e-5  # the largest correlation, which keeps the matrix invertible


def correlations(angles: Floats) -> Floats:
    """Return the correlation of each angle."""
    return _STRONGEST * np.sin(angles)


def slopes(angles: Floats) -> Floats:
    """Return the derivative of each correlation in its angle."""
    return _STRONGEST * np.cos(angles)

"""A correlation as the sine of an angle, for structures whose maximum is often at ±1.

Fisher's z would creep towards infinity there, and the matrix towards singularity. The sine has an
ordinary maximum at a right angle, where it stops just short of one.
"""

import numpy as np

from glmmx._typing import Floats

STEP = 0.5  # the longest: the sine repeats itself, so a long step lands anywhere
_STRONGEST = 1 - 2e-5


def correlations(angles: Floats) -> Floats:
    """Return the correlation of each angle."""
    return _STRONGEST * np.sin(angles)


def slopes(angles: Floats) -> Floats:
    """Return their derivatives."""
    return _STRONGEST * np.cos(angles)

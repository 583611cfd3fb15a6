"""Guess the limit of a fixed-point iteration from its last few steps."""

from collections.abc import Sequence

import numpy as np

from glmmx._typing import Floats

_TINY = 1e-300  # avoids 0/0 when two steps are equal
_NO_RANK = 1e-12  # successive steps become collinear; smaller singular values are rounding


def extrapolate(images: Sequence[Floats], steps: Sequence[Floats], metric: Floats) -> Floats:
    """Return the mixture of the images whose mixture of steps is shortest.

    For a linear map and enough steps this is the fixed point: it is Aitken's multivariate
    acceleration (Foulley 2002, eq. 60), and, used at every step, Anderson's.
    """
    changes = np.array([(step - steps[-1]) * metric for step in list(steps)[:-1]])
    gram = changes @ changes.T
    sizes = np.sqrt(gram.diagonal()) + _TINY
    pull = changes @ (steps[-1] * metric) / sizes
    mixture = np.linalg.lstsq(gram / np.outer(sizes, sizes), -pull, rcond=_NO_RANK)[0] / sizes
    limit = images[-1].copy()
    for share, image in zip(mixture, images, strict=False):
        limit += share * (image - images[-1])
    return limit

"""A Newton step in Cholesky factors, which can turn a nearly singular matrix a long way.

A straight line between two such matrices passes through much fuller ones, so on the variance
scale they can only be turned a little at a time.
"""

from collections.abc import Callable

import numpy as np

from glmmx._typing import Floats
from glmmx.optimise.frame import Frame
from glmmx.optimise.matrices import pack, unpack
from glmmx.optimise.region import Region

_LEAST_CURVATURE = 1e-9  # keeps the step finite in a flat direction


def turning_path(
    region: Region, x: Floats, gradient: Floats, curvature: Floats, frame: Frame
) -> tuple[Callable[[float], Floats], float]:
    """Return the curve that the step follows as its length goes from 0 to 1, and its slope."""
    damped = region.damp(curvature, gradient)
    slopes, matrix = gradient @ frame.basis, frame.basis.T @ damped @ frame.basis
    stretch, second = np.ones(len(slopes)), np.zeros_like(matrix)
    for each in frame.constraints:
        # Y = TT' with T upper triangular, so the last and largest eigenvalue is the first pivot.
        pivots, others = each.entries.rows, each.entries.columns
        stretch[each.coordinates] = np.sqrt(each.slack[pivots]) * np.where(pivots == others, 2, 1)
        twice = each.twice_the_slope(slopes)
        same_column = pivots[:, None] == pivots
        second[np.ix_(each.coordinates, each.coordinates)] = twice[others][:, others] * same_column
    values, vectors = np.linalg.eigh(matrix * np.outer(stretch, stretch) - second)
    step = vectors @ (slopes * stretch @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE))

    def path(length: float) -> Floats:
        moved = x + frame.basis @ (length * step)
        for each in frame.constraints:
            change = np.triu(unpack(length * step[each.coordinates]))
            root = each.axes @ (np.diag(np.sqrt(each.slack)) + change)
            moved[each.parameters] = each.floor + pack(root @ root.T)
        return moved

    return path, float(slopes * stretch @ step)

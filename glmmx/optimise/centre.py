"""Move some covariance matrices, along given directions, as far from singular as they can be."""

from collections.abc import Sequence

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.optimise.matrices import unpack

_LEAST_SHIFT = 1e-9  # of the eigenvalues, which are of order one: what rounding allows
_MOST_STEPS = 400  # a few Newton steps for each halving of the shift
# a Newton decrement below which the point is near enough to the centre to lower the shift
_CENTRED = 0.1
# share of the smallest shifted eigenvalue given up; below one, so that it stays positive
_SHIFT_CUT = 0.8


def most_interior(x: Floats, cones: Sequence[Ints], directions: Floats) -> Floats:
    """Return a point x + directions·d at which the matrices have their highest ranks.

    It is their analytic centre, the maximum of Σ log det(X + sI), followed while the shift s
    falls to zero. If no point makes them positive semi-definite, the result is not either.
    """
    slopes = [unpack(directions[cone].T) for cone in cones]

    def lowest(point: Floats) -> float:
        return min(float(np.linalg.eigvalsh(unpack(point[cone]))[0]) for cone in cones)

    move, shift = np.zeros(directions.shape[1]), 1 + max(-lowest(x), 0.0)
    for _ in range(_MOST_STEPS):
        point = x + directions @ move
        gradient, curvature = -move, np.eye(len(move))  # a ridge, as the set may be unbounded
        for cone, slope in zip(cones, slopes, strict=True):
            values, vectors = np.linalg.eigh(unpack(point[cone]))
            whitener = vectors / np.sqrt(values + shift)
            whitened = whitener.T @ slope @ whitener
            gradient = gradient + np.einsum("kaa->k", whitened)
            curvature += np.einsum("kab,jab->kj", whitened, whitened)
        step = np.linalg.lstsq(curvature, gradient, rcond=None)[0]
        length = np.sqrt(np.abs(step @ gradient))
        move = move + step / (1 + length)  # Nesterov's damping keeps the matrices definite
        if length < _CENTRED:
            room = lowest(x + directions @ move) + shift
            if min(room, shift) < _LEAST_SHIFT:
                break
            shift -= _SHIFT_CUT * min(room, shift)
    return x + directions @ move

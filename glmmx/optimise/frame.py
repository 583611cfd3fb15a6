"""Coordinates that suit one point of the region."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints
from glmmx.optimise.matrices import Triangle, pack, positive_definite, triangle, unpack, vanishes
from glmmx.optimise.region import Region


@dataclass(frozen=True)
class Constraint:
    """A bound or a matrix, in the coordinates of a frame, where the matrix is diagonal."""

    parameters: Ints
    coordinates: Ints
    floor: Floats
    axes: Floats  # F: the parameters are floor + F Y F'
    slack: Floats  # the diagonal of Y
    active: Bools  # which of those are zero

    @property
    def entries(self) -> Triangle:
        """Where each coordinate lies in Y."""
        return triangle(len(self.coordinates))

    def twice_the_slope(self, slopes: Floats) -> Floats:
        """Return twice the derivative in Y, as a matrix, from the slopes in all coordinates."""
        return unpack(slopes[self.coordinates] * np.where(self.entries.on_diagonal, 2, 1))


class Frame:
    """Coordinates of the free parameters in which one unit is about one standard error.

    Attributes
    ----------
    basis : (parameters, coordinates) array
        A step y moves the parameters by ``basis @ y``.
    """

    def __init__(self, region: Region, x: Floats, curvature: Floats) -> None:
        self.free = np.flatnonzero(~region.held)
        coordinate = np.cumsum(~region.held) - 1
        basis = np.diag(curvature.diagonal() ** -0.5)
        if len(leading := self.free[self.free < region.n_leading]):
            root = np.linalg.cholesky(positive_definite(curvature[np.ix_(leading, leading)]))
            basis[np.ix_(leading, leading)] = lapack.dtrtri(root, lower=1)[0].T
        bounded = np.flatnonzero(np.isfinite(region.lower) & ~region.held)
        self.constraints = []
        for parameters in [*bounded[:, None], *region.free_cones]:
            floor = region.lower[parameters] if len(parameters) == 1 else np.zeros(len(parameters))
            sizes = _coarse_sizes(unpack(region.units[parameters]).diagonal())
            values, vectors = np.linalg.eigh(unpack(x[parameters] - floor) / np.outer(sizes, sizes))
            vectors *= sizes[:, None]
            along = pack(vectors.T[:, :, None] * vectors.T[:, None, :])
            stiffness = ((along @ curvature[np.ix_(parameters, parameters)]) * along).sum(axis=1)
            axes = vectors * stiffness**-0.25
            entries = axes @ triangle(len(parameters)).basis @ axes.T
            basis[np.ix_(parameters, parameters)] = pack(entries).T
            active = vanishes(values, 1 / np.sqrt(stiffness.max()))
            slack = np.maximum(values, 0) * np.sqrt(stiffness)
            self.constraints.append(
                Constraint(parameters, coordinate[parameters], floor, axes, slack, active)
            )
        self.basis = basis[:, self.free]

    def inward(self) -> Floats:
        """Return directions, as columns, that span the coordinates and stay in the region."""
        directions = np.eye(len(self.free))
        for each in self.constraints:
            diagonal = each.coordinates[each.entries.on_diagonal]
            directions[diagonal[each.entries.rows], each.coordinates] = 1.0
            directions[diagonal[each.entries.columns], each.coordinates] = 1.0
        return directions

    def tangent(self) -> Bools:
        """Mark the coordinates that keep every zero variance at zero."""
        tangent = np.ones(len(self.free), dtype=bool)
        for each in self.constraints:
            both_zero = each.active[each.entries.rows] & each.active[each.entries.columns]
            tangent[each.coordinates] = ~both_zero
        return tangent

    def bending(self, gradient: Floats) -> Floats:
        """Return the curvature that comes from turning a singular matrix at constant rank.

        Moving Y[a, b], for a in the range and b in the null space, drags Y[b, b] along.
        """
        slopes, extra = gradient @ self.basis, np.zeros((len(self.free),) * 2)
        for each in self.constraints:
            twice = each.twice_the_slope(slopes)
            numbers = unpack(each.coordinates.astype(float)).astype(int)
            null = np.flatnonzero(each.active)
            for a in np.flatnonzero(~each.active):
                turning = numbers[a, null]
                extra[np.ix_(turning, turning)] -= twice[np.ix_(null, null)] / each.slack[a]
        return extra

    def to_parameters(self, curvature: Floats) -> Floats:
        """Restate a curvature in the parameters; held ones get zeros."""
        inverse = np.zeros(self.basis.T.shape)
        sizes = np.abs(self.basis[self.free]).max(axis=1, initial=0.0)
        inverse[:, self.free] = np.linalg.inv(self.basis[self.free] / sizes[:, None]) / sizes
        return inverse.T @ curvature @ inverse


def _coarse_sizes(variances: Floats) -> Floats:
    """Return powers of 1,000 that bring SDs near the largest, so no small one passes for zero."""
    return 1e3 ** np.ceil(np.log10(variances / variances.max()) / 6)

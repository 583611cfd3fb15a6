"""Coordinates that suit one point of the region."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints
from glmmx.optimise.matrices import (
    NEGLIGIBLE,
    Triangle,
    eigen,
    pack,
    positive_definite,
    triangle,
    unpack,
    vanishes,
)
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

    def parameters_at(self, values: Floats, vectors: Floats) -> Floats:
        """Return the parameters at the Y that has these eigenvalues and eigenvectors."""
        axes = self.axes @ vectors
        return self.floor + pack(axes * values @ axes.T)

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
        is_free, self.is_rough = ~region.held, region.is_rough
        self.free, coordinate = is_free.nonzero()[0], is_free.cumsum() - 1
        basis = np.diag(curvature.diagonal() ** -0.5)
        if len(leading := self.free[self.free < region.n_leading]):
            root = np.linalg.cholesky(positive_definite(curvature[np.ix_(leading, leading)]))
            basis[np.ix_(leading, leading)] = lapack.dtrtri(root, lower=1)[0].T
        self.constraints = []
        for own in (np.isfinite(region.lower) & is_free).nonzero()[0][:, None]:
            floor, unit = region.lower[own], basis[own[0], own[0]]
            room = x[own] - floor
            state = np.sqrt([[unit]]), np.maximum(room, 0) / unit, room <= NEGLIGIBLE * unit
            self.constraints.append(Constraint(own, coordinate[own], floor, *state))
        for own in region.free_cones:
            entries, square = triangle(len(own)), (own[:, None], own)
            sizes = _coarse_sizes(region.units[own[entries.on_diagonal]])
            values, vectors = eigen(unpack(x[own]) / (sizes[:, None] * sizes))
            vectors *= sizes[:, None]
            along = vectors[entries.rows] * vectors[entries.columns]
            roots = np.sqrt((curvature[square] @ along * along).sum(axis=0))  # of the stiffness
            axes = vectors / np.sqrt(roots)
            basis[square] = pack(axes @ entries.basis @ axes.T).T
            state = axes, np.maximum(values, 0) * roots, vanishes(values, 1 / roots.max())
            self.constraints.append(Constraint(own, coordinate[own], np.zeros(len(own)), *state))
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
        for each in (each for each in self.constraints if each.active.any()):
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
    """Return a power of 1,000 to divide each SD by, so that a small unit is not taken for zero."""
    return 1e3 ** np.ceil(np.log10(variances / variances.max()) / 6)

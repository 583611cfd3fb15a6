"""Where the parameters may go."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Bools, Floats, Ints
from glmmx.optimise.matrices import pack, unpack, vanishes

_RIDGE = 1e-10  # keeps the curvature invertible where the function is flat


@dataclass(frozen=True)
class Region:
    """A convex set: lower bounds, and groups of parameters that form a covariance matrix."""

    lower: Floats
    units: Floats  # a natural size for each parameter
    largest_step: Floats  # for parameters on a log scale; otherwise infinite
    held: Bools
    cones: tuple[Ints, ...] = ()  # lower triangles, by rows, of matrices of order 2 or more
    n_leading: int = 0  # the first parameters are unbounded, and may be strongly correlated
    is_rough: bool = False  # the function uses iterative solves, so tiny differences are noise

    @classmethod
    def unbounded(cls, units: Floats) -> "Region":
        """Return the whole space."""
        infinite = np.full(len(units), np.inf)
        return cls(-infinite, units, infinite, np.zeros(len(units), dtype=bool), (), len(units))

    def then(self, other: "Region") -> "Region":
        """Return the region of these parameters followed by some others."""
        return Region(
            np.concatenate([self.lower, other.lower]),
            np.concatenate([self.units, other.units]),
            np.concatenate([self.largest_step, other.largest_step]),
            np.concatenate([self.held, other.held]),
            self.cones + tuple(cone + len(self.held) for cone in other.cones),
            self.n_leading,
            self.is_rough or other.is_rough,
        )

    @property
    def free_cones(self) -> list[Ints]:
        """The matrices that are not held."""
        return [cone for cone in self.cones if not self.held[cone[0]]]

    def contains(self, x: Floats) -> bool:
        """Say whether a point is in the region."""
        return bool((x >= self.lower).all()) and all(
            lapack.dsyev(unpack(x[cone]), compute_v=0)[0][0] >= 0 for cone in self.free_cones
        )

    def touches(self, x: Floats) -> bool:
        """Say whether a point is on the boundary."""
        return bool((x <= self.lower)[~self.held].any()) or any(
            vanishes(np.linalg.eigvalsh(unpack(x[cone])), self.units[cone].min()).any()
            for cone in self.free_cones
        )

    def project(self, x: Floats) -> Floats:
        """Return the nearest point of the region."""
        nearest = np.maximum(x, self.lower)
        for cone in self.free_cones:
            values, vectors = np.linalg.eigh(unpack(x[cone]))
            if values[0] < 0:
                nearest[cone] = pack(vectors * np.maximum(values, 0) @ vectors.T)
        return nearest

    def stiffen(self, curvature: Floats, amount: float) -> Floats:
        """Add some curvature in every direction, so that flat ones are not chased."""
        return curvature + np.diag(amount / self.units**2)

    def damp(self, curvature: Floats, gradient: Floats) -> Floats:
        """Add the curvature that keeps a step to about `largest_step`; it fades at the optimum."""
        return self.stiffen(curvature, _RIDGE) + np.diag(np.abs(gradient) / self.largest_step)

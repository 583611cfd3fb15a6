"""The sampling covariance of estimates, some of which may be on a boundary or undetermined."""

from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.information import information_of_kind
from glmmx.optimise import Frame, covariance_on_face, frame_at

_UNDETERMINED = 1e-4  # squared slope along a flat direction, over the variance: more than rounding


@dataclass(frozen=True)
class Uncertainty:
    """The sampling covariance of some estimates, and the directions without information."""

    basis: Floats  # (parameters, coordinates)
    covariance: Floats  # in those coordinates
    flat: Floats  # (coordinates, k)

    @classmethod
    def on_face(cls, information: Floats, frame: Frame, gradient: Floats | None) -> "Uncertainty":
        """Invert an information matrix, holding what is on the boundary there."""
        return cls(frame.basis, *covariance_on_face(information, frame, gradient))

    @classmethod
    def of_variances(cls, point: GaussianPoint, kind: str) -> "Uncertainty":
        """Return the uncertainty of a linear model's θ, from one kind of information."""
        frame, is_observed = frame_at(point), kind in ("observed", "supplemented")
        if not len(frame.free):
            return cls(frame.basis, np.empty((0, 0)), np.empty((0, 0)))
        information = information_of_kind(point, frame, kind)
        return cls.on_face(information, frame, point.gradient if is_observed else None)

    def times(self, rows: Floats) -> Floats:
        """Multiply rows by the covariance of the parameters."""
        return rows @ self.basis @ self.covariance @ self.basis.T

    def of(self, jacobian: Floats) -> Floats:
        """Return the covariance of functions with this Jacobian; NaN for the undetermined ones."""
        slopes = jacobian @ self.basis
        covariance = slopes @ self.covariance @ slopes.T
        lost = ((slopes @ self.flat) ** 2).sum(axis=1) > _UNDETERMINED * covariance.diagonal()
        covariance[lost] = covariance[:, lost] = np.nan
        return covariance

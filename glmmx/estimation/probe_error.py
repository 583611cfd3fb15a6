"""How far the iterative solver's probes may leave the estimates from those of the direct one.

Each batch of probes gives a score of its own. Their scatter is the Monte Carlo error of the score,
and the inverse information carries it over to the estimates.
"""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.likelihood.laplace import LaplacePoint
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.henderson import Solution
from glmmx.linalg import IterativeFactor, Probes
from glmmx.optimise import covariance_on_face, differentiate, frame_at


class ProbeError:
    """That of the point at which a fit ended.

    Each error is a root: a matrix of rows whose cross-product is the covariance.
    """

    def __init__(self, point: GaussianPoint | LaplacePoint, probes: Probes) -> None:
        self._point, self.probes = point, probes

    @property
    def of_loglike(self) -> Floats:
        """The root for the log-likelihood."""
        factor = self._point.factor
        return -factor.log_det_errors / 2 if isinstance(factor, IterativeFactor) else np.zeros(0)

    @cached_property
    def _in_frame(self) -> tuple[Floats, Floats, Floats]:
        """A frame's basis, the inverse information there, and the root for the score."""
        point = self._point
        if point.region.held.all():
            return np.empty((len(point.x), 0)), np.empty((0, 0)), np.empty((1, 0))
        frame = frame_at(point)
        information = frame.basis.T @ point.curvature @ frame.basis
        scores = np.array([point.gradient_from(k) for k in range(self.probes.n_batches)])
        root = np.vstack([self.probes.error_root(scores), point.gradient])  # and the step not taken
        return frame.basis, covariance_on_face(information, frame, None)[0], root @ frame.basis

    @property
    def of_estimates(self) -> Floats:
        """The root for the point's parameters."""
        basis, covariance, scores = self._in_frame
        return scores @ covariance @ basis.T

    @property
    def largest_share(self) -> float:
        """The error over the standard error, for the worst function of the parameters."""
        _, covariance, scores = self._in_frame
        scores = scores[:-1]
        return float(np.sqrt(np.linalg.eigvalsh(scores @ covariance @ scores.T).max(initial=0.0)))


def following(point: GaussianPoint, moves: Floats) -> Floats:
    """Return how the generalised least-squares β follows each of some small moves of θ."""
    model, frame = point.solution.model, frame_at(point)
    slopes = differentiate(lambda x: Solution(model, x).beta, point.x, point.solution.beta, frame)
    sizes = np.abs(frame.basis).max(axis=1, keepdims=True, initial=1e-300)
    return np.linalg.lstsq(frame.basis / sizes, moves.T / sizes, rcond=None)[0].T @ slopes

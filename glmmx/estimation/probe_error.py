"""How far the iterative solver's probes may leave the estimates from those of the direct one.

Each batch of probes gives a score of its own. Their scatter is the Monte Carlo error of the score,
and the inverse information carries it over to the estimates.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.likelihood.laplace import LaplacePoint
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.linalg import IterativeFactor, Probes


class ProbeError:
    """The Monte Carlo error that the probes cause, at the point where a fit ended.

    Each error is a root: a matrix of rows whose cross-product is the covariance.

    Parameters
    ----------
    point, probes
    step_for : callable
        Multiplies rows of scores by the inverse information.
    """

    def __init__(
        self,
        point: GaussianPoint | LaplacePoint,
        probes: Probes,
        step_for: Callable[[Floats], Floats],
    ) -> None:
        self._point, self._probes, self._step_for = point, probes, step_for

    @property
    def of_loglike(self) -> Floats:
        """The root for the log-likelihood."""
        factor = self._point.factor
        return -factor.log_det_errors / 2 if isinstance(factor, IterativeFactor) else np.zeros(0)

    @cached_property
    def _of_scores(self) -> Floats:
        """The root for the score, and last the score itself: the step that was not taken."""
        point = self._point
        if point.region.held.all():
            return np.zeros((2, len(point.x)))
        scores = np.array([point.gradient_from(k) for k in range(self._probes.n_batches)])
        root = np.vstack([self._probes.error_root(scores), point.gradient])
        return np.where(point.region.held, 0.0, root)

    @cached_property
    def of_estimates(self) -> Floats:
        """The root for the point's parameters."""
        return self._step_for(self._of_scores) if self._of_scores.any() else self._of_scores

    @property
    def largest_share(self) -> float:
        """The error over the standard error, for the worst function of the parameters."""
        squares = (self.of_estimates @ self._of_scores.T)[:-1, :-1]
        return float(np.sqrt(np.linalg.norm(squares, 2))) if np.isfinite(squares).all() else np.nan

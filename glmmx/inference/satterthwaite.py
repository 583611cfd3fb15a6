"""Satterthwaite's degrees of freedom, from the observed information."""

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation import WorkingFit
from glmmx.estimation.henderson import Solution
from glmmx.inference.wald import Reference, row_variances
from glmmx.optimise import Frame, differentiate, frame_at


def covariance_slopes(fit: WorkingFit, frame: Frame) -> Floats:
    """Return the derivatives of Φ = (X'V⁻¹X)⁻¹ along each coordinate of a frame."""
    model = fit.solution.model
    return differentiate(
        lambda theta: Solution(model, theta).fixed_covariance,
        fit.theta,
        fit.fixed_covariance,
        frame,
    )


class Satterthwaite(Reference):
    """Matches the first two moments of an estimated variance to a scaled chi-square."""

    def __init__(self, fit: WorkingFit) -> None:
        super().__init__(fit.fixed_covariance)
        self._slopes = covariance_slopes(fit, frame_at(fit.point))
        self._spread = fit.variance_uncertainty("observed").covariance

    def df(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom of each row's t statistic."""
        slopes = row_variances(contrasts, self._slopes).T
        return (
            2 * row_variances(contrasts, self.covariance) ** 2 / row_variances(slopes, self._spread)
        )

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Match the mean of a sum of independent squared t statistics (Fai and Cornelius 1996)."""
        vectors = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1]
        df = self.df(vectors.T @ contrasts)
        if len(df) == 1 or np.isinf(df).all() or np.ptp(df) < 1e-6 * df.min():
            return 1.0, float(df.mean())
        if df.min() <= 2:
            return 1.0, 2.0
        mean = (1 / (1 - 2 / df)).sum()
        return 1.0, float(2 * mean / (mean - len(df)))

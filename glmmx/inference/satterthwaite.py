"""Satterthwaite's degrees of freedom, from the observed information."""

import numpy as np

from glmmx._typing import Bools, Floats, Matrix
from glmmx.estimation import WorkingFit
from glmmx.estimation.linear import by_effects
from glmmx.estimation.linear.henderson import Solution
from glmmx.estimation.linear.wide_covariance import WideCovariance
from glmmx.inference.wald import Reference, row_variances
from glmmx.optimise import Frame, differentiate, frame_at

_MOST_ENTRIES = 2e7  # of X, for a few dense copies of it
_UNDETERMINED = 1e-2  # relative slope along a flat direction that is more than numerical error
_EQUAL_DF = 1e-6  # relative spread of df that may be numerical error


def covariance_slopes(fit: WorkingFit, frame: Frame) -> Floats:
    """Return the derivatives of Φ = (X'V⁻¹X)⁻¹ along each coordinate of a frame."""
    solution = fit.point.solution
    model, design = solution.model, solution.design
    if by_effects.applies(design) and not design.fixed.n_absorbed:
        return np.tensordot(frame.basis.T, by_effects.covariance_slopes(solution), axes=1)
    is_structured = design.covariance.correlation or design.covariance.curved
    if is_structured and design.n_rows * len(fit.beta) < _MOST_ENTRIES:
        # Differences would factor anew for each of many parameters; products with V cost less.
        root, slopes = fit.point.operators.fixed_root, fit.point.operators.fixed_slopes
        return root @ np.tensordot(frame.basis.T, slopes, axes=1) @ root.T
    return differentiate(
        lambda theta: np.asarray(Solution(model, theta).fixed_covariance),
        fit.theta,
        np.asarray(fit.fixed_covariance),
        frame,
    )


def undetermined(variances: Floats, flat_slopes: Floats) -> Bools:
    """Mark the variances that change along directions of θ which have no information."""
    return np.abs(flat_slopes).sum(axis=0) > _UNDETERMINED * variances


class Satterthwaite(Reference):
    """Matches the first two moments of an estimated variance to a scaled chi-square."""

    def __init__(self, fit: WorkingFit) -> None:
        super().__init__(fit.fixed_covariance)
        self._fit, self._frame = fit, frame_at(fit.point)
        is_wide = isinstance(self.covariance, WideCovariance)
        self._slopes = None if is_wide else covariance_slopes(fit, self._frame)
        uncertainty = fit.variance_uncertainty("observed")
        if uncertainty.flat.size:  # away from a maximum, as for MINQUE, it need not be definite
            expected = fit.variance_uncertainty("expected")
            uncertainty = expected if expected.flat.size < uncertainty.flat.size else uncertainty
        self._spread, self._flat = uncertainty.covariance, uncertainty.flat

    def _variances(self, contrasts: Matrix) -> tuple[Floats, Floats]:
        """Return each row's variance, and its (coordinates, rows) slopes."""
        variances = row_variances(contrasts, self.covariance, announce=False)
        if self._slopes is not None:
            return variances, row_variances(contrasts, self._slopes)

        def at(theta: Floats) -> Floats:
            moved = Solution(self._fit.point.solution.model, theta)
            return row_variances(contrasts, moved.fixed_covariance, announce=False)

        return variances, differentiate(at, self._fit.theta, variances, self._frame)

    def df_of(self, variances: Floats, slopes: Floats) -> Floats:
        """Return the degrees of freedom of estimated variances that have these slopes."""
        df = 2 * variances**2 / row_variances(slopes.T, self._spread)
        return np.where(undetermined(variances, self._flat.T @ slopes), np.nan, df)

    def df(self, contrasts: Matrix) -> Floats:
        """Return the degrees of freedom of each row's t statistic."""
        return self.df_of(*self._variances(contrasts))

    def joint(self, contrasts: Floats) -> tuple[float, float]:
        """Match the mean of a sum of independent squared t statistics (Fai and Cornelius 1996)."""
        vectors = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1]
        df = self.df(vectors.T @ contrasts)
        if np.isnan(df).any():
            return np.nan, np.nan
        if len(df) == 1 or np.isinf(df).all() or np.ptp(df) < _EQUAL_DF * df.min():
            return 1.0, float(df.mean())
        if df.min() <= 2:
            return 1.0, 2.0
        mean = (1 / (1 - 2 / df)).sum()
        return 1.0, float(2 * mean / (mean - len(df)))


class NormalIfDetermined(Satterthwaite):
    """Large-sample tests, but none of a row whose variance the data say nothing about."""

    def df_of(self, variances: Floats, slopes: Floats) -> Floats:
        """Return infinity, or NaN for such a row."""
        return np.where(undetermined(variances, self._flat.T @ slopes), np.nan, np.inf)

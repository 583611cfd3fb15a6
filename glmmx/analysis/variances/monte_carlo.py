"""How far a fit that rests on random numbers may be from the exact one."""

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.estimation import Fit
from glmmx.estimation.likelihood.maximum import LikelihoodFit
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linearised.fixed_point import with_variances_held
from glmmx.estimation.stochastic.saem import StochasticFit
from glmmx.optimise import differentiate, frame_at

_UNCONVERGED = 3e-4  # standard errors, that two converged fits may differ by
_FLAT = 1e-10  # relative eigenvalue of the sampling correlations that is rounding


def errors(fitted: Fitted) -> pd.Series | None:
    """Return the Monte Carlo errors of the fixed effects, thresholds and variance components."""
    if (root := _root(fitted.fit)) is None:
        return None
    spec, components = fitted.spec, Components(fitted)
    by_beta, by_others = np.split(root.T, [len(fitted.fit.beta)])
    floor = _UNCONVERGED * bool(fitted.fit.probes)
    if spec.design.fixed.is_wide:  # whose standard errors are costly
        of_beta = np.where(fitted.unbounded(spec.coefficient_rows), np.nan, 0.0)
    else:
        of_beta = coefficients.standard_errors(fitted).to_numpy()
    by_component = components.jacobian(components.values) @ by_others
    parts = [
        (spec.names, spec.coefficient_rows @ by_beta, of_beta),
        (components.labels, by_component, components.reported()[2]),
    ]
    if spec.has_thresholds:
        table = coefficients.threshold_table(fitted, 0.05)
        moves = coefficients.threshold_slopes(fitted) @ root.T
        parts.insert(1, (table.index, moves, table["se"].to_numpy()))
    return pd.concat(
        pd.Series(np.hypot(np.linalg.norm(moves, axis=1), floor * se), names)
        for names, moves, se in parts
    )


def _root(fit: Fit) -> Floats | None:
    """Return rows over β, θ and the family's parameters, whose cross-product is the covariance."""
    if isinstance(fit, StochasticFit):
        sizes = np.sqrt(fit.monte_carlo_covariance.diagonal())
        scaled = np.nan_to_num(fit.monte_carlo_covariance / np.outer(sizes, sizes))
        values, vectors = np.linalg.eigh(scaled)
        return (vectors * np.sqrt(np.maximum(values, 0))).T * sizes
    if fit.probe_error is None:
        return None
    root = fit.probe_error.of_estimates
    return root if isinstance(fit, LikelihoodFit) else _with_followers(fit, root)


def _with_followers(fit: Fit, moves: Floats) -> Floats:
    """Extend small moves of θ by the moves of β and the family's parameters that they cause."""
    point = fit.point
    assert isinstance(point, GaussianPoint)

    def at(theta: Floats) -> Floats:
        if fit.problem.is_linear:
            return np.concatenate([point.move(theta).solution.beta, theta])
        beta, extra = with_variances_held(fit, theta)
        return np.concatenate([beta, theta, extra])

    if not moves.any():
        return np.zeros((1, len(fit.beta) + len(fit.theta) + len(fit.extra)))
    frame = frame_at(point)
    sizes = np.abs(frame.basis).max(axis=1, keepdims=True, initial=1e-300)
    steps = np.linalg.lstsq(frame.basis / sizes, moves.T / sizes, rcond=None)[0]
    return steps.T @ differentiate(at, fit.theta, at(fit.theta), frame)


def largest_share(fitted: Fitted) -> float:
    """Return the largest Monte Carlo error as a share of the standard error; else NaN."""
    if fitted.fit.probe_error and not fitted.fit.trouble:
        return fitted.fit.probe_error.largest_share
    if not isinstance(fit := fitted.fit, StochasticFit) or np.isnan(fit.sampling_covariance).any():
        return np.nan
    sizes = np.sqrt(fit.sampling_covariance.diagonal())
    sizes = np.outer(sizes, sizes) + (np.outer(sizes, sizes) == 0)
    ratio = np.linalg.pinv(fit.sampling_covariance / sizes, _FLAT) @ (
        fit.monte_carlo_covariance / sizes
    )
    return float(np.sqrt(np.abs(np.linalg.eigvals(ratio)).max()))

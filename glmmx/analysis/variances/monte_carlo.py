"""How far a simulated fit may be from the exact maximum."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.estimation.stochastic.saem import StochasticFit


def errors(fitted: Fitted) -> pd.Series | None:
    """Return the Monte Carlo errors of the fixed effects, thresholds and variance components."""
    if not isinstance(fit := fitted.fit, StochasticFit):
        return None
    # They are the standard errors of a fit whose only uncertainty is that of the simulation.
    noisy = Fitted(fitted.spec, replace(fit, sampling_covariance=fit.monte_carlo_covariance))
    parts = [coefficients.standard_errors(noisy), Components(noisy).table()["se"]]
    if fitted.spec.has_thresholds:
        parts.insert(1, coefficients.threshold_table(noisy, 0.05)["se"])
    return pd.concat(parts).rename(None)


def largest_share(fitted: Fitted) -> float:
    """Return the largest Monte Carlo error as a share of the standard error; else NaN."""
    if not isinstance(fit := fitted.fit, StochasticFit) or np.isnan(fit.sampling_covariance).any():
        return np.nan
    sizes = np.sqrt(fit.sampling_covariance.diagonal())
    sizes = np.outer(sizes, sizes) + (np.outer(sizes, sizes) == 0)
    ratio = np.linalg.pinv(fit.sampling_covariance / sizes, 1e-10) @ (
        fit.monte_carlo_covariance / sizes
    )
    return float(np.sqrt(np.abs(np.linalg.eigvals(ratio)).max()))

"""Information criteria. They are NaN for a fit without a likelihood."""

import numpy as np

from glmmx.analysis.fitted import Fitted

_UNCONVERGED = 1e-6  # log-likelihood that an iterative fit may miss, apart from Monte Carlo error


def aic(fitted: Fitted) -> float:
    """Return Akaike's criterion."""
    return 2 * fitted.n_parameters - 2 * fitted.fit.loglike


def aicc(fitted: Fitted) -> float:
    """Return the same with the correction for few records; infinite if they are too few."""
    count, spare = fitted.n_parameters, fitted.spec.records.count - fitted.n_parameters - 1
    return aic(fitted) + (2 * count * (count + 1) / spare if spare > 0 else np.inf)


def bic(fitted: Fitted) -> float:
    """Return Schwarz's criterion, with the number of records as the sample size."""
    return float(np.log(fitted.spec.records.count)) * fitted.n_parameters - 2 * fitted.fit.loglike


BY_NAME = {"aic": aic, "aicc": aicc, "bic": bic}


def loglike_error(fitted: Fitted) -> float:
    """Return the Monte Carlo error that the iterative solver leaves in the log-likelihood."""
    if not fitted.has_likelihood:
        return np.nan
    error = fitted.fit.probe_error
    return 0.0 if error is None else max(float(np.linalg.norm(error.of_loglike)), _UNCONVERGED)


def spelled(fitted: Fitted, decimals: int) -> list[str]:
    """Format the log-likelihood, AIC and BIC, each with any Monte Carlo error."""
    values = fitted.fit.loglike, aic(fitted), bic(fitted)
    errors = loglike_error(fitted) * np.array([1, 2, 2])
    return [
        f"{value:.{decimals}f}" + f" ± {error:.2g}" * bool(error)
        for value, error in zip(values, errors, strict=True)
    ]

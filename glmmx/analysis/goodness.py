"""Fitted values, residuals and their sums of squares. All are given the predicted effects."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.outcome import TestResult
from glmmx.estimation.posterior import Posterior
from glmmx.exceptions import ModelError
from glmmx.inference.likelihood_ratio import chi2_tail
from glmmx.postestimation.parallel import root_seed, stream
from glmmx.postestimation.residuals import quantile

_QUANTILE_STREAM = 2**32 - 1  # not that of a simulated response with the same seed


def by_row(fitted: Fitted, values: Floats) -> pd.Series:
    """Label values with the user's index."""
    return pd.Series(values, index=fitted.spec.row_labels, copy=True)


def means(fitted: Fitted) -> Floats:
    """Return the fitted means; for an ordinal response, the mean position of the category."""
    return fitted.spec.family.mean(fitted.fit.given, fitted.fit.eta)


def residuals(fitted: Fitted) -> Floats:
    """Return the response less its fitted mean."""
    return fitted.spec.problem.y - means(fitted)


def pearson_residuals(fitted: Fitted) -> Floats:
    """Return the residuals over their standard deviations, apart from the overall scale."""
    fit = fitted.fit
    variances = fitted.spec.family.variance(fit.given, fit.eta) / _overall_scale(fitted)
    errors = residuals(fitted)
    return np.where(errors == 0, 0.0, errors / np.sqrt(variances))


def deviance_residuals(fitted: Fitted) -> Floats:
    """Return the signed square root of each row's deviance, apart from the overall scale."""
    fit, family = fitted.fit, fitted.spec.family
    deviances = family.deviances(fit.given, fit.eta)
    if family.name != "negative_binomial":  # whose dispersion is inside the deviance
        deviances = deviances * _overall_scale(fitted) / fit.given.dispersion
    return np.sign(residuals(fitted)) * np.sqrt(np.maximum(deviances, 0))


def quantile_residuals(fitted: Fitted, seed: Any) -> pd.Series:
    """Return residuals that are standard normal if the model is right."""
    rng = stream(root_seed(seed), _QUANTILE_STREAM)
    return by_row(fitted, quantile(fitted.fit, rng))


def _overall_scale(fitted: Fitted) -> float:
    inside = fitted.spec.family.name == "negative_binomial"
    return 1.0 if inside else float(np.mean(fitted.fit.given.dispersion))


def overdispersion(fitted: Fitted) -> TestResult:
    """Test Pearson's statistic against the rows less the effective number of effects."""
    problem, scale = fitted.spec.problem, fitted.fit.settings.known_scale
    if problem.family.response_kind != "numeric" and problem.weights.max() <= 1:
        raise ModelError("Single binary or ordinal records cannot show overdispersion.")
    if problem.family.has_scale and scale is None:
        raise ModelError(
            f"The {problem.family.name} family has its dispersion estimated: see scale."
        )
    statistic = float(np.sum(pearson_residuals(fitted) ** 2)) / (scale or 1.0)
    df = Posterior(fitted.fit.solution, reml=True).residual_df
    description = f"Overdispersion: Pearson's statistic is {statistic / df:.3g} times its df"
    return TestResult(statistic, chi2_tail(statistic, df), df, description, ratio=statistic / df)

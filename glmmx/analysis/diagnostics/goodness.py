"""Fitted values, residuals and their sums of squares. All are given the predicted effects.

In a frequency table, a row's residual is that of each of its records.
"""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import by_trait
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.outcome import TestResult
from glmmx.analysis.prediction.predictions import categories
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.families import CATEGORICAL
from glmmx.inference.dispersion import assess_dispersion
from glmmx.postestimation.parallel import root_seed, stream
from glmmx.postestimation.residuals import quantile

_QUANTILE_STREAM = 2**32 - 1  # differs from any simulated response's, even with the same seed


def by_row(fitted: Fitted, values: Floats) -> Any:
    """Label values with the user's index; with traits or categories, in a column for each."""
    if traits := fitted.spec.traits:
        return by_trait.as_frame(traits, values, fitted.spec.row_labels, fitted.spec.matrices.used)
    if values.ndim > 1:
        return pd.DataFrame(values, fitted.spec.row_labels, categories(fitted), copy=True)
    return pd.Series(values, index=fitted.spec.row_labels, copy=True)


def means(fitted: Fitted) -> Floats:
    """Return the fitted means; for an ordinal response, the mean position of the category."""
    return fitted.spec.family.mean(fitted.fit.given, fitted.fit.eta)


def residuals(fitted: Fitted) -> Floats:
    """Return the response less its fitted mean."""
    return fitted.spec.family.errors(fitted.fit.given, fitted.fit.eta)


def pearson_residuals(fitted: Fitted) -> Floats:
    """Return the residuals over their standard deviations, apart from the overall scale."""
    fit = fitted.fit
    variances = fitted.spec.family.variance(fit.given.single, fit.eta) / overall_scale(fitted)
    if np.isnan(variances).all():
        warn(
            "The fitted tails have no variance, so this is NaN. Use resid_quantile().",
            InferenceWarning,
        )
    errors = residuals(fitted)
    return np.where(errors == 0, 0.0, errors / np.sqrt(variances))


def deviance_residuals(fitted: Fitted) -> Floats:
    """Return the signed square root of each row's deviance, apart from the overall scale."""
    fit, family = fitted.fit, fitted.spec.family
    deviances = family.deviances(fit.given.single, fit.eta)
    if not family.has_alpha:  # whose dispersion is inside the deviance
        deviances = deviances * overall_scale(fitted) / fit.given.dispersion
    signs = 1.0 if fitted.spec.stacking.logits else np.sign(residuals(fitted))
    return signs * np.sqrt(np.maximum(deviances, 0))


def quantile_residuals(fitted: Fitted, seed: Any) -> Floats:
    """Return residuals that are standard normal if the model is right."""
    rng = stream(root_seed(seed), _QUANTILE_STREAM)
    return quantile(fitted.fit, rng)


def overall_scale(fitted: Fitted) -> float:
    """Return the variance that the Pearson and the deviance residuals should have."""
    inside = fitted.spec.family.has_alpha
    return 1.0 if inside else fitted.spec.records.average(fitted.fit.given.dispersion)


def sum_of_squares(fitted: Fitted, residuals: Floats) -> float:
    """Add up squared residuals over the records."""
    return fitted.spec.records.total(residuals**2)


def overdispersion(fitted: Fitted) -> TestResult:
    """Test whether the responses vary more than the family allows."""
    family, kind = fitted.spec.family, fitted.spec.family.response_kind
    if kind in CATEGORICAL or (kind == "binomial" and fitted.fit.given.single.weights.max() <= 1):
        raise ModelError(
            "Single binary or ordinal records, or categories, cannot show overdispersion."
        )
    if not family.mean_is_link:
        raise ModelError(
            f"Pearson's statistic has no chi-square in a {family.title} model. "
            "Use simulation_checks()."
        )
    if family.has_scale and fitted.fit.settings.known_scale is None:
        raise ModelError(f"The {family.name} family has its dispersion estimated: see scale.")
    found = assess_dispersion(fitted.fit)
    description = f"Overdispersion: the variance is {found.ratio:.3g} times the family's"
    if found.adjusted:
        description += " (ratio and p adjusted for low counts)"
    return TestResult(found.statistic, found.pvalue, found.df, description, ratio=found.ratio)

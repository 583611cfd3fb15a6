"""One value for each variance parameter: where it differs between rows, its average."""

import numpy as np
import pandas as pd

from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.strata import AVERAGE


def covariance_matrices(fitted: Fitted) -> dict[str, pd.DataFrame]:
    """Return each group's covariance; if it differs between rows, its average over the rows."""
    covariances = fitted.fit.covariances
    parts = zip(fitted.spec.terms, covariances.matrices, covariances.row_scales, strict=True)
    return {
        term.name: pd.DataFrame(
            term.covariance(matrix) * AVERAGE.squares(scales, fitted.spec.records),
            term.effects,
            term.effects,
        )
        for term, matrix, scales in parts
    }


def scale(fitted: Fitted) -> float:
    """Return the rows' dispersion, or its average if it differs between them."""
    if fitted.spec.family.name == "negative_binomial":  # whose rows differ in α instead
        return fitted.fit.covariances.scale
    return fitted.spec.records.average(fitted.fit.given.dispersion)


def alpha(fitted: Fitted) -> float | None:
    """Return the negative binomial's α, or its average if it differs between rows."""
    if fitted.spec.family.name != "negative_binomial":
        return None
    relative = fitted.spec.records.average(fitted.fit.covariances.relative_dispersion)
    return float(fitted.fit.extra[0] * relative)


def rho(fitted: Fitted) -> float | None:
    """Return the correlation of residuals one unit of time apart, if the model has just one."""
    model, theta = fitted.spec.design.covariance, fitted.fit.theta
    readings = [
        each for part, own in model.parts[len(model.terms) :] for each in part.readings(theta[own])
    ]
    if [each.name for each in readings] != ["rho"]:
        return None
    return float(readings[0].per_unit(np.array(readings[0].value)))

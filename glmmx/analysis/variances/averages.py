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
    if fitted.spec.family.has_alpha:  # its scale_formula models α, not the scale
        return fitted.fit.covariances.scale
    return fitted.spec.records.average(fitted.fit.given.dispersion)


def family_params(fitted: Fitted) -> pd.Series | None:
    """Return the family's own parameter; an α that differs between rows as its average."""
    family, fit = fitted.spec.family, fitted.fit
    if family.own is None:
        return None
    value = family.extra_to_user(fit.extra)[0] if family.known is None else family.known
    relative = fit.given.dispersion / fit.covariances.scale if family.has_alpha else 1.0
    return pd.Series({family.own.name: value * fitted.spec.records.average(relative)})


def rho(fitted: Fitted) -> float | None:
    """Return the correlation of residuals one unit of time apart, if the model has just one."""
    model, theta = fitted.spec.design.covariance, fitted.fit.theta
    readings = [
        each for part, own in model.parts[len(model.terms) :] for each in part.readings(theta[own])
    ]
    if [each.name for each in readings] != ["rho"]:
        return None
    return float(readings[0].as_reported(np.array(readings[0].value)))

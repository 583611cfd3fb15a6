"""F tests of scaled deviances, for overdispersed models without random terms."""

import numpy as np
from scipy import special

from glmmx.analysis.diagnostics import goodness
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.outcome import TestResult
from glmmx.exceptions import ModelError
from glmmx.families import CATEGORICAL


def check_applies(fitted: Fitted, ddf: str | None) -> None:
    """Refuse a model whose deviance is not that of a generalised linear model."""
    spec, family = fitted.spec, fitted.spec.family
    if ddf is not None:
        raise ModelError("ddf applies to test='wald' only.")
    if spec.terms or spec.design.covariance.has_shape or spec.options.correlation or fitted.robust:
        raise ModelError(
            "The F test of deviances needs independent rows with one dispersion, and no random "
            "term or sandwich. Use test='wald'."
        )
    is_single = family.response_kind == "binomial" and fitted.fit.given.single.weights.max() <= 1
    if is_single or family.response_kind in CATEGORICAL or spec.stacking.count > 1:
        raise ModelError(
            f"The records of this {family.title} model show no dispersion to scale the deviance "
            "by. Use a likelihood-ratio test."
        )
    if family.own and not (family.extra_is_known and not family.no_linearisation):
        raise ModelError(
            f"The deviance of the {family.name} family changes with its {family.own.name}. Use a "
            "likelihood-ratio test."
        )
    if fitted.fit.trouble:
        raise ModelError(f"The F test needs a fit that has converged: here {fitted.fit.trouble}.")


def f_test(full: Fitted, restricted: Fitted, df: int) -> TestResult:
    """Divide the fall in deviance by its df, and by the full model's Pearson dispersion."""
    smaller, larger = (
        goodness.sum_of_squares(each, goodness.deviance_residuals(each))
        for each in (restricted, full)
    )
    df_denom = full.spec.records.count - len(full.fit.beta)
    if df_denom < 1 or not np.isfinite(smaller + larger):
        raise ModelError("The deviance is infinite, or the fit leaves it no df. Use test='wald'.")
    dispersion = goodness.sum_of_squares(full, goodness.pearson_residuals(full)) / df_denom
    statistic = max(smaller - larger, 0.0) / df / dispersion if df else np.nan
    description = f"F test of deviances, at a dispersion of {dispersion:.4g}"
    return TestResult(
        statistic, special.fdtrc(df, df_denom, statistic), df, description, df_denom=df_denom
    )

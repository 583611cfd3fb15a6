"""Fit a model; and if its residual variance follows the fitted means, until the two agree.

Each pass holds the means in the variance formula, as in nlme, so this is no maximum of the joint
likelihood. It solves the estimating equations of generalised least squares instead, which stay
unbiased if the variance formula is wrong (Carroll and Ruppert 1988, chapter 3).
"""

from dataclasses import replace

import numpy as np

from glmmx.analysis.fitted import Fitted
from glmmx.estimation import Settings, Start, computing, estimate
from glmmx.specification import Specification

_SETTLED = 1e-6  # change of the means in one pass, in residual standard deviations
_MOST_PASSES = 100  # five to ten are usual


def fit_model(spec: Specification, settings: Settings, start: Start | None = None) -> Fitted:
    """Return the fit, with the model that it belongs to."""
    return settled(Fitted(spec, estimate(spec.problem, settings, start)))


@computing()
def settled(fitted: Fitted) -> Fitted:
    """Go on from a fit until its variance formula has its own means, if that has any."""
    if not fitted.spec.follows_mean:
        return fitted
    family, held = fitted.spec.family, None
    for _ in range(_MOST_PASSES):
        spec, fit = fitted.spec, fitted.fit
        means = family.mean(fit.given, fit.eta)
        if held is not None:
            change = np.abs(means - held) / np.sqrt(family.variance(fit.given, fit.eta))
            if fit.trouble or change.max() < _SETTLED:
                return fitted
        held, spec = means, spec.with_fitted(means)
        is_alike = spec.design.covariance.n_params == len(fit.theta)
        start = Start(fit.beta, fit.theta, fit.extra, fit.eta) if is_alike else None
        fitted = Fitted(spec, estimate(spec.problem, fit.settings, start))
    trouble = "the fitted means in the variance formula did not settle"
    return Fitted(fitted.spec, replace(fitted.fit, trouble=trouble))

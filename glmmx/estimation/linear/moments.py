"""Estimators that need no iteration: MINQUE, and the analysis of variance of a balanced design."""

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.information import expected_information
from glmmx.exceptions import ModelError
from glmmx.optimise import Outcome, Step, frame_at

_BALANCED = 1e-5  # of a parameter's unit: estimates from two priors that are closer count as equal
_FLAT = 1e-7  # relative information below which a direction is unidentified, and is left alone


def minque(prior: GaussianPoint) -> Outcome[GaussianPoint]:
    """Take one step of Fisher's scoring from the prior values.

    Negative variances become zero, in a "boundary" step; the history keeps the unbiased values.
    """
    return _outcome(prior, _unbiased(prior), "minque")


def anova(prior: GaussianPoint) -> Outcome[GaussianPoint]:
    """Equate mean squares to their expectations.

    In a balanced design MINQUE does just that, whatever its prior values; and that the prior
    values do not matter is how balance is recognised.
    """
    model, estimates = prior.solution.design.covariance, _unbiased(prior)
    other = prior.x.copy()
    for k, (term, block) in enumerate(zip(model.terms, model.blocks, strict=True)):
        if term.known is None:
            sizes = (k + np.arange(1, term.structure.size + 1)) * prior.row_variance
            other[block] = 3 * other[block] + term.structure.params(np.diag(sizes))
    gap = np.abs(_unbiased(prior.move(other)) - estimates)
    if (gap > _BALANCED * prior.region.units).any():
        raise ModelError(
            "algorithm='anova' needs a balanced design, and this one is not. "
            "Use algorithm='minque', or the default."
        )
    return _outcome(prior, estimates, "anova")


def _unbiased(prior: GaussianPoint) -> Floats:
    if not prior.likelihood.reml:
        raise ModelError("MINQUE and ANOVA estimators allow for the fixed effects: use reml=True.")
    if not prior.solution.design.covariance.is_linear:
        raise ModelError(
            "MINQUE and ANOVA estimators need a variance that is linear in its parameters, so no "
            "scale_formula, re_scale, re_ratio, correlation, several traits, or structured term "
            "other than us, diag and homdiag."
        )
    frame = frame_at(prior)
    inverse = linalg.pinvh(expected_information(prior, frame), rtol=_FLAT)
    return prior.x + frame.basis @ (inverse @ (prior.gradient @ frame.basis))


def _outcome(prior: GaussianPoint, estimates: Floats, kind: str) -> Outcome[GaussianPoint]:
    scale = prior.solution.design.covariance.scale
    if estimates[scale] <= 0:
        raise ModelError(
            f"The {kind.upper()} residual variance is not positive. Use the default algorithm."
        )
    nearest = prior.region.project(estimates)
    nearest[scale] = estimates[scale]
    point = prior.move(nearest)
    steps = [Step(kind, point.value, point.x)]
    if not np.array_equal(nearest, estimates):
        steps = [Step(kind, np.nan, estimates), Step("boundary", point.value, point.x)]
    return Outcome(point, (Step("start", prior.value, prior.x), *steps))

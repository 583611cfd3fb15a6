"""Wald's test that β lies in a smaller fixed part, without the rows of that hypothesis.

At the fitted variances, the statistic is the rise in y'Py. For rows L, log det LΦL' is the fall in
log det X'V⁻¹X, so its slopes give Satterthwaite's degrees of freedom for the geometric mean of the
variances that are tested. If those have one error term, that is the exact test.
"""

from functools import partial

import numpy as np

from glmmx.design import FixedBasis
from glmmx.estimation import Fit, WorkingFit
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linear.henderson import LinearModel
from glmmx.estimation.linear.wide_covariance import WideCovariance
from glmmx.inference.satterthwaite import Satterthwaite
from glmmx.inference.wald import JointTest, Reference
from glmmx.optimise import frame_at


def applies(fit: Fit, reference: Reference) -> bool:
    """Say whether a reference has the covariance of a linear or working model with a wide X."""
    return isinstance(fit, WorkingFit) and isinstance(reference.covariance, WideCovariance)


def assess_restriction(fit: WorkingFit, reference: Reference, fixed: FixedBasis) -> JointTest:
    """Test that the fixed part is no more than this one."""
    full, rank = fit.solution, len(fit.beta) - fixed.n_columns
    if not rank:
        return JointTest(np.nan, 0, np.nan)
    model = full.model
    small = LinearModel(
        model.design.with_fixed(fixed), model.response, model.weights, model.repeats
    )
    likelihood = partial(GaussianLikelihood, reml=True, scale=fit.settings.known_scale)
    restricted = likelihood(small).at(fit.theta)
    statistic = (restricted.solution.quadratic - full.quadratic) / rank
    if not isinstance(reference, Satterthwaite):
        return JointTest(statistic, rank, np.inf)
    whole = fit.point if fit.settings.reml else likelihood(model).at(fit.theta)
    slopes = (restricted.expected.vector - whole.expected.vector) @ frame_at(fit.point).basis / rank
    (df,) = reference.df_of(np.ones(1), slopes[:, None])
    return JointTest(np.nan if np.isnan(df) else statistic, rank, float(df))

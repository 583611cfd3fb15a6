"""Residuals that have the same distribution in every row."""

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.estimation import Fit
from glmmx.estimation.linear.posterior import Posterior
from glmmx.families import Gaussian
from glmmx.postestimation.observations import require_distribution

_SMALLEST_TAIL = 1e-16  # keeps a quantile residual finite
_EXACT_FIT = 1 - 1e-9  # an absorbed share of one, up to rounding


def absorbed_share(posterior: Posterior) -> Floats:
    """Return the share of each row's residual variance that the fit takes away.

    It is the leverage, unless the residuals are correlated.
    """
    solution = posterior.solution
    if solution.gram.residual.correlation is None:
        return posterior.leverage
    residual = solution.scale * solution.covariances.relative_dispersion / solution.model.weights
    return posterior.predictor_variances() / residual


def deviations(fit: Fit, share: Floats) -> Floats:
    """Return the standard error of each residual; NaN where a row is fitted exactly."""
    return _deviations_left(fit.problem.family.variance(fit.given.single, fit.eta), share)


def _deviations_left(variances: Floats, share: Floats) -> Floats:
    left = np.where(share < _EXACT_FIT, 1 - share, np.nan)
    return np.sqrt(np.maximum(variances * left, 1e-300))


def standardised(fit: Fit, share: Floats) -> Floats:
    """Return each residual over its own standard error."""
    given = fit.given.single
    return (given.y - fit.problem.family.mean(given, fit.eta)) / deviations(fit, share)


def standardised_scores(fit: Fit, share: Floats) -> Floats:
    """Return each row's score in η over its standard error. Heavy tails discount outliers."""
    family, given = fit.problem.family, fit.given.single
    if not fit.has_joint_information or family.response_kind == "ordinal":
        return standardised(fit, share)
    variances = family.expected_weights(given, fit.eta)
    return family.kernel(given, fit.eta)[1] / _deviations_left(variances, share)


def scaled(fit: Fit) -> Floats:
    """Return the residuals over the SDs that the model gives their rows."""
    family, given = fit.problem.family, fit.given.single
    return family.errors(given, fit.eta) / np.sqrt(family.variance(given, fit.eta))


def whitened(fit: Fit) -> Floats:
    """Return the residuals, each given those before it in its series, over its own SD."""
    pearson = scaled(fit)
    if fit.problem.design.covariance.correlation is None:
        return pearson
    residual = fit.covariances.residual(np.ones(len(pearson)))
    return residual.whiten((pearson * np.sqrt(fit.covariances.relative_dispersion))[:, None])[:, 0]


def drawn_predictor(fit: Fit, rng: np.random.Generator) -> Floats:
    """Return η at one draw of the effects given the data.

    Predicted effects are shrunk, so residuals about them are too small. A draw from their
    conditional distribution is distributed as the true effects are (Waagepetersen 2006).
    """
    design, solution = fit.problem.design, fit.solution.direct
    noise = solution.random_factor.backward(rng.standard_normal(design.random.pattern.n_unknowns))
    eta = fit.eta + design.random_part(
        design.random.load(noise, solution.loadings), fit.covariances
    )
    return np.where(fit.problem.family.in_range(eta), eta, fit.eta)


def quantile(fit: Fit, rng: np.random.Generator) -> Floats:
    """Return Dunn and Smyth's (1996) residuals, at one `drawn_predictor`."""
    require_distribution(fit, "A quantile residual")
    family, eta = fit.problem.family, drawn_predictor(fit, rng)
    if isinstance(family, Gaussian):  # exact far into the tails
        return family.errors(fit.given, eta) / np.sqrt(family.variance(fit.given, eta))
    below, through = family.cdf(fit.given.single, eta)
    level = below + rng.random(len(below)) * (through - below)
    return special.ndtri(np.clip(level, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))

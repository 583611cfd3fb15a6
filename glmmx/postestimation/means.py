"""From the linear predictor to the scale of the response, with errors by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.exceptions import ModelError
from glmmx.families import Ordinal
from glmmx.families.cumulative import Logit
from glmmx.families.links import Link, NoFiniteAnswerError, Power
from glmmx.inference.wald import check_alpha, finite_df
from glmmx.postestimation.predictor import Predictor

IDENTITY = Power(1.0)
_STEP = 1e-3  # of a standard error


@dataclass(frozen=True)
class Linked:
    """Estimates that are taken as normal on the scale of a link."""

    centre: Floats
    spread: Floats
    link: Link = IDENTITY

    @property
    def value(self) -> Floats:
        """The estimates."""
        return self.link.mean(self.centre)

    @property
    def se(self) -> Floats:
        """Their standard errors."""
        return np.abs(self.link.slope(self.centre)) * self.spread

    def interval(self, alpha: float, df: Floats | float) -> tuple[Floats, Floats]:
        """Return the lower and the upper limits."""
        reach = special.stdtrit(finite_df(np.asarray(df)), 1 - check_alpha(alpha) / 2) * self.spread
        low, high = self.centre - reach, self.centre + reach
        if isinstance(self.link, Power) and self.link != IDENTITY:  # whose domain ends at zero
            low = np.where(self.centre > 0, np.maximum(low, 1e-320), low)
            high = np.where(self.centre < 0, np.minimum(high, -1e-320), high)
        low, high = self.link.mean(low), self.link.mean(high)
        return np.minimum(low, high), np.maximum(low, high)


def means(predictor: Predictor, *, marginal: bool) -> Floats:
    """Return the means, or a column for each category's probability.

    Marginal means are averaged over all effects that have no prediction.
    """
    fit = predictor.fit
    return _mean_function(predictor, marginal)(predictor.eta, fit.theta, fit.extra)


def means_with_errors(predictor: Predictor, *, marginal: bool) -> Linked:
    """Return `means`, with the errors of β, the effects and all else that they depend on."""
    fit, family = predictor.fit, predictor.fit.problem.family
    link = Logit() if isinstance(family, Ordinal) else family.link
    if not isinstance(family, Ordinal) and (not marginal or link == IDENTITY):
        return Linked(predictor.eta, np.sqrt(_error_variance(predictor, marginal)), link)
    function = _mean_function(predictor, marginal)
    value = function(predictor.eta, fit.theta, fit.extra)
    if link.keeps_positive:
        value = np.clip(value, 1e-300, 1 - 1e-16 if link.keeps_below_one else np.inf)
    centre = link.predictor(value)
    errors = np.sqrt(np.maximum(_delta_variance(predictor, function, marginal), 0))
    return Linked(centre, errors / np.abs(link.slope(centre)), link)


MeanFunction = Callable[[Floats, Floats, Floats], Floats]  # of η, θ and the family's parameters


def _mean_function(predictor: Predictor, marginal: bool) -> MeanFunction:
    problem, rows = predictor.fit.problem, predictor.rows
    family, link = problem.family, problem.family.link

    def function(eta: Floats, theta: Floats, extra: Floats) -> Floats:
        variance = None
        if marginal:
            covariances = Covariances(problem.design.covariance, theta)
            variance = rows.free_variance(covariances, omitted=True)
            variance += rows.free_variance(covariances, omitted=False)
        if isinstance(family, Ordinal):
            below = _average(link, family.cuts(extra)[:, None] - eta, variance)
            return np.diff(below.T, prepend=0.0, append=1.0)
        return _average(link, eta, variance)

    return function


def _average(link: Link, centre: Floats, variance: Floats | None) -> Floats:
    if variance is None or not variance.any():
        return link.mean(centre)
    try:
        return link.average_mean(centre, variance)
    except NoFiniteAnswerError:
        raise ModelError(
            f"Under the {link.name} link the mean over normal random effects does not exist. Use "
            "re=False for a group whose effects are zero, or the log link."
        ) from None


def _error_variance(predictor: Predictor, marginal: bool) -> Floats:
    """An unseen group is an error of a conditional mean, but is averaged out of a marginal one."""
    if not marginal:
        return predictor.variance
    unseen = predictor.rows.free_variance(predictor.fit.covariances, omitted=False)
    return np.maximum(predictor.variance - unseen, 0.0)


def _delta_variance(predictor: Predictor, function: MeanFunction, marginal: bool) -> Floats:
    fit, eta, family = predictor.fit, predictor.eta, predictor.fit.problem.family
    n_fixed, n_theta = len(fit.beta), len(fit.theta)
    others = np.concatenate([fit.theta, fit.extra])

    def at(eta: Floats, others: Floats) -> Floats:  # with the rows on the last axis
        return function(eta, others[:n_theta], others[n_theta:]).T

    variance = _error_variance(predictor, marginal)
    step = _STEP * np.clip(np.sqrt(variance), 1e-6, 1.0)
    by_eta = (at(eta + step, others) - at(eta - step, others)) / (2 * step)
    total = by_eta**2 * variance

    covariance = fit.covariance_of(np.eye(n_fixed + len(others)))[:, n_fixed:]
    with_beta, among = covariance[:n_fixed], covariance[n_fixed:]
    slopes = {}
    for j in np.flatnonzero(among.diagonal() != 0):
        size = np.sqrt(among[j, j]) if among[j, j] > 0 else abs(others[j]) + 1e-3
        move = _STEP * size * (np.arange(len(others)) == j)
        slope = (at(eta, others + move) - at(eta, others - move)) / (2 * move[j])
        if isinstance(family, Ordinal) and j >= n_theta:  # the modes follow the cuts
            scores = family.extra_scores(fit.given, fit.eta, family.kernel(fit.given, fit.eta))
            slope += by_eta * predictor.response_to(scores[j - n_theta][1][:, None])[:, 0]
        if slope.any():
            slopes[j] = slope
    for j, slope in slopes.items():
        total += slope * sum(among[j, k] * other for k, other in slopes.items())
        if fit.has_joint_information:
            total += 2 * slope * by_eta * (predictor.slopes @ with_beta[:, j])
    return total.T

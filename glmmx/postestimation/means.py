"""From the linear predictor to the scale of the response, with errors by the delta method."""

from dataclasses import dataclass

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.estimation import Fit
from glmmx.families import Ordinal
from glmmx.families.links import Link, Power
from glmmx.inference.wald import t_quantile
from glmmx.postestimation.covariates import polarise
from glmmx.postestimation.predictor import Predictor
from glmmx.postestimation.targets import Target, needs_dispersion

IDENTITY = Power(1.0)
TYPICAL_ERROR = 0.1  # of a predictor, to set the step of a derivative if its own is not known
_STEP = 1e-3  # of a standard error, for numerical derivatives
_IDLE = 1e-4  # a smaller slope, on the link's scale, in a predictor at infinity is ignored
_ERROR_LIMITS = 1e-6, 1.0  # keep such a step in η above rounding, and local
_LEAST_SIZE = 1e-3  # of a parameter without a standard error, so that its step is not zero
_ETA_STEP = 1e-4  # for the slope of a conditional mean in η


@dataclass(frozen=True)
class Linked:
    """Estimates that are taken as normal on the scale of a link."""

    centre: Floats
    spread: Floats
    link: Link = IDENTITY
    floor: float = 0.0  # is added to the link's mean

    @property
    def value(self) -> Floats:
        """The estimates."""
        return self.floor + self.link.mean(self.centre)

    @property
    def se(self) -> Floats:
        """Their standard errors."""
        return np.abs(self.link.slope(self.centre)) * self.spread

    def interval(self, alpha: float, df: Floats | float) -> tuple[Floats, Floats]:
        """Return the lower and the upper limits."""
        reach = t_quantile(alpha, np.asarray(df)) * self.spread
        low, high = self.centre - reach, self.centre + reach
        if isinstance(self.link, Power) and self.link != IDENTITY:  # whose domain ends at zero
            low = np.where(self.centre > 0, np.maximum(low, 1e-320), low)
            high = np.where(self.centre < 0, np.minimum(high, -1e-320), high)
        low, high = self.floor + self.link.mean(low), self.floor + self.link.mean(high)
        return np.minimum(low, high), np.maximum(low, high)


@dataclass(frozen=True)
class Tangent:
    """A target on the scale of its link, with its slopes. The rows are on the last axis."""

    centre: Floats
    by_eta: Floats  # (predictors, ...)
    by_others: dict[int, Floats]  # by position among θ and the family's parameters
    covariance: Floats  # of all parameters with those; zero for one that moments estimate
    is_lost: Bools  # it depends on a predictor that has no error

    @classmethod
    def of(cls, target: Target, fit: Fit, eta: Floats, sizes: Floats, lost: Bools) -> "Tangent":
        """Differentiate at η, whose errors have about these sizes, or are ``lost``."""
        others = np.concatenate([fit.theta, fit.extra])
        link = target.link
        count = fit.problem.design.predictors.count

        def at(eta: Floats, others: Floats) -> Floats:
            return target(eta, *np.split(others, [len(fit.theta)])).T - target.floor

        value = at(eta, others)
        if link.keeps_positive:
            value = np.clip(value, 1e-300, 1 - 1e-16 if link.keeps_below_one else np.inf)
        centre = link.predictor(value)
        unit, slopes = 2 * link.slope(centre), []
        for k, step in enumerate(_STEP * np.clip(sizes, *_ERROR_LIMITS).reshape(count, -1)):
            move = np.outer(np.arange(count) == k, step).ravel()
            slopes.append((at(eta + move, others) - at(eta - move, others)) / (unit * step))
        by_eta, lost = np.array(slopes), lost.reshape(count, *[1] * (value.ndim - 1), -1)
        # Beside other predictors, one at infinity may have no say, as when no zero is extra.
        is_idle = lost & (np.abs(by_eta) < _IDLE) & (count > 1)
        is_lost = (lost & ~is_idle).sum(axis=0) > 0
        covariance = fit.covariance_with_others()
        if not fit.has_joint_information and len(fit.extra):
            covariance[-len(fit.extra) :] = covariance[:, -len(fit.extra) :] = 0.0
        by_others, variances = {}, covariance[len(fit.beta) :].diagonal()
        for j in np.flatnonzero(variances != 0):
            size = np.sqrt(variances[j]) if variances[j] > 0 else abs(others[j]) + _LEAST_SIZE
            size = min(size, abs(others[j]) + 1.0) if j >= len(fit.theta) else size
            move = _STEP * size * (np.arange(len(others)) == j)
            by_others[int(j)] = (at(eta, others + move) - at(eta, others - move)) / (unit * move[j])
        return cls(centre, np.where(is_idle, 0.0, by_eta), by_others, covariance, is_lost)


def means(predictor: Predictor, which: str) -> Floats:
    """Return a `Target` in each row, or a column for each category's probability."""
    fit = predictor.fit
    return Target(fit.problem, predictor.rows, which)(predictor.eta, fit.theta, fit.extra)


def means_with_errors(predictor: Predictor, which: str, lost: Bools) -> Linked:
    """Return `means`, with the errors of β, the effects and all else that they depend on.

    The error is NaN where it would rest on one of the ``lost`` predictors.
    """
    fit, target = predictor.fit, Target(predictor.fit.problem, predictor.rows, which)
    variance = _error_variance(predictor, which)
    if target.is_link:
        own = slice(len(predictor.rows.weights))
        return Linked(
            predictor.eta[own], np.where(lost, np.nan, np.sqrt(variance))[own], target.link
        )
    tangent = Tangent.of(target, fit, predictor.eta, np.sqrt(variance), lost)
    count = predictor.rows.n_predictors
    pairs = _error_variance(predictor.pairs, which) if count > 1 else np.empty(0)
    by_eta = tangent.by_eta
    total = np.einsum("a...n,abn,b...n->...n", by_eta, polarise(variance, pairs, count), by_eta)
    total = np.where(tangent.is_lost, np.nan, total + _from_others(predictor, tangent))
    return Linked(tangent.centre.T, np.sqrt(np.maximum(total, 0)).T, target.link, target.floor)


def effective_variance(predictor: Predictor, lost: Bools) -> Floats:
    """Return the variance of η that, with all else held, would give its family's mean its error.

    In a truncated family the errors of η and of α are large together, and mostly cancel.
    """
    fit, variance = predictor.fit, np.where(lost, 0.0, predictor.variance)
    if needs_dispersion(fit.problem.family, "mean"):
        own, step = slice(len(predictor.rows.weights)), _ETA_STEP
        target = Target(fit.problem, predictor.rows, "conditional")
        low, high = (target(predictor.eta + s, fit.theta, fit.extra) for s in (-step, step))
        errors = means_with_errors(predictor, "conditional", lost).se * 2 * step / (high - low)
        variance[own] = np.fmin(errors**2, variance[own])
    return variance


def _error_variance(predictor: Predictor, which: str) -> Floats:
    """Return η's error variance. A marginal mean averages over new levels, so omit theirs."""
    if which != "marginal":
        return predictor.variance
    unseen = predictor.rows.free_variance(predictor.fit.covariances, omitted=False)
    return np.maximum(predictor.variance - unseen, 0.0)


def _from_others(predictor: Predictor, tangent: Tangent) -> Floats:
    """Return the variance that θ and the family's parameters add."""
    fit, slopes = predictor.fit, dict(tangent.by_others)
    with_beta, among = np.split(tangent.covariance, [len(fit.beta)])

    def through(moves: Floats) -> Floats:
        return np.einsum("a...n,an->...n", tangent.by_eta, moves.reshape(len(tangent.by_eta), -1))

    for j, pull in _pulls(fit).items():  # the modes follow the family's parameters
        if j in slopes:
            slopes[j] = slopes[j] + through(predictor.response_to(pull[:, None]))
    slopes, total = (
        {j: each for j, each in slopes.items() if each.any()},
        np.zeros_like(tangent.centre),
    )
    for j, slope in slopes.items():
        total += slope * sum(among[j, k] * other for k, other in slopes.items())
        if fit.has_joint_information:
            total += 2 * slope * through(predictor.moved_by(with_beta[:, [j]]))
    return total


def _pulls(fit: Fit) -> dict[int, Floats]:
    """Return how the rows' scores in η move with the cuts, or with a truncated family's α."""
    family, model = fit.problem.family, fit.problem.design.covariance
    if not fit.has_joint_information or not (
        isinstance(family, Ordinal) or needs_dispersion(family, "mean")
    ):
        return {}
    kernel = family.kernel(fit.given, fit.eta)
    scores = family.extra_scores(fit.given, fit.eta, kernel)
    pulls = {len(fit.theta) + j: each[1] for j, each in enumerate(scores)}
    for each in (each for each in model.heterogeneities if each.residual):
        by_row = 2 * family.dispersion_scores(fit.given, fit.eta, kernel)[1]
        jacobian = each.scaling.log_jacobian(fit.theta[each.params])[each.scaling.codes]
        pulls |= {each.params.start + j: by_row * column for j, column in enumerate(jacobian.T)}
    return pulls

"""Likelihood-ratio and score statistics. Equations are those of Foulley et al. (2002)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from glmmx._typing import Floats, Ints
from glmmx.estimation import Fit, Problem, Settings, Start, WorkingFit, estimate
from glmmx.estimation.likelihood.maximum import likelihood_near
from glmmx.estimation.likelihood.profiled import ProfiledPoint, is_profiled
from glmmx.estimation.linear.gaussian import GaussianLikelihood, GaussianPoint
from glmmx.estimation.linear.henderson import BEARABLE, Solution
from glmmx.estimation.problem import MOST_STEPS
from glmmx.exceptions import ModelError
from glmmx.optimise import Frame, differentiate, frame_at, maximise, observed_information

_TOLERABLE = 0.02  # Monte Carlo error, as a share of the statistic: it moves p = 0.05 by 0.002
_CONVEX = 1e-4  # a negative information, in a frame, that is more than the error of differences
_SLACK = 1e-3  # how far below zero the statistic of two converged fits may fall
_NOISE = 4  # Monte Carlo errors by which it may fall further
_ZERO = 1e-8  # a statistic that is rounding, and has p = 1 even in a boundary mixture
_FLAT = 1e-7  # an information, in a frame, that is only rounding
_TOL = 1e-9  # gain at which an ascent stops: far below the digits of a statistic


def chi2_tail(statistic: float, df: float, *, on_boundary: bool = False) -> float:
    """Return the p-value; on a boundary, that of an equal mixture of df − 1 and df (eq. 121–123).

    The mixture is exact in large samples for one variance at zero, and conservative for several.
    """
    if statistic <= _ZERO:
        return 1.0
    plain = float(special.chdtrc(df, statistic))
    fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0
    return (plain + fewer) / 2 if on_boundary else plain


def refit(fit: Fit, problem: Problem | None = None, *, reml: bool | None = None) -> Fit:
    """Fit again, with another fixed part or by another likelihood, starting from the fit."""
    reml = fit.settings.reml if reml is None else reml
    if problem is None and reml == fit.settings.reml:
        return fit
    settings = for_refits(replace(fit.settings, reml=reml))
    problem = problem or fit.problem
    beta = problem.design.fixed.least_squares(fit.problem.fixed_part(fit.beta) - problem.offset)
    theta, model = fit.theta.copy(), problem.design.covariance
    for own, limits in zip(model.sections, model.limits(theta), strict=True):
        if limits and model.correlation:  # at a limit there may be no gradient to leave by
            theta[own] = model.correlation.start
    again = estimate(problem, settings, Start(beta, theta, fit.extra, fit.eta))
    return converged(estimate(problem, settings) if again.trouble else again)


def exactly(fit: Fit) -> Fit:
    """Return the fit by the direct solver."""
    if not fit.probes:
        return fit
    settings = for_refits(replace(fit.settings, solver="direct"))
    start = Start(fit.beta, fit.theta, fit.extra, fit.eta)
    return converged(estimate(fit.problem, settings, start))


def for_refits(settings: Settings) -> Settings:
    """Return settings that reach the same maximum, whatever algorithm and limits the user chose."""
    return replace(settings, algorithm="ai", accelerate=False, maxiter=None, tol=None)


def converged(fit: Fit) -> Fit:
    """Refuse a fit that is not a maximum."""
    if fit.trouble:
        raise ModelError(f"A fit that this result needs did not converge: {fit.trouble}.")
    return fit


def comparable_loglike(fit: Fit) -> float:
    """Return the log-likelihood; for REML, without the constant that depends on the coding of X."""
    if not fit.settings.reml:
        return fit.loglike
    return fit.loglike + fit.problem.design.fixed.log_det_gram / 2


def ratio(full: Fit, restricted: Fit) -> tuple[float, float]:
    """Return twice the gain in log-likelihood, and its Monte Carlo error.

    Fits that share their probes share most of their error. If too much is left, one direct factor
    gives each log-likelihood at its estimates, which are far too near the maximum to matter.
    """
    statistic = 2 * (comparable_loglike(full) - comparable_loglike(restricted))
    a, b = (e.probe_error.of_loglike if e.probe_error else np.zeros(0) for e in (full, restricted))
    norm = np.linalg.norm
    error = 2 * float(norm(a - b) if len(a) == len(b) else norm(a) + norm(b))
    if error <= _TOLERABLE * max(statistic, 1.0):
        return statistic, error
    probed = [each for each in (full, restricted) if each.probes]
    if not all(each.problem.design.joint.is_quick_to_factor(BEARABLE) for each in probed):
        raise ModelError(
            f"The likelihood ratio of {statistic:.3g} has a Monte Carlo error of {error:.2g} from "
            "the iterative solver, too much for a test, and a direct factor would be too costly. "
            "Use a Wald test."
        )
    misses = [_exact_value(each) - each.loglike for each in (full, restricted)]
    return statistic + 2 * (misses[0] - misses[1]), 0.0


def _exact_value(fit: Fit) -> float:
    return replace(fit, probes=None).point.value if fit.probes else fit.loglike


def is_impossible(statistic: float, error: float, slack: float = _SLACK) -> bool:
    """Say whether a likelihood ratio is so far below zero that a fit has missed its maximum."""
    return statistic < -slack - _NOISE * error


def welham_thompson(full: Fit, restricted: Fit, *, project_on_full: bool) -> float:
    """Return Welham and Thompson's statistic D (eq. 120), or A (eq. 117).

    Both models are scored on the error contrasts of one of them.
    """
    full = exactly(full)
    small = full.problem.with_fixed(restricted.problem.design.fixed, restricted.problem.offset)
    contrasts, means = (full.problem, small) if project_on_full else (small, full.problem)
    own = refit(full, contrasts, reml=True)
    assert isinstance(own, WorkingFit)
    other = GaussianLikelihood(means.linear_model(), reml=True, scale=full.settings.known_scale)
    outcome = maximise(_Crossed(own.point, other.at(own.theta)), tol=_TOL, maxiter=MOST_STEPS)
    if outcome.trouble:
        raise ModelError(f"Welham and Thompson's likelihood did not converge: {outcome.trouble}.")
    return 2 * (outcome.point.value - own.loglike) * (-1 if project_on_full else 1)


class _Crossed:
    """The determinants of one model's REML, with the quadratic form of another's (eq. 118)."""

    def __init__(self, determinants: GaussianPoint, quadratic: GaussianPoint) -> None:
        self._determinants, self._quadratic = determinants, quadratic
        self.x, self.region = quadratic.x, quadratic.region
        self.noise = determinants.noise + quadratic.noise
        change = quadratic.solution.quadratic - determinants.solution.quadratic
        self.value = determinants.value - change / 2

    def move(self, x: Floats) -> "_Crossed":
        return _Crossed(self._determinants.move(x), self._quadratic.move(x))

    @cached_property
    def gradient(self) -> Floats:
        return (self._quadratic.seen.vector - self._determinants.expected.vector) / 2

    @property
    def curvature(self) -> Floats:
        return self._quadratic.curvature

    def information(self, frame: Frame) -> Floats:
        slopes = differentiate(lambda x: self.move(x).gradient, self.x, self.gradient, frame)
        return observed_information(slopes, frame, self.curvature)


def score_statistic(full: Problem, restricted: Fit) -> float:
    """Return Rao's statistic for the fixed effects that the full model adds, at an ML fit."""
    problem = restricted.own_problem.with_fixed(full.design.fixed, full.offset)
    if isinstance(restricted, WorkingFit):  # eq. 57: the fall in y'Py at the restricted variances
        return (
            restricted.solution.quadratic
            - Solution(problem.linear_model(), restricted.theta).quadratic
        )
    beta = full.design.fixed.least_squares(
        restricted.problem.fixed_part(restricted.beta) - full.offset
    )
    likelihood = likelihood_near(problem, restricted.settings, restricted.given, restricted.eta)
    point = likelihood.at(
        np.concatenate([beta, restricted.theta, restricted.extra]), restricted.eta
    )
    if is_profiled(problem):
        return _with_beta_eliminated(ProfiledPoint(point, np.inf, None), len(restricted.theta))
    frame = frame_at(point)
    own = _moved_by_score(frame, len(beta), len(restricted.theta))
    basis, information = frame.basis[:, own], point.information(frame)[np.ix_(own, own)]
    if np.linalg.eigvalsh(information)[0] < -_CONVEX:  # take the expected one
        information = basis.T @ point.curvature @ basis
    score = point.gradient @ basis
    return float(score @ linalg.pinvh(information, atol=_FLAT) @ score)


def _moved_by_score(frame: Frame, first: int, n_variances: int) -> Ints:
    """List the coordinates other than the variances.

    Those are held: their observed information with β is mostly noise away from the maximum, and
    makes the test liberal.
    """
    is_variance = (first <= frame.free) & (frame.free < first + n_variances)
    return np.flatnonzero(frame.tangent() & ~is_variance)


def _with_beta_eliminated(point: ProfiledPoint, n_variances: int) -> float:
    """Return the statistic as the part of β, plus what the family's parameters add to it."""
    score, frame = point.whole.gradient[: point.likelihood.n_fixed], frame_at(point)
    statistic = float(score @ point.fixed_covariance @ score)
    if not len(own := _moved_by_score(frame, 0, n_variances)):
        return statistic
    information, _, moves = point.second_order(frame)
    information, basis = information[np.ix_(own, own)], frame.basis[:, own]
    if np.linalg.eigvalsh(information)[0] < -_CONVEX:
        return statistic
    rest = point.gradient @ basis + score @ moves[:, own]
    return statistic + float(rest @ linalg.pinvh(information, atol=_FLAT) @ rest)

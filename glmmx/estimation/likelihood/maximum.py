"""Fit a generalised model by maximum likelihood, with Laplace's approximation or quadrature."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.joint_fit import SLIGHT, JointFit, SplitFit
from glmmx.estimation.likelihood.family_limits import off_family_limits
from glmmx.estimation.likelihood.guesses import guesses
from glmmx.estimation.likelihood.laplace import JointLikelihood, LaplacePoint
from glmmx.estimation.likelihood.profiled import ProfiledPoint, climbable, is_profiled
from glmmx.estimation.likelihood.quadrature import QuadratureLikelihood
from glmmx.estimation.linear.wide_covariance import Covariance
from glmmx.estimation.problem import MOST_STEPS, Problem, Settings, Start
from glmmx.estimation.search.climb import climb, search_from, worth_a_second_look
from glmmx.estimation.uncertainty import Uncertainty
from glmmx.exceptions import ModelError
from glmmx.families import Given
from glmmx.optimise import Frame, InfeasibleError, frame_at, maximise

_MOST_OVER_MEDIAN = 1e3  # caps a row's weight, so that a few rows do not set the typical one
_LEAST_CAP = 1e-3  # of the mean weight: keeps that cap positive when the median is zero
_MOST_OVER_DATA = 100  # caps the typical weight, as a multiple of that at the data


@dataclass(frozen=True)
class LikelihoodFit(JointFit):
    """A maximum of the Laplace or quadrature likelihood."""

    @cached_property
    def point(self) -> LaplacePoint:
        """The likelihood at the estimates."""
        likelihood = likelihood_near(self.own_problem, self.settings, self.given, self.eta)
        return likelihood.at(np.concatenate([self.beta, self.theta, self.extra]), self.eta)

    @cached_property
    def climber(self) -> LaplacePoint | ProfiledPoint:
        """The `point` as the optimiser sees it: with β profiled out if X is wide."""
        return climbable(self.point, self.settings.tolerance(self.problem.design.n_rows))

    def _frame(self) -> Frame:
        region, has_run_off = self.climber.region, self.problem.family.has_run_off(self.extra)
        region = replace(region, held=np.append(region.held[:-1], True)) if has_run_off else region
        return frame_at(self.climber, region)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The inverse of the observed information."""
        with suppress(InfeasibleError, np.linalg.LinAlgError):  # as at the edge of a link's domain
            information = self.point.information(frame := self._frame())
            if np.isfinite(information).all():
                return Uncertainty.on_face(information, frame, self.point.gradient)
        size = len(self.point.x)
        return Uncertainty(np.eye(size), np.full((size, size), np.nan), np.empty((size, 0)))

    def _step_for(self, scores: Floats) -> Floats:
        return self.uncertainty.times(scores)


@dataclass(frozen=True)
class ProfiledFit(SplitFit, LikelihoodFit):
    """A likelihood fit with a wide X, whose β is profiled out."""

    @cached_property
    def _second_order(self) -> tuple[Uncertainty, Floats]:
        """The `uncertainty`, and the part of the information that estimating β takes away."""
        point = self.climber
        assert isinstance(point, ProfiledPoint)
        with suppress(InfeasibleError, np.linalg.LinAlgError):
            information, lost, moves = point.second_order(frame := self._frame())
            if np.isfinite(information).all():
                own = Uncertainty.on_face(information, frame, point.gradient)
                return replace(own, basis=np.vstack([moves, frame.basis])), lost
        unknown = np.full((1, 1), np.nan)
        return Uncertainty(np.ones((len(self.point.x), 1)), unknown, unknown[:, :0]), unknown

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The errors of θ and the family's parameters, and the error that they pass on to β."""
        return self._second_order[0]

    @cached_property
    def held_covariance(self) -> Covariance:
        """The covariance of β, if the other parameters were known."""
        assert isinstance(self.climber, ProfiledPoint)
        return self.climber.fixed_covariance

    @property
    def _flat(self) -> Floats:
        flat, lost = self.uncertainty.flat, self._second_order[1]
        return flat[:, np.einsum("ak,ab,bk->k", flat, lost, flat) > SLIGHT**2]

    def _step_for(self, scores: Floats) -> Floats:
        return self.uncertainty.times(scores) + self._own_part(scores)


def fit_likelihood(problem: Problem, settings: Settings, start: Start) -> LikelihoodFit:
    """Maximise over β, θ and the family's parameters together."""
    design, first = problem.design, _first_point(problem, settings, start)
    tol, local_gain = settings.tolerance(design.n_rows), first.likelihood.reach / 2
    ascend = partial(
        maximise,
        tol=tol,
        maxiter=settings.limit(MOST_STEPS),
        local_gain=local_gain,
        until=attrgetter("whole.is_on_false_peak"),
    )
    thorough, search = worth_a_second_look(design, start), search_from(start)
    origin: Any = climbable(first, tol)
    n_fixed = len(origin.x) - len(first.x) + design.fixed.n_columns  # those that the climb moves
    outcome = climb(origin, ascend, design, n_fixed, thorough=thorough, search=search)
    outcome = off_family_limits(outcome, ascend, thorough=start.beta is None)
    point = outcome.point.whole
    beta, theta, extra = point.likelihood.split(point.x)
    effects = design.random.load(point.mode.standardised, point.density.covariances.loadings)
    history = tuple(replace(step, x=step.x[n_fixed:]) for step in outcome.history)
    trouble, family = outcome.trouble, problem.family
    if isinstance(outcome.point, ProfiledPoint) and not outcome.point.is_settled:
        trouble = trouble or "the fixed effects did not settle"
    if trouble and family.at_edge(point.mode.eta).any():
        trouble = "the likelihood still rises where a mean reaches the end of its range"
    elif trouble and point.is_on_false_peak:
        trouble = (
            "Laplace's approximation has a false peak, where two explanations of a level's rows "
            f"fit equally well ({family.on_false_peak})"
        )
    elif trouble and (cause := family.why_not_converged(point.density.given, point.mode.kernel)):
        trouble += f" ({cause})"
    return (ProfiledFit if is_profiled(problem) else LikelihoodFit)(
        problem, settings, beta, theta, extra, effects, point.value, history, trouble
    ).at(point)


def likelihood_near(
    problem: Problem, settings: Settings, given: Given, eta: Floats
) -> JointLikelihood:
    """Return the method's likelihood, with the units of its steps set by the weights at η."""
    family = problem.family
    weights = problem.fisher_weights(given, eta)
    typical = np.mean(
        np.minimum(weights, _MOST_OVER_MEDIAN * np.median(weights) + _LEAST_CAP * weights.mean())
    )
    # At an absurd η the units would be so small that β could not move, and seem converged.
    at_data = problem.fisher_weights(given, family.start_predictor(problem.y, problem.weights))
    row_variance = 1 / float(np.fmin(typical, _MOST_OVER_DATA * at_data.mean()))
    if settings.method == "agq" and problem.design.terms:
        return QuadratureLikelihood(problem, settings.known_scale, row_variance, settings.n_points)
    return JointLikelihood(problem, settings.known_scale, row_variance)


def _first_point(problem: Problem, settings: Settings, start: Start) -> LaplacePoint:
    for beta, theta, extra, eta in guesses(problem, replace(settings, reml=False), start):
        with suppress(InfeasibleError, np.linalg.LinAlgError):
            given = Given(problem.y, problem.weights, theta[problem.design.covariance.scale], extra)
            likelihood = likelihood_near(problem, settings, given, eta)
            point = likelihood.at(np.concatenate([beta, theta, extra]), eta)
            if np.isfinite(point.value):
                return point
    raise ModelError(
        f"No starting values keep every mean in range under the {problem.family.link.name} link. "
        "Give start_params, add an intercept, or use another link."
    )

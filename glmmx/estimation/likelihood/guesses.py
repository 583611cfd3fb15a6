"""Where the search for the maximum of a likelihood starts."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.bounds import VarianceBounds
from glmmx.estimation.likelihood.joint_curvature import working_model
from glmmx.estimation.likelihood.modes import JointDensity
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linearised.fixed_point import ROUGH_TOL, warm_up
from glmmx.estimation.linearised.working import Parts
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.families import Given, WithZeros
from glmmx.families.links import NoFiniteAnswerError
from glmmx.optimise import InfeasibleError, maximise

Guess = tuple[Floats, Floats, Floats, Floats]  # β, θ, the family's parameters and η

_TURNS = 3  # of scoring; a start need only be rough
_LONGEST_STEP = 2.0  # of one row's η, in a turn of scoring
_FIRST_SHARE = 0.1  # of a row's working variance: off zero, yet small enough to keep means valid


def guesses(problem: Problem, settings: Settings, start: Start) -> Iterator[Guess]:
    """Yield starts in turn: the caller's, one from a few working models, and a constant fit."""
    if not (start.beta is None or start.theta is None or start.extra is None or start.eta is None):
        yield start.beta, start.theta, start.extra, start.eta
    with suppress(NoFiniteAnswerError, InfeasibleError, np.linalg.LinAlgError):
        if problem.design.predictors.count == 1:
            yield from _by_schall(problem, settings, start)
        else:
            yield _by_scoring(problem, settings, start)
    yield flat_guess(problem, settings, start)


def _by_schall(problem: Problem, settings: Settings, start: Start) -> Iterator[Guess]:
    state, turn = warm_up(problem, settings, start)
    point = turn.outcome.point
    beta = point.solution.beta if start.beta is None else start.beta
    theta = start.override(point.x, point.likelihood.bounds.known)
    after, before = Parts.of(turn.image, problem.design), Parts.of(state, problem.design)
    extra = after.extra if start.extra is None else start.extra
    for each in (after, before):
        yield beta, theta, extra, each.fixed + each.random


def _by_scoring(problem: Problem, settings: Settings, start: Start) -> Guess:
    """Take turns of Fisher's scoring from the data, which needs no variance function."""
    design, family = problem.design, problem.family
    _, theta, extra, _ = flat_guess(problem, settings, start)
    eta = family.start_predictor(problem.y, problem.weights)
    nothing = np.zeros(design.fixed.n_columns)
    scale = float(theta[design.covariance.scale])
    for turn in range(_TURNS):
        covariances = Covariances(design.covariance, theta)
        density = JointDensity(problem, nothing, covariances, problem.given(covariances, extra))
        model = working_model(density, eta, family.kernel(density.given, eta)[1])[0]
        likelihood = GaussianLikelihood(model, reml=False, scale=scale)
        point = maximise(likelihood.at(theta), tol=ROUGH_TOL, maxiter=2 * bool(turn)).point
        solution, theta = point.solution, point.x
        random = design.random_part(solution.effects, solution.covariances)
        step = problem.fixed_part(solution.beta) + random - eta
        eta = eta + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    beta = solution.beta if start.beta is None else start.beta
    return beta, _with_start(problem, settings, start, theta), extra, eta


def flat_guess(problem: Problem, settings: Settings, start: Start) -> Guess:
    """Give each predictor one value in all rows, and each term a small variance."""
    design, family = problem.design, problem.family
    model, predictors = design.covariance, design.predictors
    extra = family.extra_start(problem.y, problem.weights) if start.extra is None else start.extra
    near = family.start_predictor(problem.y, problem.weights).reshape(predictors.count, -1)
    levels = near.mean(axis=1).repeat(predictors.n_rows)
    beta = design.fixed.least_squares(levels - problem.offset) if start.beta is None else start.beta
    eta, unit = problem.fixed_part(beta), Given(problem.y, problem.weights, 1.0, extra)
    scale = settings.known_scale or _first_scale(problem, unit, eta)
    variance = _FIRST_SHARE * scale / float(problem.fisher_weights(unit, eta).mean())
    theta = model.homogeneous([variance] * len(model.terms), scale)
    return beta, _with_start(problem, settings, start, theta), extra, eta


def _with_start(problem: Problem, settings: Settings, start: Start, theta: Floats) -> Floats:
    floor = 0.0 if settings.known_scale is None else None
    return start.override(theta, VarianceBounds(problem.design.covariance, floor).known)


def _first_scale(problem: Problem, unit: Given, eta: Floats) -> float:
    """Return the mean deviance; with a zero part, that of the other rows."""
    family = problem.family
    if isinstance(family, WithZeros):
        own = problem.y > 0
        family, unit, eta = family.conditional, unit.of(own), eta[: len(own)][own]
    return float(family.deviances(unit, eta).mean())

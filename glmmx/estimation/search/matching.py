"""Find the θ at which reported variance components take the user's starting values."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.bounds import VarianceBounds
from glmmx.estimation.likelihood.guesses import flat_guess
from glmmx.estimation.linearised.linearisations import Predictor, Schall
from glmmx.estimation.linearised.working import WorkingModels
from glmmx.estimation.problem import Problem, Settings, Start
from glmmx.exceptions import ModelError
from glmmx.families.links import NoFiniteAnswerError
from glmmx.optimise import InfeasibleError, Region
from glmmx.optimise.inversion import EXACT, Function, Miss, invert

_MOST_STEPS = 100  # a step changes a value about tenfold at least
_NEAR_ZERO = 1e-3  # of its usual size, for a zero that a log scale cannot reach or come back from
_MOVED = 1e-8  # of a parameter's unit: less is the error of a numerical derivative
_MOST_MENDS = 30  # of a matrix that is not positive semi-definite
_ROUNDED = 0.1  # relative change that may make a matrix valid, as when its entries were rounded
_POLISH_STEPS = 4  # enough to reach a zero inside the range, but not the end of a log scale


def usual_start(problem: Problem, settings: Settings) -> Floats:
    """Return θ and the family's parameters, of the size that the data suggest."""
    family, model = problem.family, problem.design.covariance
    extra, nothing = family.extra_start(problem.y, problem.weights), np.zeros(len(problem.y))
    theta = model.homogeneous([1.0] * len(model.terms), settings.known_scale or 1.0)
    if problem.design.predictors.count > 1:
        return np.concatenate(flat_guess(problem, settings, Start())[1:3])
    with suppress(NoFiniteAnswerError, InfeasibleError):
        eta = Predictor(family.start_predictor(problem.y, problem.weights), nothing, nothing)
        theta = WorkingModels(problem, settings, Schall(family)).likelihood(eta, extra).start()
    return np.concatenate([theta, extra])


def matching_start(
    problem: Problem, settings: Settings, values: Function, usual: Floats, targets: Floats
) -> tuple[Floats, Floats | None]:
    """Return the θ and family's parameters whose ``values`` are nearest to the targets.

    A NaN among the targets is free. Parameters on which no target depends come back as NaN or None.
    """
    model, region = problem.design.covariance, _region(problem, settings, usual)
    defaults = values(usual)
    typical = np.where(defaults == 0, 1.0, np.abs(defaults))

    def towards(aims: Floats) -> Miss:
        sizes = np.where(np.abs(aims) > 0, np.abs(aims), typical)
        return Miss(values, aims, sizes)

    exactly = towards(targets)
    near = np.where(targets == 0, _NEAR_ZERO * defaults, targets)
    # Values that are not given stay as usual, so far as those that are given let them.
    x = invert(towards(np.where(np.isnan(near), defaults, near)), usual, region, _MOST_STEPS)
    x = invert(towards(near), x, region, _MOST_STEPS)
    used = exactly.jacobian(x, region).any(axis=0) | (np.abs(x - usual) > _MOVED * region.units)
    bounded = np.flatnonzero((region.lower == 0) & ~region.held)
    blocks = [block for block in model.blocks if not region.held[block].any()]
    for place in (*blocks, *bounded[bounded != model.scale]):
        zeroed = x.copy()
        zeroed[place] = 0.0
        if np.linalg.norm(exactly(zeroed)) < np.linalg.norm(exactly(x)):
            x = zeroed
    if np.abs(exactly(polished := invert(exactly, x, region, _POLISH_STEPS))).max() < EXACT:
        x = polished
    x = _valid(x, towards(np.where(targets == 0, values(x), targets)), region)
    for block in model.blocks:  # a matrix is taken whole, or it might not be a valid one
        used[block] = used[block].any()
    if model.scale_is_unit and used[model.scale :][: model.n_params - model.scale].any():
        used[model.scale] = used[model.correlated] = True
    theta, extra = np.split(np.where(used, x, np.nan), [model.n_params])
    return theta, None if np.isnan(extra).all() else x[model.n_params :]


def _region(problem: Problem, settings: Settings, usual: Floats) -> Region:
    model = problem.design.covariance
    theta, extra = np.split(usual, [model.n_params])
    bounds = VarianceBounds(model, 0.0 if settings.known_scale is None else None)
    variances = np.abs(theta[: model.scale]).max(initial=0.0) or theta[model.scale]
    region = replace(bounds.around(theta, variances), held=bounds.known)
    region.lower[model.scale] = 0.0
    return region.then(problem.extra_region(extra))


def _valid(x: Floats, miss: Miss, region: Region) -> Floats:
    """Make the matrices positive semi-definite, if possible through what was not given."""
    before = np.abs(miss(x))
    for _ in range(_MOST_MENDS):
        nearest = region.project(x)
        worse = (np.abs(miss(nearest)) - before).max()
        if worse < EXACT:
            break
        x = invert(miss, 2 * nearest - x, region, _MOST_STEPS)  # mirrored, to get inside
    if worse > _ROUNDED:
        raise ModelError(
            "The variances and covariances in start_params must form a positive semi-definite "
            "matrix."
        )
    return nearest

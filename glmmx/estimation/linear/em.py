"""The loop that EM and its relatives share."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.linear import em_updates
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.problem import MOST_STEPS
from glmmx.optimise import Outcome, Step, best_step, extrapolate, line_search, maximise, try_move

Update = Callable[[GaussianPoint], Floats]

_BOUNDARY_PATIENCE = 20  # updates that creep near a boundary before a second-order step is taken
_ROUNDING = 1e-5  # of a likelihood whose equations are badly conditioned, as by a singular relmat
_MOST_MODES = 6  # rates of convergence to extrapolate; more would be badly conditioned
_LONG_STEP = 4  # the largest step over this counts as heading for a log scale's boundary
_MOST_HALVINGS = 20  # of an update that lowers the likelihood, before it is given up
_AITKEN_TRIES = 3  # each half as far; a failed extrapolation should cost little


def iterate(
    point: GaussianPoint, update: Update, *, kind: str, tol: float, maxiter: int, accelerate: bool
) -> Outcome[GaussianPoint]:
    """Repeat an update, and then one for each kind of shape parameter, until near the optimum.

    Nearness is the gain that a second-order step predicts, since a slow algorithm moves little
    even when far away. These updates only creep towards a boundary, and can neither leave it nor
    turn on it; there, an occasional second-order step does that, and a few more end the fit. These
    are recorded as "boundary".
    """
    model = point.solution.design.covariance
    updates = [update]
    updates += [partial(em_updates.heterogeneity, each=h) for h in model.heterogeneities]
    if not point.region.held[model.correlated].all():
        updates.append(em_updates.correlation)
    history = [Step("start", point.value, point.x)]
    recent, near_boundary = [point.x], 0
    while True:
        target, gain = best_step(point.region, point.x, point.gradient, point.curvature)
        bound = _meets_boundary(point, target)
        if bound and gain < max(tol, _ROUNDING):
            last = maximise(point, tol=tol, maxiter=MOST_STEPS)
            history += [replace(step, kind="boundary") for step in last.history[1:]]
            return replace(last, history=tuple(history))
        if gain < tol:
            return Outcome(point, tuple(history))
        if len(history) > maxiter:
            return Outcome(point, tuple(history), f"the limit of {maxiter} iterations was reached")
        near_boundary = near_boundary + 1 if bound else 0
        if near_boundary > _BOUNDARY_PATIENCE:
            point, step = line_search(point, target) or point, "boundary"
            near_boundary = 0
        elif accelerate and len(recent) > min(model.n_params, _MOST_MODES) + 1:
            point, step = _aitken(point, recent), "aitken"
        else:
            for each in updates:
                point = _no_lower(point, each(point))
            if np.array_equal(point.x, recent[-1]) and not bound:
                trouble = "no step raised the likelihood" if gain > _ROUNDING else ""
                return Outcome(point, tuple(history), trouble)
            step = kind
        recent = [*recent, point.x] if step == kind else [point.x]
        if step != "aitken" or point.x is not history[-1].x:
            history.append(Step(step, point.value, point.x))


def _meets_boundary(point: GaussianPoint, target: Floats) -> bool:
    """Say whether a second-order step meets the boundary; on a log scale, that is a long step."""
    region = point.region
    is_long = (np.abs(target - point.x) > region.largest_step / _LONG_STEP).any()
    return bool(is_long) or region.touches(target) or region.touches(point.x)


def _no_lower(point: GaussianPoint, target: Floats) -> GaussianPoint:
    """Move to the target, or part of the way: only a true EM step is sure not to go down."""
    for _ in range(_MOST_HALVINGS):
        moved = try_move(point, point.region.project(target))
        if moved is not None and _rises(point, moved):
            return moved
        target = (point.x + target) / 2
    return point


def _rises(point: GaussianPoint, moved: GaussianPoint) -> bool:
    """Compare the values; where they differ by little, the slopes have more correct digits."""
    fall = point.value - moved.value
    if fall <= point.noise or fall > _ROUNDING:
        return fall <= point.noise
    return bool((point.gradient + moved.gradient) @ (moved.x - point.x) >= 0)


def _aitken(point: GaussianPoint, recent: list[Floats]) -> GaussianPoint:
    steps = np.diff(recent, axis=0)
    if (steps[:-1] == steps[-1]).all(axis=1).any():  # at rest on a boundary
        return point
    limit = extrapolate(recent[1:], list(steps), 1 / point.region.units)
    for _ in range(_AITKEN_TRIES):
        inside = point.region.contains(limit)
        moved = try_move(point, limit) if inside else None
        if moved is not None and moved.value > point.value:
            return moved
        limit = (point.x + limit) / 2
    return point

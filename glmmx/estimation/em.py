"""The loop that EM and its relatives share."""

from collections.abc import Callable
from functools import partial

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation import em_updates
from glmmx.estimation.gaussian import GaussianPoint
from glmmx.optimise import Outcome, Step, best_step, extrapolate, line_search, try_move

Update = Callable[[GaussianPoint], Floats]

_BOUNDARY_PATIENCE = 20


def iterate(
    point: GaussianPoint, update: Update, *, kind: str, tol: float, maxiter: int, accelerate: bool
) -> Outcome[GaussianPoint]:
    """Repeat an update, and then one for each kind of shape parameter, until near the optimum.

    Nearness is the gain that a second-order step predicts, since a slow algorithm moves little
    even when far away. These updates only creep towards a boundary, and can neither leave it nor
    turn on it; there, an occasional second-order step does that, and is recorded as "boundary".
    """
    model = point.solution.design.covariance
    updates: list[Update] = [
        update,
        *(partial(em_updates.heterogeneity, each=h) for h in model.heterogeneities),
    ]
    updates += [em_updates.correlation] * (model.correlation is not None)
    history = [Step("start", point.value, point.x)]
    recent, near_boundary = [point.x], 0
    while True:
        target, gain = best_step(point.region, point.x, point.gradient, point.curvature)
        bound = point.region.touches(target) or point.region.touches(point.x)
        arrived = point.region.touches(target) == point.region.touches(point.x)
        if gain < tol and (arrived or history[-1].kind == "boundary"):
            return Outcome(point, tuple(history))
        if len(history) > maxiter:
            return Outcome(point, tuple(history), f"the limit of {maxiter} iterations was reached")
        near_boundary = near_boundary + 1 if bound else 0
        if near_boundary > _BOUNDARY_PATIENCE or gain < tol:
            point, step = line_search(point, target) or point, "boundary"
            near_boundary = 0
        elif accelerate and len(recent) > min(model.n_params, 6) + 1:
            point, step = _aitken(point, recent), "aitken"
        else:
            for each in updates:
                point = _no_lower(point, each(point))
            step = kind
        recent = [*recent, point.x] if step == kind else [point.x]
        if step != "aitken" or point.x is not history[-1].x:
            history.append(Step(step, point.value, point.x))


def _no_lower(point: GaussianPoint, target: Floats) -> GaussianPoint:
    """Move to the target, or part of the way: only a true EM step is sure not to go down."""
    for _ in range(20):
        moved = try_move(point, point.region.project(target))
        if moved is not None and moved.value >= point.value - point.noise:
            return moved
        target = (point.x + target) / 2
    return point


def _aitken(point: GaussianPoint, recent: list[Floats]) -> GaussianPoint:
    limit = extrapolate(recent[1:], list(np.diff(recent, axis=0)), 1 / point.region.units)
    for _ in range(3):
        inside = point.region.contains(limit)
        moved = try_move(point, limit) if inside else None
        if moved is not None and moved.value > point.value:
            return moved
        limit = (point.x + limit) / 2
    return point

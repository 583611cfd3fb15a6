"""Second-order steps with a line search.

The step uses a cheap curvature, such as the average information, mended by the last few changes
of the gradient. If that stalls, it uses the true Hessian.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from glmmx._progress import tick
from glmmx._typing import Floats
from glmmx.optimise.frame import Frame
from glmmx.optimise.hessian import Differentiable, frame_at
from glmmx.optimise.step import best_step
from glmmx.optimise.turning import turning_path

P = TypeVar("P", bound="Point")

_ROUNDING_GAIN = 1e-6  # a gain that may be lost in the rounding of a badly conditioned problem
_MOST_NOISE = 1e-2  # cap on a trial point's extra rounding error, lest a wild point excuse any loss
# times the largest curvature, to outweigh negative curvature across a boundary
_BLOCKED_STIFFNESS = 100
_LOCAL_GAIN = 2.0  # in log-likelihood: the gain of a step of two standard errors
_MOST_SECANTS = 12  # older changes of the gradient describe the curvature too far away
# cheap steps before the true Hessian is used, beside half a step for each parameter
_LEAST_PATIENCE = 10
# parameters that add to that wait, so that a large model gets the true Hessian too
_MOST_COUNTED = 150
_MOST_TRIALS = 25  # of a line search, after which the step is too short to matter
_TURNING_TRIALS = 6  # fewer on the curved path, which is only an alternative to the straight one
# share of the modelled curvature that a BFGS update must keep, to stay definite
_LEAST_CURVATURE = 1e-3
_ARMIJO = 0.05  # share of the linear gain that a step must achieve
_LEAST_KEPT = 0.2  # of a rejected step, lest one wild value collapse it
_MOST_KEPT = 0.6  # of a rejected step, so that the search makes progress


class InfeasibleError(ArithmeticError):
    """The function has no value at this point."""


class Point(Differentiable, Protocol):
    """The function at one point, from which others can be reached."""

    @property
    def value(self) -> float:
        """The function's value."""

    @property
    def noise(self) -> float:
        """The rounding error of the value."""

    def move(self: P, x: Floats) -> P:
        """Return the function at another point."""

    def information(self, frame: Frame) -> Floats:
        """Return minus the Hessian, in a frame."""


@dataclass(frozen=True)
class Step:
    """One line of an iteration's history."""

    kind: str
    value: float
    x: Floats


@dataclass(frozen=True)
class Outcome(Generic[P]):
    """Where an iteration ended. ``trouble`` is empty if it converged."""

    point: P
    history: tuple[Step, ...]
    trouble: str = ""


def try_move(point: P, x: Floats) -> P | None:
    """Return the function at another point, or None if it has no value there."""
    try:
        moved = point.move(x)
        return moved if np.isfinite(moved.value) else None
    except (InfeasibleError, np.linalg.LinAlgError):
        return None


def true_curvature(point: Point) -> Floats:
    """Return minus the Hessian, made definite at the expense of the directions that are blocked."""
    frame = frame_at(point)
    information = point.information(frame)
    if lapack.dpotrf(information)[1]:
        blocked = ~frame.tangent()
        information = information + np.diag(
            blocked * _BLOCKED_STIFFNESS * np.abs(information).max()
        )
    return frame.to_parameters(information)


def maximise(
    point: P,
    *,
    tol: float,
    maxiter: int,
    curvature: Callable[[P], Floats] | None = None,
    kind: str = "quasi-newton",
    local_gain: float = _LOCAL_GAIN,
    until: Callable[[P], bool] | None = None,
) -> Outcome[P]:
    """Climb until the predicted gain is below ``tol``, and take that last step too.

    A given ``curvature`` is used as it is, without corrections. A step that gains more than
    ``local_gain`` says too little about the curvature where it ends to correct it. The climb is
    given up at the first point for which ``until`` is true.
    """
    history = [Step("start", point.value, point.x)]
    if point.region.held.all():
        return Outcome(point, tuple(history))
    point = _lifted(point)
    secants: deque[tuple[Floats, Floats]] = deque(maxlen=_MOST_SECANTS)
    stalled = False
    patience = _LEAST_PATIENCE + min(len(point.x), _MOST_COUNTED) // 2
    for iteration in range(maxiter):
        tick()
        exact = stalled or (iteration >= patience and curvature is None)
        try:
            if exact:
                matrix = true_curvature(point)
            elif curvature is None:
                matrix = _mended(point.curvature, secants)
            else:
                matrix = curvature(point)
            target, gain = best_step(point.region, point.x, point.gradient, matrix)
        except (InfeasibleError, np.linalg.LinAlgError):
            gain = np.nan
        if not np.isfinite(gain):
            return Outcome(point, tuple(history), "the derivatives are not finite")
        moved = line_search(point, target, 1 if gain < tol else _MOST_TRIALS)
        if (exact or iteration >= patience) and gain > _ROUNDING_GAIN and point.region.free_cones:
            moved = _best_of(moved, _turn(point, matrix))
        if moved is not None:
            history.append(Step("newton" if exact else kind, moved.value, moved.x))
        if gain < tol or (exact and gain < _ROUNDING_GAIN and _no_gain(point, moved)):
            return Outcome(moved or point, tuple(history))
        if moved is None and exact:
            return Outcome(point, tuple(history), "no step raised the likelihood")
        stalled = stalled or moved is None
        if moved is not None:
            if gain < local_gain:
                secants.append((moved.x - point.x, point.gradient - moved.gradient))
            else:
                secants.clear()
            point = moved
            if until is not None and until(point):
                return Outcome(point, tuple(history), "the climb was given up")
    return Outcome(point, tuple(history), f"the limit of {maxiter} iterations was reached")


def _lifted(point: P) -> P:
    """Move a start up to its bounds. From below them, the predicted loss looks like convergence."""
    lifted = np.where(point.region.held, point.x, np.maximum(point.x, point.region.lower))
    return point.move(lifted) if (lifted > point.x).any() else point


def _no_gain(point: Point, moved: Point | None) -> bool:
    return moved is None or moved.value <= point.value + point.noise


def _mended(curvature: Floats, secants: deque[tuple[Floats, Floats]]) -> Floats:
    """Apply BFGS updates, oldest first."""
    for step, change in secants:
        pushed = curvature @ step
        modelled, seen = step @ pushed, step @ change
        if 0 < _LEAST_CURVATURE * modelled < seen:
            curvature = curvature + np.outer(change, change / seen)
            curvature -= np.outer(pushed, pushed / modelled)
    return curvature


def _turn(point: P, curvature: Floats) -> P | None:
    path, slope = turning_path(point.region, point.x, point.gradient, curvature, frame_at(point))
    return _back_off(point, path, slope, _TURNING_TRIALS)


def _best_of(first: P | None, second: P | None) -> P | None:
    return second if first is None or (second is not None and second.value > first.value) else first


def line_search(point: P, target: Floats, n_trials: int = _MOST_TRIALS) -> P | None:
    """Go to the target, or part of the way along a straight line; None if nothing is gained."""
    step = target - point.x

    def path(length: float) -> Floats:
        return target if length == 1 else point.x + length * step

    return _back_off(point, path, float(point.gradient @ step), n_trials)


def _back_off(point: P, path: Callable[[float], Floats], slope: float, n_trials: int) -> P | None:
    """Shorten the step until the value rises enough (Armijo)."""
    length = 1.0
    for _ in range(n_trials):
        moved = try_move(point, path(length))
        rise = -np.inf if moved is None else moved.value - point.value
        noise = point.noise + (min(moved.noise, point.noise + _MOST_NOISE) if moved else 0.0)
        if moved is not None and rise >= _ARMIJO * length * slope - noise:
            return moved
        if length * slope < point.noise:
            break
        best = slope * length / (2 * (slope * length - rise))
        length *= min(max(best, _LEAST_KEPT), _MOST_KEPT)
    return None

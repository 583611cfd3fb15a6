"""The likelihood with β at its best, for so many fixed effects that their Hessian is too large.

The optimiser then sees only θ and the family's parameters. β is found by Newton's method, in which
Henderson's sparse equations stand in for that Hessian.
"""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.likelihood.joint_curvature import fixed_covariance, joint_curvature
from glmmx.estimation.likelihood.laplace import LaplacePoint
from glmmx.estimation.linear.wide_covariance import Covariance
from glmmx.estimation.problem import Problem
from glmmx.optimise import Frame, InfeasibleError, differentiate, line_search, observed_information

_MOST_STEPS = 100  # in β; a separated level creeps towards infinity, and needs the most
_QUICK_FALL = 0.05  # of the gain in one step; if it falls less, the stand-in is out of date
_STALLED = 1e-5  # a gain that rounding may keep from falling
_NO_FALL = 0.9  # a gain above this share of the previous one has stopped falling
_TIGHTER = 10  # β is solved this much more tightly, so that its error does not stall the optimiser


def is_profiled(problem: Problem) -> bool:
    """Say whether β is left out of the optimiser. Near a barrier the stand-in is too poor."""
    return problem.design.fixed.is_wide and not problem.family.has_barrier


def climbable(point: LaplacePoint, tol: float) -> "LaplacePoint | ProfiledPoint":
    """Return the function for the optimiser, which is to reach a gain of ``tol``."""
    is_wide = is_profiled(point.likelihood.problem)
    return ProfiledPoint(point, tol / _TIGHTER, None) if is_wide else point


class ProfiledPoint:
    """The likelihood maximised over β, at the other parameters of a guess.

    Parameters
    ----------
    guess : LaplacePoint
    enough : float
        The gain that is not worth another step in β.
    steering : covariance, optional
        A stand-in for the inverse Hessian in β, from nearby.
    """

    def __init__(self, guess: LaplacePoint, enough: float, steering: Covariance | None) -> None:
        self.likelihood, self._enough = guess.likelihood, enough
        self._first = first = guess.likelihood.n_fixed
        self.whole, self._steering, left = _best_beta(guess, enough, steering)
        self.x, self.gradient = self.whole.x[first:], self.whole.gradient[first:]
        self.is_settled = left < max(enough, _STALLED)
        self.value, self.noise = self.whole.value, self.whole.noise + left * self.is_settled
        self.region = guess.likelihood.region_beyond_fixed(self.whole.x)
        self.row_variance = guess.row_variance

    def alike(self, whole: LaplacePoint) -> "ProfiledPoint":
        """Return a point that need not be near, with its β at its best."""
        return ProfiledPoint(whole, self._enough, None)

    def _with_beta(self, x: Floats) -> Floats:
        return np.concatenate([self.whole.x[: self._first], x])

    def move(self, x: Floats) -> "ProfiledPoint":
        """Return the likelihood at another θ and other parameters of the family."""
        moved = ProfiledPoint(self.whole.move(self._with_beta(x)), self._enough, self._steering)
        if self.is_settled and not moved.is_settled:
            raise InfeasibleError
        return moved

    @cached_property
    def curvature(self) -> Floats:
        """A stand-in for minus the Hessian, from the working linear model."""
        return joint_curvature(self.whole.mode, self.likelihood.known_scale, profiled=True)

    @cached_property
    def fixed_covariance(self) -> Covariance:
        """The covariance of β, if the other parameters were known."""
        return fixed_covariance(self.whole.mode)

    def second_order(self, frame: Frame) -> tuple[Floats, Floats, Floats]:
        """Return the profiled information, what estimating β took from it, and ∂β̂/∂(frame)."""

        def gradient(x: Floats) -> Floats:
            return self.whole.nudge(self._with_beta(x)).gradient

        slopes = differentiate(gradient, self.x, gradient(self.x), frame, order=1)
        pulls, own = np.split(slopes, [self._first], axis=1)
        moves = self.fixed_covariance @ pulls.T
        lost = (pulls @ moves + moves.T @ pulls.T) / 2
        return observed_information(own, frame, self.curvature) - lost, lost, moves

    def information(self, frame: Frame) -> Floats:
        """Return the observed information, in a frame."""
        return self.second_order(frame)[0]


def _best_beta(
    point: LaplacePoint, enough: float, steering: Covariance | None
) -> tuple[LaplacePoint, Covariance, float]:
    """Return the point with the best β, the latest stand-in, and the gain that is left."""
    count, before = point.likelihood.n_fixed, np.inf
    steering = fixed_covariance(point.mode) if steering is None else steering
    for _ in range(_MOST_STEPS):
        score = point.gradient[:count]
        step = steering @ score
        if enough < step @ score / 2 > _QUICK_FALL * before:
            steering = fixed_covariance(point.mode)
            step = steering @ score
        gain = float(step @ score) / 2
        if gain < enough or _NO_FALL * before < gain < _STALLED:
            return point, steering, gain
        moved = line_search(point, point.x + np.pad(step, (0, len(point.x) - count)))
        if moved is None:
            break
        point, before = moved, gain
    return point, steering, gain

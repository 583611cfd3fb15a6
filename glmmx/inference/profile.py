"""Profile likelihoods, of a fixed effect or of any smooth function of the variance parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.design import FixedBasis
from glmmx.estimation import Fit
from glmmx.exceptions import ModelError
from glmmx.inference.likelihood_ratio import refit
from glmmx.optimise import Frame, InfeasibleError, Point, maximise
from glmmx.optimise.matrices import positive_definite

Function = Callable[[Floats], float]


@dataclass(frozen=True)
class Profile:
    """A curve through the estimate, which is at position zero.

    ``at`` takes a position, in rough standard errors, and returns the parameter's value there and
    the square root of the likelihood-ratio statistic.
    """

    at: Callable[[float], tuple[float, float]]
    lowest: float = -np.inf
    highest: float = np.inf

    def position_of(self, root: float) -> float | None:
        """Return where the signed root takes this value, or None if it never gets there."""
        sign, inner, outer = np.sign(root), 0.0, root
        end = self.highest if root > 0 else self.lowest
        for _ in range(14):
            value, reached = self.at(outer)
            if reached >= abs(root):
                return optimize.brentq(lambda t: self.at(t)[1] - abs(root), inner, outer, xtol=1e-5)
            if value == end:
                break
            inner, outer = outer, outer * 2.2 + sign
        return None

    def limits(self, root: float) -> tuple[float, float]:
        """Return the interval within which the root is below a quantile of the normal."""
        low, high = self.position_of(-root), self.position_of(root)
        return (
            self.lowest if low is None else self.at(low)[0],
            self.highest if high is None else self.at(high)[0],
        )


def _root(best: float, value: float) -> float:
    if value > best + 1e-3:
        raise ModelError(
            f"Profiling found a log-likelihood {value - best:.3g} above the fit's, so the fit is a "
            "local maximum. Refit from other start_params."
        )
    return float(np.sqrt(2 * max(best - value, 0.0)))


def fixed_profile(fit: Fit, column: int, estimate: float, se: float) -> Profile:
    """Profile the coefficient of one of the user's columns, by moving it to the offset."""
    problem, fixed = fit.problem, fit.problem.design.fixed
    others = np.flatnonzero(fixed.kept & (np.arange(len(fixed.kept)) != column))
    reduced, own = FixedBasis(fixed.matrix[:, others]), fixed.matrix[:, [column]] @ np.ones(1)

    def at(position: float) -> tuple[float, float]:
        value = estimate + position * se
        try:
            held = refit(fit, problem.with_fixed(reduced, problem.offset + value * own))
        except ModelError:  # so far out that nothing fits
            return value, 1e3
        return value, _root(fit.loglike, held.loglike)

    return Profile(at)


def function_profile(
    best: Point,
    function: Function,
    slope: Callable[[Floats], Floats],
    lowest: float,
    highest: float,
) -> Profile:
    """Profile a function of a point's parameters.

    Whatever maximises the likelihood less a penalty on the function lies on its profile, so a
    spring that pulls the function towards a moving target traces the curve exactly.
    """
    free = ~best.region.held
    curvature = positive_definite(best.region.stiffen(best.curvature, 1e-3))[np.ix_(free, free)]
    gradient, centre = slope(best.x)[free], function(best.x)
    se = float(np.sqrt(gradient @ np.linalg.solve(curvature, gradient)))
    solved = {0.0: best}

    def at(position: float) -> tuple[float, float]:
        if position not in solved:
            inner = [t for t in solved if 0 <= t / position < 1]
            stiffness = 30 / (se * max(1.0, position / 4)) ** 2
            spring = _Spring(function, slope, centre + position * se, stiffness)
            start = _Pulled(solved[max(inner, key=abs)], spring)
            solved[position] = maximise(start, tol=1e-9, maxiter=200).point.free
        value = function(solved[position].x)
        for end in (lowest, highest):
            value = end if abs(value - end) < 1e-7 * se else value
        return value, _root(best.value, solved[position].value)

    return (
        Profile(at, lowest, highest) if se > 0 else Profile(lambda _: (np.nan, 0.0), np.nan, np.nan)
    )


@dataclass(frozen=True)
class _Spring:
    function: Function
    slope: Callable[[Floats], Floats]
    target: float
    stiffness: float


class _Pulled:
    """A likelihood less the energy of a spring."""

    def __init__(self, free: Point, spring: _Spring) -> None:
        self.free, self._spring = free, spring
        self._stretch = spring.function(free.x) - spring.target
        if not np.isfinite(self._stretch):
            raise InfeasibleError
        energy = spring.stiffness * self._stretch**2 / 2
        self.x, self.region = free.x, free.region
        self.value, self.noise = free.value - energy, free.noise + 1e-13 * energy

    def move(self, x: Floats) -> "_Pulled":
        return _Pulled(self.free.move(x), self._spring)

    @cached_property
    def _slope(self) -> Floats:
        return self._spring.slope(self.x)

    @cached_property
    def gradient(self) -> Floats:
        return self.free.gradient - self._spring.stiffness * self._stretch * self._slope

    @property
    def curvature(self) -> Floats:
        return self.free.curvature + self._spring.stiffness * np.outer(self._slope, self._slope)

    def information(self, frame: Frame) -> Floats:
        slope = self._slope @ frame.basis
        return self.free.information(frame) + self._spring.stiffness * np.outer(slope, slope)

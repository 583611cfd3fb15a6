"""Profile likelihoods, of a fixed effect or of any smooth function of the variance parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.design import FixedBasis
from glmmx.estimation import Fit, Problem
from glmmx.exceptions import ModelError
from glmmx.inference.likelihood_ratio import refit
from glmmx.optimise import Frame, InfeasibleError, Point, maximise, try_move
from glmmx.optimise.matrices import positive_definite

Function = Callable[[Floats], float]

_MOST_TRIALS = 14  # which reach beyond 1e4 standard errors
_NARROWEST = 1e-3  # relative gap to a position where fits fail, at which the search gives up
_OVERSHOOT = 1.25  # beyond the linear guess at a limit, so as to bracket it
_GROWTH = 2.2  # of the position, while the limit is still far
_TOL = 1e-6  # in the root and in the position: far below the digits of a limit
_JUMP = 1e-2  # a miss of the root beyond this marks a jump in the profile
_HIGHER = 1e-3  # a gain over the fit's log-likelihood that its tolerance cannot explain
_NO_SLOPE = 1e-6  # along the separated directions, which is only rounding
_DIGITS = 8  # to which rows count as equal, so that the linear programme stays small
_SLACK = 1e-8  # in the linear programme's constraints, which are rounded
_OPEN = 1e-3  # relative optimum of the programme that is more than such slack could give
_NEAR_BOUNDARY = 1e-3  # standard errors; nearer, the error is taken from a point inside
_AT_END, _ROUNDING = 1e-7, 1e-14  # of the error and of the value: nearer, it is at its range's end
_STIFFNESS = 30  # of the spring, relative to the likelihood's curvature
_SPRING_TOL, _SPRING_STEPS = 1e-9, 100  # tight, since the search needs a smooth profile
_LEAST_CURVATURE = 1e-3  # added so that a flat direction has a finite error
_MOST_INFLATION = 30  # of a variance, over what it would be with uncorrelated parameters
_ENERGY_ROUNDING = 1e-13  # relative error of the spring's energy


@dataclass(frozen=True)
class Profile:
    """A curve through the estimate, which is at position zero.

    ``at`` takes a position, in rough standard errors, and returns the parameter's value there and
    the square root of the likelihood-ratio statistic, which is NaN if no fit is found there.
    Even then, ``root_at_end`` bounds the root if the search came to the end of the range.
    """

    at: Callable[[float], tuple[float, float]]
    lowest: float = -np.inf
    highest: float = np.inf
    root_at_end: Callable[[float], float] = lambda _: np.nan

    def position_of(self, root: float) -> float | None:
        """Return where the signed root takes this value, or None if that is not found."""
        position = self._search(root)
        return position if np.isfinite(position) else None

    def limits(self, root: float) -> tuple[float, float]:
        """Return the interval within which the root is below a quantile; NaN for an unknown end."""
        return self._limit(-root, self.lowest), self._limit(root, self.highest)

    def _limit(self, root: float, end: float) -> float:
        position = self._search(root)
        if np.isnan(position):
            return np.nan
        return end if np.isinf(position) else self.at(position)[0]

    def _search(self, root: float) -> float:
        """Return the position: infinite if the root never gets there, and NaN if fits fail."""
        sign, end = np.sign(root), self.highest if root > 0 else self.lowest
        inner, outer, failed = 0.0, root, None
        for _ in range(_MOST_TRIALS * (1 + bool(np.isfinite(end)))):
            if self.at(inner)[0] == end:
                return sign * np.inf
            reached = self.at(outer)[1]
            if np.isnan(reached) and self.root_at_end(outer) < abs(root):
                return sign * np.inf
            if reached >= abs(root):
                return self._between(inner, outer, abs(root))
            inner, failed = (inner, outer) if np.isnan(reached) else (outer, failed)
            if failed is not None:
                outer = (inner + failed) / 2
                if abs(failed - inner) < _NARROWEST * abs(failed):
                    break
            elif inner == root and reached > abs(root) / 2:  # nearly there: far fits cost most
                outer *= _OVERSHOOT * abs(root) / reached
            else:
                outer = outer * _GROWTH + sign
        return sign * np.inf if failed is None else np.nan

    def _between(self, inner: float, outer: float, root: float) -> float:
        def excess(position: float) -> float:
            gap = np.nan_to_num(self.at(position)[1] - root, nan=1.0)
            return 0.0 if abs(gap) < _TOL else gap

        position = optimize.brentq(excess, inner, outer, xtol=_TOL, disp=False)
        return position if abs(excess(position)) < _JUMP else np.nan


def _root(best: float, value: float) -> float:
    if value > best + _HIGHER:
        raise ModelError(
            f"Profiling found a log-likelihood {value - best:.3g} above the fit's, so the fit is a "
            "local maximum. Refit from other start_params."
        )
    return float(np.sqrt(2 * max(best - value, 0.0)))


def fixed_profile(
    fit: Fit, column: int, estimate: float, se: float, separated: Floats | None = None
) -> Profile:
    """Profile the coefficient of one of the user's columns, by moving it to the offset.

    ``separated`` spans the directions of β that separation leaves without information. A
    coefficient that moves along them has a vast estimate, and NaN for its ``se``.
    """
    problem, fixed = fit.problem, fit.problem.design.fixed
    is_own = np.arange(len(fixed.kept)) == column
    (row,) = fixed.functions(is_own[None, fixed.kept].astype(float))
    open_sides = [] if separated is None else _open_sides(fit, row, separated)

    @cache
    def parts() -> tuple[Problem, Floats, Floats]:
        others = FixedBasis(fixed.matrix[:, np.flatnonzero(fixed.kept & ~is_own)])
        pull = fit.fixed_covariance @ row  # how the other coefficients follow, to first order
        if separated is not None and separated.size:  # their variances are vast, and mislead
            pull = row
        path = np.nan_to_num(pull / (row @ pull))
        return problem.with_fixed(others, problem.offset), fixed.matrix @ (1.0 * is_own), path

    @cache
    def at(position: float) -> tuple[float, float]:
        reduced, own, path = parts()
        value = estimate + position * se
        if np.isnan(se):  # come back from afar in long steps, then go on in short ones of η
            rest = np.exp(-abs(position) / 2) if position * estimate < 0 else 1.0
            value = estimate * rest + position / 4 / np.abs(own).max()
        if position == 0 or np.sign(position) in open_sides:
            return value, 0.0
        start = replace(fit, beta=fit.beta + (value - estimate) * path)
        try:
            held = refit(start, replace(reduced, offset=problem.offset + value * own))
        except ModelError:
            return value, np.nan
        return value, _root(fit.loglike, held.loglike)

    return Profile(at)


def _open_sides(fit: Fit, row: Floats, separated: Floats) -> list[int]:
    """Find the signs of a function of β along the directions in which no row's fit gets worse."""
    separated = np.linalg.qr(separated)[0] if separated.size else separated
    slopes = row @ separated / np.linalg.norm(row)
    if np.linalg.norm(slopes) < _NO_SLOPE:
        return []
    falling, rising = fit.problem.family.open_ends(fit.problem.y)
    gains = (1.0 * rising - falling)[:, None] * fit.problem.design.fixed.multiply(separated)
    gains = np.unique(np.round(gains / np.abs(gains).max(), _DIGITS), axis=0)
    return [
        side
        for side in (-1, 1)
        if optimize.linprog(-side * slopes, -gains, np.full(len(gains), _SLACK), bounds=(-1, 1)).fun
        < -_OPEN * np.linalg.norm(slopes)
    ]


def function_profile(
    best: Point,
    function: Function,
    slope: Callable[[Floats], Floats],
    lowest: float,
    highest: float,
    inside: Floats | None = None,
) -> Profile:
    """Profile a function of a point's parameters.

    Whatever maximises the likelihood less a penalty on the function lies on its profile, so a
    spring that pulls the function towards a moving target traces the curve exactly. On a boundary
    there may be no slope to pull by; ``inside`` is then a second place to start from.
    """
    centre, se = function(best.x), _rough_error(best, slope)
    spare = None if inside is None else try_move(best, inside)
    if spare is not None and centre - lowest < _NEAR_BOUNDARY * (
        wide := _rough_error(spare, slope)
    ):
        se = max(wide, np.nan_to_num(se))
    if not se > 0:
        return Profile(lambda _: (np.nan, np.nan), np.nan, np.nan)
    solved, at_end = {0.0: best}, {}

    def snapped(point: Point) -> float:
        value = function(point.x)
        near = _AT_END * se + _ROUNDING * abs(value)
        return next((end for end in (lowest, highest) if abs(value - end) < near), value)

    @cache
    def at(position: float) -> tuple[float, float]:
        if position:
            nearest = max((t for t in solved if 0 <= t / position < 1), key=abs)
            # Staying put must cost far more than any cutoff, or a concave stretch would be skipped.
            stiffness = _STIFFNESS / (se * min(1.0, abs(position) / 2)) ** 2
            spring = _Spring(function, slope, centre + position * se, stiffness)
            starts = (_Pulled(each, spring) for each in (solved[nearest], spare) if each)
            outcomes = [maximise(each, tol=_SPRING_TOL, maxiter=_SPRING_STEPS) for each in starts]
            reached = [each.point for each in outcomes if not each.trouble]
            if not reached:
                last = outcomes[0].point.free
                if snapped(last) == (highest if position > 0 else lowest):
                    at_end[position] = _root(best.value, last.value)
                return np.nan, np.nan
            solved[position] = max(reached, key=lambda point: point.value).free
        return snapped(solved[position]), _root(best.value, solved[position].value)

    return Profile(at, lowest, highest, lambda position: at_end.get(position, np.nan))


def _rough_error(point: Point, slope: Callable[[Floats], Floats]) -> float:
    free = ~point.region.held
    curvature = positive_definite(point.region.stiffen(point.curvature, _LEAST_CURVATURE))[
        np.ix_(free, free)
    ]
    gradient = slope(point.x)[free]
    # Parameters that cannot be told apart are limited by their bounds, and not by the curvature.
    at_most = _MOST_INFLATION * gradient @ (gradient / curvature.diagonal())
    return float(np.sqrt(np.minimum(gradient @ np.linalg.solve(curvature, gradient), at_most)))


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
        self.value, self.noise = free.value - energy, free.noise + _ENERGY_ROUNDING * energy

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

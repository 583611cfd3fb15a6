"""Restart from limits of the family, such as α = 0, where a zero gradient proves no maximum."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.estimation.likelihood.laplace import LaplacePoint
from glmmx.estimation.search.rivals import WORTH_A_RESTART
from glmmx.families import ZeroInflated
from glmmx.optimise import InfeasibleError, Outcome, try_move

_MOST_PATTERNS = 12  # to try, of which strata are overdispersed; each costs a gradient
_LITTLE = 1e-3  # the α to restart from, just off its boundary
_RUN_OFF = 10.0  # a logit beyond this size is taken to be on its way to infinity
_SOME_ZEROS = (0.03, 0.3)  # shares of extra zeros to start again from
_FEW_ROWS = 20_000  # beyond, several maxima are rare, and each further ascent takes seconds
# Of each term at a restart, which leaves the extra zeros something to explain.
_SMALL_VARIANCE = 0.1

Ascent = Outcome[LaplacePoint]


def off_family_limits(
    best: Ascent, ascend: Callable[[LaplacePoint], Ascent], *, thorough: bool
) -> Ascent:
    """Return the highest of a maximum and those reached by restarts from its limits."""
    for ways_out in (
        (_with_overdispersion, _with_extra_zeros) if thorough else (_with_overdispersion,)
    ):
        for start in () if best.trouble else list(ways_out(best.point)):
            other = ascend(start)
            if not other.trouble and other.point.value > best.point.value + WORTH_A_RESTART:
                best = Outcome(other.point, best.history + other.history[1:])
    return best


def _with_overdispersion(point: LaplacePoint) -> Iterator[LaplacePoint]:
    """Yield a start with some strata overdispersed: at α = 0, α's formula has no gradient."""
    family, model = point.whole.density.family, point.whole.density.covariances.model
    own = next((each for each in model.heterogeneities if each.residual), None)
    if own is None or not family.has_alpha or family.extra_is_known or point.x[-1] > 0:
        return
    rng, count = np.random.default_rng(0), len(own.scaling.basis)
    if count <= _MOST_PATTERNS:
        patterns = [own.scaling.favouring(each) for each in np.eye(count, dtype=bool)]
    else:
        patterns = [sign * own.scaling.draw(rng) for sign in (1, -1) * (_MOST_PATTERNS // 2)]

    def with_pattern(params: Floats, alpha: float) -> LaplacePoint | None:
        x = point.x.copy()
        x[-1 - model.n_params :][own.params], x[-1] = params, alpha
        return try_move(point, x)

    slopes = [
        moved.gradient[-1] if (moved := with_pattern(each, 0.0)) else 0.0 for each in patterns
    ]
    if max(slopes) > 0 and (start := with_pattern(patterns[np.argmax(slopes)], _LITTLE)):
        yield start


def _with_extra_zeros(point: LaplacePoint) -> Iterator[LaplacePoint]:
    """Yield starts with extra zeros, which may replace overdispersion or random effects."""
    climber, point = point, point.whole
    problem, likelihood = point.likelihood.problem, point.likelihood
    n_rows = len(problem.y)
    if not isinstance(problem.family, ZeroInflated) or n_rows > _FEW_ROWS:
        return
    if np.abs(point.mode.eta[n_rows:]).max() < _RUN_OFF:
        return
    beta, _, extra = likelihood.split(point.x)
    held = point.region.held[len(beta) :]
    small = problem.design.covariance.homogeneous(
        [_SMALL_VARIANCE] * len(problem.design.terms), point.density.covariances.scale
    )
    others = np.where(held, point.x[len(beta) :], np.concatenate([small, extra]))
    for share in _SOME_ZEROS:
        eta = np.concatenate(
            [problem.fixed_part(beta)[:n_rows], np.full(n_rows, special.logit(share))]
        )
        x = np.concatenate([problem.design.fixed.least_squares(eta - problem.offset), others])
        with suppress(InfeasibleError, np.linalg.LinAlgError):
            yield climber.alike(likelihood.at(x, eta))

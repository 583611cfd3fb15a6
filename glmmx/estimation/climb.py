"""Find the highest maximum that can be found cheaply, not merely the nearest."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel, Scaling
from glmmx.design import Design
from glmmx.estimation.problem import Start
from glmmx.optimise import Outcome, Point, best_step, try_move

P = TypeVar("P", bound=Point)

_WORTH_A_RESTART = 1e-7


def worth_a_second_look(design: Design, start: Start) -> bool:
    """Say whether there may be several maxima, as with few levels, and looking costs little."""
    few_levels = any(term.n_levels <= 50 * term.size for term in design.terms)
    small = design.n_rows <= 20_000 and design.joint.pattern.n_tail <= 500
    return start.theta is None and few_levels and small


def climb(
    start: P,
    ascend: Callable[[P], Outcome[P]],
    model: CovarianceModel,
    first: int,
    *,
    thorough: bool = False,
) -> Outcome[P]:
    """Ascend from a start, and again wherever a boundary may be hiding a higher maximum.

    ``first`` is the position of θ within a point's parameters. If ``thorough``, a singular fit is
    also tried again from larger variances.
    """
    best = ascend(start)
    if best.trouble:
        return best
    new_ground = best.point.value > start.value + 1e-3  # not just polishing a known maximum
    restarts = list(_other_patterns(best.point, model, first, new_ground))
    if thorough and best.point.region.touches(best.point.x):
        restarts += _widened(best.point, model, first)
    for restart in restarts:
        other = ascend(restart)
        if not other.trouble and other.point.value > best.point.value + _WORTH_A_RESTART:
            best = Outcome(other.point, best.history + other.history[1:])
    return best


def _widened(point: P, model: CovarianceModel, first: int) -> Iterator[P]:
    """Yield the point with a little more variance, and with much: a step can leap a maximum."""
    for share in (0.02, 2.0):
        x = point.x.copy()
        for term, block in zip(model.terms, model.blocks, strict=True):
            if term.known is None:
                variances = first + block.start + np.flatnonzero(term.structure.is_variance)
                x[variances] += share * point.region.units[variances]
        if (wide := try_move(point, x)) is not None:
            yield wide


def _other_patterns(point: P, model: CovarianceModel, first: int, new_ground: bool) -> Iterator[P]:
    """Yield promising points on the far side of a valley in the shape parameters."""
    theta = point.x[first:]

    def moved(place: slice, candidates: Floats) -> list[P]:
        trials = np.tile(point.x, (len(candidates), 1))
        trials[:, first:][:, place] = candidates
        return [each for x in trials if (each := try_move(point, x)) is not None]

    for each in (h for h in model.heterogeneities if not h.residual):
        scaling = each.scaling
        multipliers = scaling.multipliers(theta[each.params])
        if not theta[model.blocks[each.terms[0]]].any():
            # With no variance the multipliers have no gradient, yet some strata alone may have one.
            gains = {_gain(trial): trial for trial in moved(each.params, scaling.extremes())}
            if gains and max(gains) > _WORTH_A_RESTART:
                yield gains[max(gains)]
        elif new_ground and multipliers.min() < 0.05 * multipliers.max():
            # Strata that follow the effect with the opposite sign go to zero: try those instead.
            yield from moved(each.params, _opposite(scaling, multipliers)[None])
    if model.correlation is not None and model.correlation.signed:
        # Only odd lags tell the sign of the correlation, and there may be few.
        mirrored = moved(model.rho, -theta[model.rho][None])
        yield from (each for each in mirrored if each.value > point.value - 5)


def _opposite(scaling: Scaling, multipliers: Floats) -> Floats:
    """Return the extreme that gives most of the variance to the strata that have least now."""
    extremes, weak = scaling.extremes(), multipliers < 0.05 * multipliers.max()
    squares = np.array([scaling.shares * scaling.multipliers(each) ** 2 for each in extremes])
    favoured = squares[:, weak].sum(axis=1) / squares.sum(axis=1)
    return extremes[favoured > 0.9 * favoured.max()].sum(axis=0)


def _gain(point: Point) -> float:
    return best_step(point.region, point.x, point.gradient, point.curvature)[1]

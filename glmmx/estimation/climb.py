"""Find the highest maximum that can be found cheaply, not merely the nearest."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel
from glmmx.optimise import Outcome, Point, best_step, try_move

P = TypeVar("P", bound=Point)

_WORTH_A_RESTART = 1e-7


def climb(
    start: P, ascend: Callable[[P], Outcome[P]], model: CovarianceModel, first: int
) -> Outcome[P]:
    """Ascend from a start, and again wherever a boundary may be hiding a higher maximum.

    ``first`` is the position of θ within a point's parameters.
    """
    best = ascend(start)
    if best.trouble:
        return best
    for restart in _other_patterns(best.point, model, first):
        other = ascend(restart)
        if not other.trouble and other.point.value > best.point.value + _WORTH_A_RESTART:
            best = Outcome(other.point, best.history + other.history[1:])
    return best


def _other_patterns(point: P, model: CovarianceModel, first: int) -> Iterator[P]:
    """Yield points from which a heterogeneous term that has vanished can grow again.

    With no variance left, the multipliers have no gradient, although some strata alone may well
    have a variance.
    """
    for each in model.heterogeneities:
        if each.residual or point.x[first:][model.blocks[each.terms[0]]].any():
            continue
        moved = (
            try_move(point, _with(point.x, first, each.params, p)) for p in each.scaling.extremes()
        )
        gains = [(_gain(m), m) for m in moved if m is not None]
        gain, most_promising = max(gains, key=lambda pair: pair[0], default=(0.0, point))
        if gain > _WORTH_A_RESTART:
            yield most_promising


def _with(x: Floats, first: int, place: slice, values: Floats) -> Floats:
    changed = np.array(x)
    changed[first:][place] = values
    return changed


def _gain(point: Point) -> float:
    return best_step(point.region, point.x, point.gradient, point.curvature)[1]

"""Find the highest maximum that can be found cheaply, not merely the nearest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from glmmx.design import Design
from glmmx.estimation.problem import Start
from glmmx.estimation.search.rivals import WORTH_A_RESTART, Rivals
from glmmx.estimation.search.starts import P, is_degenerate, settled, ways_out, widened
from glmmx.optimise import Outcome, Step, try_move

Search = Literal["always", "if moved", "never"]

POLISH = 1e-3  # a gain in log-likelihood so small that the start was already at the maximum
_PROMISING = 5.0  # loss of log-likelihood that an ascent may well make up
_FEW_ROWS = 2000  # beyond, several maxima are rare, and each further ascent takes seconds
_FEW_LEVELS = 50  # for each effect; with more, a covariance is well determined
_SMALL_ROWS, _SMALL_TAIL = 20_000, 500  # rows and dense unknowns, up to which an ascent is cheap
_WIDENINGS = (0.02, 2.0)  # shares of variance to add: a small one too, as a step can leap a maximum


def worth_a_second_look(design: Design, start: Start) -> bool:
    """Say whether there may be several maxima, as with few levels, and looking costs little."""
    few_levels = any(term.n_levels <= _FEW_LEVELS * term.size for term in design.terms)
    small = design.n_rows <= _SMALL_ROWS and design.joint.pattern.n_tail <= _SMALL_TAIL
    return start.theta is None and few_levels and small


def climb(
    start: P,
    ascend: Callable[[P], Outcome[P]],
    design: Design,
    first: int,
    *,
    thorough: bool = False,
    search: Search = "always",
    glance: Callable[[P], Outcome[P]] | None = None,
) -> Outcome[P]:
    """Ascend from a start, and again wherever a higher maximum may be hiding.

    ``first`` is the position of θ within a point's parameters. If ``thorough``, a singular fit is
    also tried again from larger variances. ``search`` says when to look for the rivals of a
    heterogeneous or structured maximum; a zero that is no maximum is always left. ``glance`` is a
    short ascent, which spares a rival of the residual structure the long way to a lower maximum.
    """
    model, best = design.covariance, ascend(start)
    if search != "never" and (mirrored := model.mirrored(best.point.x[first:])) is not None:
        restart = try_move(best.point, np.r_[best.point.x[:first], mirrored])
        if restart and (other := ascend(restart)).point.value > best.point.value + WORTH_A_RESTART:
            best = replace(other, history=best.history + other.history[1:])
    if best.trouble:
        return best

    def is_new(point: P) -> bool:
        return search == "always" or (search == "if moved" and point.value > start.value + POLISH)

    is_cheap = design.n_rows <= _FEW_ROWS and not (
        model.arrangement and model.arrangement.is_costly
    )
    far = is_cheap and is_new(best.point)
    restarts = list(_other_correlations(best.point, design, first, far=far))
    if glance is not None:
        ends = (glance(each).point for each in restarts)
        restarts = [
            each
            for each in ends
            if each.value > best.point.value + WORTH_A_RESTART
            and not model.has_run_off(each.x[first:])
        ]
    is_stuck = search != "never" and is_degenerate(best.point, model, first)
    if is_stuck or (thorough and best.point.region.touches(best.point.x)):
        starts = [widened(best.point, model, first, share) for share in _WIDENINGS]
        starts += ways_out(best.point, model, first)
        restarts += filter(None, (try_move(best.point, x) for x in starts))
    for restart in restarts:
        other = ascend(restart)
        is_maximum = not (other.trouble or model.has_run_off(other.point.x[first:]))
        if is_maximum and other.point.value > best.point.value + WORTH_A_RESTART:
            best = Outcome(other.point, best.history + other.history[1:])
    if not (model.heterogeneities or model.curved):
        return best
    rivals: Rivals[P] = Rivals(design, first)
    point = rivals.off_zero(best.point)
    if is_new(point):
        point = rivals.highest(point)
    if point is not best.point:
        point = rivals.levelled(point)
        other = ascend(point)  # even if this fails: the lower point must not pass for the maximum
        jump = Step("restart", point.value, point.x)
        best = replace(other, history=(*best.history, jump, *other.history[1:]))
    return replace(best, point=settled(best.point, model, first))


def search_from(start: Start) -> Search:
    """Keep to a maximum that the caller starts at; from any other start, look for the highest."""
    return "always" if start.theta is None else "if moved"


def _other_correlations(point: P, design: Design, first: int, *, far: bool) -> Iterator[P]:
    """Yield the residual structure's rivals that are promising, and if asked the far ones too."""
    structure = design.covariance.correlation
    if structure is None:
        return
    for own in design.covariance.sections:
        params = point.x[first:][own]
        rivals = [(each, point.value - _PROMISING) for each in structure.rivals(params)]
        rivals += [(each, -np.inf) for each in structure.far_rivals(params) if far]
        for rival, floor in rivals:
            x = point.x.copy()
            x[first:][own] = rival
            if (moved := try_move(point, x)) is not None and moved.value > floor:
                yield moved

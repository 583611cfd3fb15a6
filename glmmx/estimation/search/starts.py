"""Other starts for the covariances of the terms."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel
from glmmx.design import Design
from glmmx.optimise import Point, try_move
from glmmx.optimise.matrices import NEGLIGIBLE

P = TypeVar("P", bound="Likelihood")

_MOST_DRAWS = 12  # random restarts, however small the design
_EFFORT = 150_000  # draws times the numbers that a step handles: about two seconds in all
_OVERHEAD = 10_000  # the interpreter's share of a step, in those numbers
_LITTLE = 1e-3  # of a row's variance: just enough for the shape of a term to have a gradient
_STUCK = 1e4 * NEGLIGIBLE  # an ascent also stops near a degenerate point, as its slopes are slight


class Likelihood(Point, Protocol):
    """A likelihood at one point."""

    @property
    def row_variance(self) -> float:
        """The residual or working variance of a typical row."""


def widened(point: Likelihood, model: CovarianceModel, first: int, share: float) -> Floats:
    """Return x with each free variance raised by a share of itself and of a row's."""
    x = point.x.copy()
    for term, block in zip(model.terms, model.blocks, strict=True):
        if term.known is None:
            params = x[first:][block]
            variances = np.maximum(term.structure.matrix(params).diagonal(), 0) + point.row_variance
            params[:] = term.structure.widened(params, share * variances)
    return x


def is_degenerate(point: Likelihood, model: CovarianceModel, first: int) -> bool:
    """Say whether a structured term is where a zero gradient does not prove a maximum."""
    theta, negligible = point.x[first:], _STUCK * point.row_variance
    return any(
        model.terms[k].structure.is_degenerate(theta[model.blocks[k]], negligible)
        for k in model.curved
    )


def settled(point: P, model: CovarianceModel, first: int) -> P:
    """Return the point with an exact zero for each variance or factor that is as good as none.

    Signed multipliers are also turned to the orientation in which they are reported.
    """
    x = point.x.copy()
    for k in model.curved:
        params = x[first:][model.blocks[k]]
        params[:] = model.terms[k].structure.settled(params, NEGLIGIBLE * point.row_variance)
    for each in model.heterogeneities:
        x[first:][each.params] = each.scaling.oriented(x[first:][each.params])
    return point if np.array_equal(x, point.x) else try_move(point, x) or point


def ways_out(point: Likelihood, model: CovarianceModel, first: int) -> Iterator[Floats]:
    """Yield x with a little variance of an extreme shape, for a structured term that has none."""
    for k in model.curved:
        own = model.blocks[k]
        for params in model.terms[k].structure.ways_out(
            point.x[first:][own], _LITTLE * point.row_variance
        ):
            x = point.x.copy()
            x[first:][own] = params
            yield x


def redrawn(point: Likelihood, design: Design, first: int) -> Iterator[Floats]:
    """Yield x with the structured terms drawn anew, as often as the design's size allows.

    Their likelihood can have several maxima, which differ in the effects that share a factor, or
    in the sign of a correlation. With much data that is rare.
    """
    model, rng = design.covariance, np.random.default_rng(0)
    work = (
        _OVERHEAD + design.n_rows + design.joint.pattern.n_values + design.joint.pattern.n_tail**2
    )
    for _ in range(min(_MOST_DRAWS, _EFFORT // work) if model.curved else 0):
        x = point.x.copy()
        for k in model.curved:
            structure, params = model.terms[k].structure, x[first:][model.blocks[k]]
            typical = (
                structure.matrix(params).diagonal().mean() + point.row_variance / structure.size
            )
            params[:] = structure.times(structure.scatter(rng), typical)
        yield x

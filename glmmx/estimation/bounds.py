"""The region of the variance parameters."""

from dataclasses import replace

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import CovarianceModel
from glmmx.optimise import Region

_FASTEST_FALL = 30.0  # of the scale in one step: the likelihood is far from quadratic near zero
_SMALL_RESIDUAL = 1e-4  # of the scale: the least step unit of a residual structure's variance


class VarianceBounds:
    """Gives the bounds, step limits and units of θ for the optimiser's next step.

    Parameters
    ----------
    model : CovarianceModel
    scale_floor : float or None
        The smallest scale that rounding allows, or None if the scale is known.
    is_rough : bool
        As in `Region`.
    """

    def __init__(
        self, model: CovarianceModel, scale_floor: float | None, *, is_rough: bool = False
    ) -> None:
        self._model = model
        self.scale_floor = scale_floor
        region = replace(Region.unbounded(np.ones(model.n_params)), is_rough=is_rough)
        region = replace(region, cones=tuple(cone for cone in model.cones if len(cone) > 1))
        for structure, own in model.parts:
            region.lower[own], region.largest_step[own] = structure.lower, structure.largest_step
        region.lower[[cone[0] for cone in model.cones if len(cone) == 1]] = 0.0
        region.held[model.scale] = scale_floor is None
        for term, block in zip(model.terms, model.blocks, strict=True):
            region.held[block] = term.known is not None
        region.held[model.correlated] = model.known_residual is not None
        for each in model.heterogeneities:
            region.lower[each.params] = each.scaling.lower
            region.largest_step[each.params] = each.scaling.largest_step
        self._region = region
        #: The parameters that the user has fixed.
        self.known = region.held

    def around(self, theta: Floats, row_variance: float) -> Region:
        """Return the region for a step from θ, given the residual variance of a typical row."""
        model, region = self._model, self._region
        lower, units, held = region.lower.copy(), region.units.copy(), region.held.copy()
        for structure, own in model.parts:
            floor = row_variance if own.start < model.scale else _SMALL_RESIDUAL
            units[own] = structure.units(theta[own], floor)
        units[model.scale] = theta[model.scale]
        held[model.scale] |= model.scale_is_unit
        if self.scale_floor is not None:
            lower[model.scale] = max(self.scale_floor, theta[model.scale] / _FASTEST_FALL)
        for k in model.curved:
            held[model.blocks[k]] = model.terms[k].structure.redundant(theta[model.blocks[k]])
        for each in model.heterogeneities:
            vanished = not each.residual and model.has_vanished(theta, each.terms[0])
            held[each.params] = vanished or each.at(theta).redundant(theta[each.params])
        return Region(lower, units, region.largest_step, held, region.cones, 0, region.is_rough)

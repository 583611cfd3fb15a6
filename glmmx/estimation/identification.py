"""Which variance parameters a design can tell apart.

They are identified if the matrices ∂V/∂θᵢ are independent at a generic θ. The matrices are never
formed: their products with random columns, their *prints*, have the same rank.
"""

from dataclasses import dataclass

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.covariance import CovarianceModel, Covariances
from glmmx.design import Design
from glmmx.estimation.bounds import VarianceBounds
from glmmx.estimation.linear.operators import Variance

# A covariate a million from its origin keeps ten digits, so a dependence is exact to about 1e-10.
_DEPENDENT = 1e-7
_FAINT = 1e-4  # a print below this share of the longest is not scaled up, as it may be rounding
_MOVES = 1e2  # margin over that error, before a function counts as changing along the ridge
_SPREAD = 0.3  # of a parameter's unit: a random offset small enough to keep θ valid


@dataclass(frozen=True)
class Ridge:
    """The directions, at a generic θ, along which V does not change."""

    theta: Floats
    directions: Floats  # (parameters, k); k is zero for an identified model
    units: Floats  # a natural size for each parameter
    variance: float  # of each effect, at `theta`

    @property
    def dimension(self) -> int:
        """The number of parameters that are lost."""
        return self.directions.shape[1]

    def moves(self, jacobian: Floats) -> Bools:
        """Mark the functions of θ that change along the ridge, given their slopes at `theta`."""
        along = np.linalg.norm(jacobian @ self.directions, axis=1)
        return along > _MOVES * _DEPENDENT * np.linalg.norm(jacobian * self.units, axis=1)


def find_ridge(
    design: Design,
    weights: Floats,
    size: float,
    *,
    free_scale: bool,
    beyond_fixed: bool,
    repeats: Floats | None = None,
) -> Ridge:
    """Return the ridge of a design whose residual variances are a scale over some weights.

    ``size`` is a typical scale, which does not affect the rank. With ``beyond_fixed``, only what
    the fixed effects leave of V counts.
    """
    model, rng = design.covariance, np.random.default_rng(0)
    typical = size * float(np.mean(1 / weights))
    theta, units = generic_theta(model, size, typical, rng)
    held = VarianceBounds(model, 0.0 if free_scale else None).known.copy()
    for k in model.curved:
        held[model.blocks[k]] = model.terms[k].structure.redundant(theta[model.blocks[k]])
    for each in model.heterogeneities:
        held[each.params] = each.scaling.redundant(theta[each.params])
    covariances, fixed = Covariances(model, theta), design.fixed
    variance = Variance(design, covariances, covariances.residual(weights))

    def outside(columns: Floats) -> Floats:
        return columns - fixed.multiply(fixed.least_squares(columns)) if beyond_fixed else columns

    prints, null = np.empty((0, (~held).sum())), np.eye((~held).sum())
    if repeats is not None:  # the contrasts among a row's records are pure residual
        within = variance.log_residual_slopes() * (size * (repeats > 1) / weights)[:, None]
        prints = (within * units)[:, ~held]
    while null.size:  # each probe raises the rank, until it is that of the matrices themselves
        probe = outside(rng.standard_normal((design.n_rows, 1)))
        more = np.hstack(list(variance.derivatives(probe)))[:, ~held] * units[~held]
        prints = np.asarray(np.linalg.qr(np.vstack([prints, outside(more)]), mode="r"))
        longest = np.linalg.norm(more, axis=0).max()
        before, null = null, null_directions(prints, longest)
        if null.shape == before.shape:
            break
    directions = np.zeros((model.n_params, null.shape[1]))
    directions[~held] = units[~held, None] * null
    return Ridge(theta, directions, units, typical)


def null_directions(prints: Floats, longest: float = 0.0) -> Floats:
    """Return an orthonormal basis of the combinations of columns that vanish.

    Lengths are judged against the longest column, or against ``longest`` if that is larger.
    """
    lengths = np.linalg.norm(prints, axis=0)
    lengths = np.maximum(lengths, _FAINT * lengths.max(initial=longest) + 1e-300)
    _, values, vectors = np.linalg.svd(np.linalg.qr(prints / lengths, mode="r"))
    null = vectors[int((values > _DEPENDENT).sum()) :].T / lengths[:, None]
    return np.linalg.qr(null)[0] if null.size else null


def generic_theta(
    model: CovarianceModel, scale: float, variance: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return a θ inside the region at which nothing is equal or zero by chance, and its units."""
    theta, units = model.homogeneous([variance] * len(model.terms), scale), np.ones(model.n_params)
    units[model.scale] = scale
    reach = np.full(model.n_params, _SPREAD)
    for term, block in zip(model.terms, model.blocks, strict=True):
        units[block] = term.structure.times(units[block], variance)
        reach[block] *= (term.known is None) / term.structure.size
    for structure, own in model.parts[len(model.terms) :]:
        reach[own] /= structure.size if structure.has_variances else 1
    reach[model.correlated] *= model.known_residual is None
    reach[model.scale] = 0.0
    return theta + reach * units * rng.uniform(0.3, 1.0, model.n_params), units

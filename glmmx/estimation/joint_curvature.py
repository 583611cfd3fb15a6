"""A cheap stand-in for the Hessian of a generalised model, taken from its working linear model."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.estimation.gaussian import GaussianLikelihood, GaussianPoint
from glmmx.estimation.henderson import LinearModel
from glmmx.estimation.modes import Expansion
from glmmx.estimation.operators import Operators


def working_point(mode: Expansion, known_scale: float | None) -> GaussianPoint:
    """Return the Gaussian likelihood of the working model at a mode."""
    density = mode.density
    weights = density.family.fisher_weights(density.given, mode.eta)
    weights = np.fmax(weights, 1e-11 * np.nanmean(weights))  # rows that are fitted perfectly
    response = mode.eta - density.fixed + mode.kernel[1] / weights
    model = LinearModel(density.design, response, weights * density.given.dispersion)
    return GaussianLikelihood(model, reml=False, scale=known_scale).at(density.covariances.theta)


def joint_curvature(mode: Expansion, known_scale: float | None) -> Floats:
    """Return X'V⁻¹X for β, the average information for θ, and their like for the family."""
    density, working = mode.density, working_point(mode, known_scale)
    design, given = density.design, density.given
    n_fixed, n_extra = design.fixed.n_columns, len(given.extra)
    curvature = linalg.block_diag(
        np.linalg.inv(working.solution.fixed_covariance), working.curvature, np.eye(n_extra)
    )
    if n_extra:
        # To first order, a parameter of the family acts like one more column of X.
        weights = working.solution.model.weights / given.dispersion
        scores = density.family.extra_scores(given, mode.eta, mode.kernel)
        columns = np.column_stack([-each[1] / weights for each in scores])
        solved = Operators(working.solution).inverse(columns)
        own = _direct_curvature(mode) - columns.T @ (weights[:, None] * columns - solved)
        curvature[-n_extra:, -n_extra:] = (own + own.T) / 2
        curvature[:n_fixed, -n_extra:] = design.fixed.gather(solved)
        curvature[-n_extra:, :n_fixed] = curvature[:n_fixed, -n_extra:].T
        diagonal = np.einsum("ii->i", curvature)
        diagonal[:] = np.abs(diagonal)
    return curvature


def _direct_curvature(mode: Expansion) -> Floats:
    """Return minus the Hessian of the log-density in the family's parameters, at a given η."""
    family, given = mode.density.family, mode.density.given

    def score(extra: Floats) -> Floats:
        scores = family.extra_scores(replace(given, extra=extra), mode.eta, mode.kernel)
        return np.array([each[0].sum() for each in scores])

    size, here = 1e-6, score(given.extra)
    return np.array([here - score(given.extra + s) for s in size * np.eye(len(here))]) / size

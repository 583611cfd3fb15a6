"""A cheap stand-in for the Hessian of a generalised model, taken from its working linear model."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.estimation.likelihood.modes import Expansion, JointDensity
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linear.henderson import LinearModel, Solution
from glmmx.estimation.linear.operators import Operators
from glmmx.estimation.linear.wide_covariance import Covariance

_MOST_LOST = 0.75  # of a row's weight: caps the log det C correction, so that some weight is left
_DIFFERENCE = 1e-5  # standard deviations of η: the step of a numerical derivative
_LEAST_VARIANCE = 1e-12  # of η, so that such a step is never lost in rounding
_LEAST_WEIGHT = 1e-11  # of the mean weight, which keeps W definite
_EXTRA_STEP = 1e-6  # of a numerical derivative in the family's parameters


def working_model(density: JointDensity, eta: Floats, slopes: Floats) -> tuple[LinearModel, Floats]:
    """Return the model of Fisher's scoring at some η, without the fixed part, and its weights."""
    predictors, weights = density.predictors, density.family.fisher_weights(density.given, eta)
    weights = predictors.with_diagonal(weights, _floored(predictors.diagonal(weights)))
    response = eta - density.fixed + predictors.solve(weights, slopes)
    return _linear_model(density, response, weights), weights


def _linear_model(density: JointDensity, response: Floats, weights: Floats) -> LinearModel:
    weights = density.predictors.scale(weights, density.given.dispersion)
    return LinearModel(density.design, response, weights)


def _floored(weights: Floats) -> Floats:
    """Keep some weight in the rows that are fitted perfectly, and so keep W definite."""
    return np.fmax(weights, 0.0) + _LEAST_WEIGHT * np.nan_to_num(weights).mean()


def fixed_covariance(mode: Expansion) -> Covariance:
    """Approximate Var(β̂) given θ by (X'V⁻¹X)⁻¹, with weights that allow for log det C.

    Where the density is not log-concave some weights are negative. That is harmless as long as
    the whole is definite; if it is not, Fisher's weights stand in.
    """
    density, predictors, observed = mode.density, mode.density.predictors, -mode.kernel[2]

    def covariance(weights: Floats) -> Covariance:
        own = predictors.diagonal(weights)
        weights = predictors.with_diagonal(weights, np.where(own < 0, own, _floored(np.abs(own))))
        model = _linear_model(density, mode.eta, weights)
        return Solution(model, density.covariances.theta).fixed_covariance

    correction = _log_det_curvature(mode) if density.design.terms else np.zeros_like(observed)
    own, most = predictors.diagonal(correction), _MOST_LOST * np.abs(predictors.diagonal(observed))
    roots = np.sqrt(np.where(own > most, most / own, 1.0)).reshape(predictors.count, -1)
    try:
        return covariance(observed - np.nan_to_num(correction * (roots[:, None] * roots).ravel()))
    except np.linalg.LinAlgError:
        return covariance(density.family.fisher_weights(density.given, mode.eta))


def _log_det_curvature(mode: Expansion) -> Floats:
    """Return the second derivatives of −½ log det C in each row's η, as the mode moves too.

    With S the variances of a row's predictors and Tₐ the slope of l'' in one of them, they are
    ½ tr(S ∂Tₐ/∂η_b) + ½ tr(S Tₐ S T_b), plus the change in l'' as the mode shifts.
    """
    density, family, predictors = mode.density, mode.density.family, mode.density.predictors
    equations, covariances, count = density.equations, density.covariances, predictors.count
    inverse = equations.on_tables(mode.factor.selected_inverse())
    spread = equations.spread(inverse, covariances.loadings, covariances.row_scales)
    variances = np.broadcast_to(equations.total(spread), mode.kernel[2].shape)
    bend = family.bend(density.given, mode.kernel, variances)
    shift = density.random_part(mode.factor.solve(density.gather(bend / 2)))
    matrices = predictors.matrices(variances)
    step = _DIFFERENCE * np.sqrt(np.fmax(np.einsum("aan->n", matrices), _LEAST_VARIANCE))
    columns = []
    for moved in np.eye(count):
        nearby = family.kernel(density.given, mode.eta + np.outer(moved, step).ravel())
        slope = predictors.scale(nearby[2] - mode.kernel[2], 1 / step)
        twice = np.einsum("abn,bcn,cdn->adn", matrices, predictors.matrices(slope), matrices)
        fourth = predictors.scale(family.bend(density.given, nearby, variances) - bend, 1 / step)
        squared = family.bend(density.given, mode.kernel, twice.ravel())
        columns.append((fourth + squared) / 2 + predictors.times(slope, shift))
    found = predictors.matrices(np.array(columns))
    return (found + found.swapaxes(0, 1)).ravel() / 2


def joint_curvature(
    mode: Expansion, known_scale: float | None, *, profiled: bool = False
) -> Floats:
    """Approximate minus the Hessian: X'V⁻¹X for β, and the average information for the rest.

    If ``profiled``, β is maximised out, and the matrix covers only the other parameters.
    """
    density = mode.density
    design, given = density.design, density.given
    model, weights = working_model(density, mode.eta, mode.kernel[1])
    likelihood = GaussianLikelihood(model, reml=False, scale=known_scale)
    working = likelihood.at(density.covariances.theta)
    covariance = np.empty((0, 0)) if profiled else np.asarray(working.solution.fixed_covariance)
    n_fixed, n_extra = len(covariance), len(given.extra)
    curvature = linalg.block_diag(np.linalg.inv(covariance), working.curvature, np.eye(n_extra))
    if n_extra:
        # To first order, a parameter of the family acts like one more column of X.
        pulls = [-each[1] for each in density.family.extra_scores(given, mode.eta, mode.kernel)]
        columns = np.column_stack([density.predictors.solve(weights, each) for each in pulls])
        operators = Operators(working.solution)
        solved = operators.project(columns) if profiled else operators.inverse(columns)
        own = _direct_curvature(mode) - columns.T @ (np.column_stack(pulls) - solved)
        curvature[-n_extra:, -n_extra:] = (own + own.T) / 2
        curvature[:n_fixed, -n_extra:] = design.fixed.gather(solved)[:n_fixed]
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

    size, here = _EXTRA_STEP, score(given.extra)
    return np.array([here - score(given.extra + s) for s in size * np.eye(len(here))]) / size

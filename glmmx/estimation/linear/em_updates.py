"""The maximisation steps of EM and its relatives. Equation numbers are Foulley's (2002).

Each takes the likelihood at θ, whose solution and posterior are the expectation step, and returns
the next θ. Under REML, β is missing data too; under ML it is updated first, by generalised least
squares.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from glmmx._typing import Floats
from glmmx.covariance import Heterogeneity
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.optimise import best_step

_LEAST_EIGENVALUE = 1e-13  # of the largest, so that a singular matrix can be whitened
_ZERO = 1e-20  # of a parameter's unit: less is the solver's stand-in for a zero variance


def em(point: GaussianPoint) -> Floats:
    """Plain EM: the effects themselves are the missing data (eq. 96, 97, 114)."""
    loadings = point.solution.covariances.loadings
    matrices = [a @ m @ a.T for a, m in zip(loadings, _second_moments(point), strict=True)]
    return _assemble(point, matrices, _expected_squares(point) / point.solution.model.n_records)


def scaled_em(point: GaussianPoint) -> Floats:
    """EM on standardised effects: each Λ is a regression coefficient (eq. 99)."""
    loadings, factor = _regress(point, triangular=True)
    return _assemble(point, [a @ a.T for a in loadings], factor)


def px_em(point: GaussianPoint) -> Floats:
    """Parameter-expanded EM: `em` and `scaled_em` in one step (eq. 118 to 123)."""
    loadings, factor = _regress(point, triangular=False)
    matrices = [a @ m @ a.T for a, m in zip(loadings, _second_moments(point), strict=True)]
    return _assemble(point, matrices, factor)


def henderson(point: GaussianPoint) -> Floats:
    """Henderson's update: EM for the terms, and y'R₀⁻¹e over the residual degrees of freedom.

    That takes each term's sum of squares to meet its expectation, as it does at the optimum
    unless the term's variance is known; then the difference is taken off.
    """
    theta, model = em(point), point.solution.design.covariance
    if not point.region.held[model.scale]:
        parts = zip(model.terms, point.penalties, point.posterior.explained, strict=True)
        excess = sum(np.trace(seen - mean) for term, seen, mean in parts if term.known is not None)
        factor = (point.solution.quadratic - excess) / point.likelihood.n_contrasts
        theta[model.scale] = point.x[model.scale] * factor
    return theta


def harville(point: GaussianPoint) -> Floats:
    """Harville's update: each sum of squares over its effective degrees of freedom."""
    matrices = []
    for k, term in enumerate(point.solution.design.covariance.terms):
        within = term.structure.restrict
        values, vectors = np.linalg.eigh(within(point.posterior.explained[k]))
        values = np.maximum(values, _LEAST_EIGENVALUE * abs(values[-1]) + 1e-200)
        whitener = vectors * values**-0.5 @ vectors.T
        loading = point.solution.covariances.loadings[k] @ whitener
        matrices.append(loading @ within(point.penalties[k]) @ loading.T)
    return _assemble(point, matrices, point.residual_squares / point.posterior.residual_df)


def _assemble(point: GaussianPoint, matrices: list[Floats], scale_factor: float) -> Floats:
    model, theta = point.solution.design.covariance, point.x.copy()
    for term, block, matrix in zip(model.terms, model.blocks, matrices, strict=True):
        theta[block] = term.structure.params(matrix)
    theta[model.scale] *= scale_factor
    theta[np.abs(theta) < _ZERO * point.region.units] = 0.0  # what was zero stays exactly zero
    return np.where(point.region.held, point.x, theta)


def _second_moments(point: GaussianPoint) -> list[Floats]:
    """Return E[u'Qu] per level, for each term."""
    design, moments = point.solution.design, []
    for k, (block, term) in enumerate(zip(design.terms, design.covariance.terms, strict=True)):
        excess = term.structure.restrict(point.penalties[k] - point.posterior.explained[k])
        moments.append(np.eye(block.size) + excess / block.n_levels)
    return moments


def _expected_squares(point: GaussianPoint) -> float:
    """Return E[e'R⁻¹e]."""
    return point.residual_squares + point.solution.model.n_records - point.posterior.residual_df


def _regress(point: GaussianPoint, *, triangular: bool) -> tuple[list[Floats], float]:
    """Regress the data on the standardised effects; return each Λ and the scale's factor."""
    solution, model = point.solution, point.solution.design.covariance
    loadings = solution.covariances.loadings
    masks, scores = [np.empty(0)], [np.empty(0)]  # over all entries of every Λ
    for k, (term, loading) in enumerate(zip(model.terms, loadings, strict=True)):
        mask = term.structure.restrict(np.full(loading.shape, term.known is None))
        masks.append(np.ravel(np.tril(mask) if triangular else mask))
        scores.append(np.ravel((point.seen.terms[k] - point.expected.terms[k]) @ loading))
    free, score = np.concatenate(masks) > 0, np.concatenate(scores)
    change = np.zeros(len(free))
    if free.any():
        change[free] = linalg.pinvh(_normal_equations(point)[np.ix_(free, free)]) @ score[free]
    parts = np.split(change, np.cumsum([a.size for a in loadings]))
    updated = [a + part.reshape(a.shape) for a, part in zip(loadings, parts, strict=False)]
    return updated, (_expected_squares(point) - float(score @ change)) / solution.model.n_records


def _normal_equations(point: GaussianPoint) -> Floats:
    """Return the expected cross-products of the regressors of all entries of every Λ (eq. 121a)."""
    solution, posterior, random = point.solution, point.posterior, point.solution.design.random
    own = slice(random.n_unknowns)
    vectors = random.split(np.column_stack([solution.modes[own], posterior.coupling[own]]))
    moments = [
        inverse
        + np.einsum("anp,bnp->abn", vectors[k][:, t.left_levels], vectors[j][:, t.right_levels])
        for (k, j), t, inverse in zip(random.pairs, random.tables, posterior.inverse, strict=False)
        if k >= 0  # hidden unknowns come last, and are missing data that have no regressor
    ]
    starts = np.cumsum([0] + [block.size**2 for block in random.blocks])
    matrix = np.empty((starts[-1], starts[-1]))
    by_table = random.contract(solution.gram.cross, moments)
    for (k, j), sums in zip(random.pairs, by_table, strict=False):
        rows, columns = slice(*starts[k : k + 2]), slice(*starts[j : j + 2])
        matrix[rows, columns] = sums.transpose(0, 2, 1, 3).reshape(-1, random.blocks[j].size ** 2)
        matrix[columns, rows] = matrix[rows, columns].T
    return matrix / solution.scale


def heterogeneity(point: GaussianPoint, each: Heterogeneity) -> Floats:
    """Update one set of multipliers, on standardised effects.

    A scoring step on the expected complete-data likelihood (eq. 104). For free multipliers of a
    term that function is quadratic, and the step is Trottier's LINHE.
    """
    solution, posterior, scaling = point.solution, point.posterior, each.at(point.x)
    model, theta = solution.design.covariance, point.x.copy()
    records = (
        np.ones(solution.design.n_rows)
        if solution.model.repeats is None
        else solution.model.repeats
    )
    alone = (
        not (each.terms or any(term.has_power for term in model.terms))
        and model.correlation is None
        and not point.region.held[model.scale]
    )
    if alone and scaling.is_saturated:  # each stratum's variance is its expected mean square
        squares = solution.residuals * solution.weighted_residuals + posterior.leverage
        ratios = np.bincount(scaling.codes, squares) / np.bincount(scaling.codes, records)
        variances = ratios * scaling.multipliers(theta[each.params]) ** 2
        theta[each.params] = (scaling.shares * np.log(variances)) @ scaling.basis
        theta[model.scale] *= scaling.shares @ variances
        return theta
    by_row = 2.0 * each.residual * records
    parts = solution.contributions(solution.modes)
    for k in each.terms:
        squares = parts[k] ** 2 + posterior.term_variances(k)
        by_row += squares * solution.gram.residual.precisions / solution.scale
    if not point.region.held[each.params].all():
        jacobian = scaling.log_jacobian(theta[each.params])
        information = jacobian.T * np.bincount(scaling.codes, by_row) @ jacobian
        score = point.gradient[each.params]
        step = linalg.pinvh(information) @ score
        if np.abs(step).max() > scaling.largest_step:  # some strata are on their way to zero
            damping = np.abs(score).max() / scaling.largest_step * np.eye(len(score))
            step = linalg.pinvh(information + damping) @ score
        theta[each.params] = np.maximum(theta[each.params] + step, scaling.lower)
    return theta


def correlation(point: GaussianPoint) -> Floats:
    """Update the residual structure by a scoring step on the complete data (eq. 61)."""
    own = point.solution.design.covariance.correlated
    matrix = point.solution.gram.residual.correlation
    assert matrix is not None
    held, curvature = np.ones(len(point.x), dtype=bool), np.eye(len(point.x))
    held[own], information = False, matrix.information()
    curvature[own, own] = point.curvature[own, own] if information is None else information
    region = replace(point.region, held=held, lower=np.where(held, -np.inf, point.region.lower))
    return best_step(region, point.x, np.where(held, 0.0, point.gradient), curvature)[0]

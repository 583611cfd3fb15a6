"""Check a point's gradient by one-sided differences, inside its region and on the boundary."""

import numpy as np

from dense import slope_along
from glmmx.estimation import computing
from glmmx.estimation.likelihood.maximum import likelihood_near
from glmmx.families import Given
from glmmx.specification import resolve_settings
from simulated import DISPERSION, SCALES

PLACES = ("inside", "zero", "singular")


def theta_at(model, place, variance, scale, rng):
    """Variance parameters whose first term is of full rank, zero, or of rank one."""
    theta = model.homogeneous([variance] * len(model.terms), scale)
    theta[model.shape] += rng.uniform(-0.25, 0.25, len(theta[model.shape]))
    structure = model.terms[0].structure
    rank = {"inside": structure.size + 1, "zero": 0, "singular": 1}[place]
    root = rng.normal(size=(structure.size, rank))
    theta[model.blocks[0]] = structure.params(variance * root @ root.T / (structure.size + 1))
    return theta


def check_gradient(point, model, first, sizes, *, step=5e-5, tolerance=1e-6):
    """Move each free parameter alone, or a covariance with its two variances."""
    directions = np.eye(len(point.x))
    for term, block in zip(model.terms, model.blocks, strict=True):
        rows, columns = term.structure.rows, term.structure.columns
        own = first + np.arange(block.start, block.stop)
        for ends in (rows, columns):
            directions[own, own[rows == columns][ends]] = 1.0
    directions = (directions * sizes)[~point.region.held]
    numerical = [slope_along(lambda x: point.move(x).value, point.x, d, step) for d in directions]
    np.testing.assert_allclose(
        directions @ point.gradient, numerical, atol=tolerance * np.abs(numerical).max()
    )


def check_likelihood_gradient(model, places, *, n_points=None, tolerance=1e-5):
    """Check Laplace's gradient, or the quadrature's, for a model of `simulated.frame`."""
    spec, rng = model._spec, np.random.default_rng(0)
    problem, family, covariance = spec.problem, spec.family, spec.design.covariance
    settings = resolve_settings(spec, method="agq" if n_points else "laplace", n_points=n_points)
    centre, unit = SCALES[family.name, family.link.name]
    beta = spec.design.fixed.from_user(np.array([centre, unit / 2]))
    scale = 2 * DISPERSION if family.has_scale else 1.0
    extra, eta = family.extra_start(problem.y, problem.weights), problem.fixed_part(beta)
    sizes = np.r_[unit, unit, np.ones(covariance.n_params), np.ones(len(extra)) / 3]
    sizes[2 : 2 + covariance.scale], sizes[2 + covariance.scale] = unit**2 / 10, scale
    with computing():
        given = Given(problem.y, problem.weights, scale, extra)
        likelihood = likelihood_near(problem, settings, given, eta)
        for place in places:
            x = np.r_[beta, theta_at(covariance, place, unit**2 / 8, scale, rng), extra]
            check_gradient(likelihood.at(x, eta), covariance, 2, sizes, tolerance=tolerance)

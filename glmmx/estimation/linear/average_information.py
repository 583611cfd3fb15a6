"""The average information ½ y'PVᵢPVⱼPy (Foulley, Delmas and Robert-Granié 2002, eq. 85)."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Floats
from glmmx.covariance import EffectStructure
from glmmx.estimation.linear.henderson import Solution
from glmmx.estimation.linear.operators import Operators
from glmmx.optimise import Region

#: Limits on a seen over an expected sum of squares, which keep a stretch finite and non-zero.
RATIO_LIMITS = (1e-6, 1e10)


def average_information(
    solution: Solution, stretches: Sequence[Floats] | None = None, residual_stretch: float = 1.0
) -> Floats:
    """Return ½F'PF for the working variates Fᵢ = VᵢPy, after stretching them if asked."""
    model = solution.design.covariance
    coefficients = _term_variates(solution, stretches)
    gathered = _cross_products(solution, coefficients)
    dense_part = (solution.gram.gathered.T @ coefficients)[:-1]
    gathered[:, model.scale :], dense_part[:, model.scale :], own = _other_variates(solution)
    products = coefficients.T @ gathered
    products[model.scale :] = np.hstack([products[: model.scale, model.scale :].T, own])
    half = solution.half_solve(gathered)
    reduced = solution.reduce(dense_part, half)
    information = products / solution.scale - solution.factor.products(half, half)
    information -= reduced.T @ reduced
    sizes = np.ones(model.n_params)
    sizes[model.scale] = residual_stretch / solution.scale
    return (information + information.T) * np.outer(sizes, sizes / 4)


def _cross_products(solution: Solution, coefficients: Floats) -> Floats:
    """Return Z'R₀⁻¹Z coefficients. With hidden unknowns, the tables do not hold all of it."""
    joint, scales = solution.design.joint, solution.row_scales
    if not (joint.hidden and joint.blocks):
        return solution.gram.matrix @ coefficients
    return joint.gather(solution.gram.residual.solve(joint.predictor(coefficients, scales)), scales)


def _term_variates(solution: Solution, stretches: Sequence[Floats] | None) -> Floats:
    """Return c such that Zc are the working variates of the terms' parameters; zeros elsewhere."""
    design, model = solution.design, solution.design.covariance
    coefficients = np.zeros((design.joint.n_unknowns, model.n_params))
    targets, modes = design.random.split(coefficients), design.random.split(solution.modes)
    for k, (term, root) in enumerate(zip(model.terms, solution.covariances.roots, strict=True)):
        scores = root.inverse.T @ modes[k]  # AZ'Py
        scores = scores if stretches is None else stretches[k] @ scores
        changes = term.structure.derivatives(solution.covariances.theta[model.blocks[k]])
        np.matmul(scores.T, changes.transpose(1, 2, 0), out=targets[k][:, :, model.blocks[k]])
    return coefficients


def _other_variates(solution: Solution) -> tuple[Floats, Floats, Floats]:
    """Return Z'F, X'F and F'F in the metric R₀⁻¹, for the residuals and the shape variates."""
    design, joint = solution.design, solution.design.joint
    if not design.covariance.has_shape:  # Henderson's equations give all three without the rows
        penalised = joint.times_precision(solution.modes)
        inverses = [root.inverse for root in solution.covariances.roots]
        gathered = solution.scale * joint.load(penalised, [*inverses, np.eye(1)], back=True)
        own = solution.scale * (solution.quadratic - solution.modes @ penalised)
        return gathered[:, None], np.zeros((len(solution.fixed_root), 1)), np.array([[own]])
    shapes = Operators(solution).shape_derivatives(solution.weighted_residuals[:, None])
    variates = np.column_stack([solution.residuals, *shapes])
    weighted = solution.gram.residual.solve(variates)
    gathered = joint.gather(weighted, solution.row_scales)
    return gathered, design.fixed.dense.T @ weighted, variates.T @ weighted


def bent(information: Floats, bending: Floats, region: Region) -> Floats:
    """Add the curvature of a parametrisation; or its positive part, if the sum is not definite.

    Without it there is no curvature at all where a loading is zero, or an angle is a right one.
    """
    whole = information + bending
    if (
        not lapack.dpotrf(whole[np.ix_(~region.held, ~region.held)])[1]
        and whole.diagonal().min() >= 0
    ):
        return whole
    units = np.outer(region.units, region.units)
    values, vectors = np.linalg.eigh(bending * units)
    return information + (vectors * np.maximum(values, 0) @ vectors.T) / units


def stretch(structure: EffectStructure, seen: Floats, expected: Floats) -> Floats:
    """Return the W for which W seen W' = expected, within each run of correlated effects.

    The average information is Fisher's with Var(Py) replaced by Py y'P. Far from the optimum
    these differ in size, and steps creep or overshoot. Giving each term's scores their expected
    size mends that, and changes nothing at an interior optimum.
    """
    matrix = np.eye(structure.size)
    for run in structure.runs:
        ratios, vectors, failed = lapack.dsygv(seen[run, run], expected[run, run])
        if not failed:
            shrunk = vectors / np.sqrt(np.clip(ratios, *RATIO_LIMITS))
            matrix[run, run] = expected[run, run] @ shrunk @ vectors.T
    return matrix

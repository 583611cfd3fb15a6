"""Second derivatives in closed form, if V is only the random terms and a multiple of a known R.

They come from Henderson's equations alone, with no pass over the rows. Each product with Z'P is
read off the standardised modes, as AZ'P = Λ⁻ᵀC⁻¹Λ'Z'R⁻¹, so that nothing cancels at a variance that
is zero or huge.
"""

from itertools import combinations_with_replacement

import numpy as np

from glmmx._typing import Floats
from glmmx.design import Design
from glmmx.estimation.linear.henderson import Solution
from glmmx.estimation.linear.posterior import Posterior

_MOST_EFFECTS = 3000  # for a few dense matrices of effects by effects
_SOLVES = 40  # for each parameter: about the cost of the two gradients of a numerical derivative


def applies(design: Design) -> bool:
    """Say whether V is only unscaled random terms and independent residuals."""
    return (
        bool(design.terms) and not design.covariance.has_shape and not design.covariance.correlation
    )


def traces_are_cheap(design: Design) -> bool:
    """Say whether a solve for every effect costs less than differences of the gradient."""
    if not applies(design):
        return False
    count, widest = design.random.n_unknowns, max(term.size for term in design.terms)
    is_small = max(count, widest**2) <= _MOST_EFFECTS
    return is_small and count <= _SOLVES * design.covariance.n_params


def _unloaded(solution: Solution, standardised: Floats) -> Floats:
    """Return Λ⁻ᵀ times the random effects' part of some columns."""
    random, inverses = solution.design.random, [each.inverse for each in solution.covariances.roots]
    return random.load(standardised[: random.n_unknowns], inverses, back=True)


def _changes(solution: Solution) -> list[Floats]:
    """Return each term's derivatives of Σ, and last Σ itself."""
    model, covariances = solution.design.covariance, solution.covariances
    return [
        np.concatenate([term.structure.derivatives(covariances.theta[own]), matrix[None]])
        for term, own, matrix in zip(model.terms, model.blocks, covariances.matrices, strict=True)
    ]


def covariance_slopes(solution: Solution) -> Floats:
    """Return the derivatives of (X'V⁻¹X)⁻¹ in each parameter. No fixed effect may be absorbed."""
    design, root = solution.design, solution.fixed_root
    model, moves = design.covariance, design.random.split(_unloaded(solution, solution.coupling))
    slopes, rest = np.zeros((model.n_params, len(root), len(root))), np.eye(len(root))
    for term, own, changes, move in zip(
        design.terms, model.blocks, _changes(solution), moves, strict=True
    ):
        products = np.tensordot(move, term.times_precision(move), axes=(1, 1))
        found = np.tensordot(changes, products, axes=((1, 2), (0, 2)))
        slopes[own], rest = found[:-1], rest - found[-1]
    slopes[model.scale] = rest / solution.scale  # the parts of V add up to V
    return root @ slopes @ root.T


def _projected(solution: Solution, *, reml: bool) -> Floats:
    """Return AZ'PZ, or AZ'V⁻¹Z."""
    random, count = solution.design.random, solution.design.random.n_unknowns
    whole = solution.gram.matrix  # with any absorbed fixed effects, which may be very many
    cross = (whole if whole.shape[1] == count else whole.tocsc()[:, :count]).toarray()
    if not reml:
        loaded = random.load(cross[:count], solution.loadings, back=True) / solution.scale
        return _unloaded(solution, solution.random_factor.solve(loaded))
    fixed = _unloaded(solution, solution.design.joint.times_precision(solution.coupling))
    modes = solution.factor.backward(solution.half_solve(cross)) - solution.coupling @ fixed.T
    return _unloaded(solution, modes)


def expected_information(posterior: Posterior, traces: Floats) -> Floats:
    """Return ½ tr(PVᵢPVⱼ), given the ``traces`` tr(PVᵢ)."""
    solution = posterior.solution
    model = solution.design.covariance
    split = solution.design.random.split
    changes = _changes(solution)
    rows = split(_projected(solution, reml=posterior.reml))
    blocks = [split(each.reshape(-1, each.shape[-1]).T) for each in rows]
    # The scale's place first holds the sum of the terms, which is V less the residual's part.
    places = [np.array([*range(own.start, own.stop), model.scale]) for own in model.blocks]
    flat = [each.reshape(len(each), -1) for each in changes]
    products = np.zeros((model.n_params,) * 2)
    for k, j in combinations_with_replacement(range(len(rows)), 2):
        there = blocks[k][j].reshape(*rows[j].shape[:2], *rows[k].shape[:2])
        back = blocks[j][k].reshape(*rows[k].shape[:2], *rows[j].shape[:2])
        by_entry = np.tensordot(there, back, axes=((1, 3), (3, 1))).transpose(1, 2, 0, 3)
        found = flat[k] @ by_entry.reshape(flat[k].shape[1], -1) @ flat[j].T
        products[places[k][:, None], places[j]] += found
        if k != j:
            products[places[j][:, None], places[k]] += found.T
    scale, explained = solution.scale, sum(np.trace(each) for each in posterior.explained)
    with_residual = (traces - products[model.scale]) / scale  # since PVP = P
    with_residual[model.scale] = (
        posterior.residual_df - explained + products[model.scale, model.scale]
    ) / scale**2
    products[model.scale] = products[:, model.scale] = with_residual
    return (products + products.T) / 4

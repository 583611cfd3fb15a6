"""Adaptive Gauss–Hermite quadrature for one grouping factor, all groups at once.

The nodes of a group are û + Rz, with RR' = C⁻¹. The likelihood is Laplace's times a correction,
and its exact gradient has the form of Laplace's, with averages over the nodes.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.design import Design
from glmmx.estimation.likelihood.laplace import Anchor, Averages, JointLikelihood, LaplacePoint
from glmmx.estimation.likelihood.modes import Expansion
from glmmx.estimation.linear.posterior import level_products
from glmmx.estimation.problem import Problem
from glmmx.families.links import Jet
from glmmx.linalg.indexing import chunks

_CHUNK = 2**16  # nodes times rows
DEFAULT_POINTS = {1: 25, 2: 11, 3: 7}  # by the number of effects


def quadrature_applies(design: Design) -> bool:
    """Say whether the likelihood is a product of integrals over a few effects."""
    terms = design.as_one_term.terms
    return len(terms) <= 1 and all(
        each.rows is None and each.relationship is None and each.size in DEFAULT_POINTS
        for each in terms
    )


class QuadratureLikelihood(JointLikelihood):
    """A likelihood by a product rule with ``n_points`` nodes for each effect."""

    def __init__(
        self, problem: Problem, known_scale: float | None, row_variance: float, n_points: int
    ) -> None:
        problem = replace(problem, design=problem.design.as_one_term)
        super().__init__(problem, known_scale, row_variance)
        (term,) = problem.design.terms
        nodes, weights = special.roots_hermitenorm(n_points)
        grid = np.indices((n_points,) * term.size).reshape(term.size, -1).T
        self.nodes = nodes[grid]
        self.log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2)[grid].sum(axis=1)
        self.levels = term.levels[: len(problem.y)]  # the same for each of a row's predictors
        members = np.ones(len(self.levels)), (self.levels, np.arange(len(self.levels)))
        self.membership = sparse.csr_array(members, shape=(term.n_levels, len(self.levels)))

    def covariances(self, theta: Floats) -> Covariances:
        """Return the covariances, with the nodes kept far enough apart to see a slope."""
        return Covariances(self.problem.design.covariance, theta, self.row_variance)

    def point(self, x: Floats, mode: Expansion, anchor: Anchor | None = None) -> LaplacePoint:
        """Return the likelihood at x, given the mode there."""
        return QuadraturePoint(self, x, mode, anchor)


class QuadraturePoint(LaplacePoint):
    """The quadrature at one x. Arrays run over nodes m, effects a to c, levels l and rows n."""

    likelihood: QuadratureLikelihood

    @cached_property
    def _roots(self) -> Floats:
        """R, as (effects, effects, levels)."""
        (blocks,) = self._inverse
        return np.linalg.cholesky(blocks.transpose(2, 0, 1)).transpose(1, 2, 0)

    @cached_property
    def _reach(self) -> Floats:
        """(effects, rows): how far η moves for a unit of each coordinate of z."""
        columns = self._roots.transpose(0, 2, 1).reshape(-1, len(self._roots))
        return self.density.random_part(columns).T

    def _at_nodes(self) -> Iterator[tuple[slice, Floats, Jet]]:
        nodes, density = self.likelihood.nodes, self.density
        for chunk in chunks(len(nodes), len(self.mode.eta), _CHUNK):
            eta = self.mode.eta + nodes[chunk] @ self._reach
            yield chunk, eta, density.family.kernel(density.given, eta)

    @cached_property
    def _log_terms(self) -> Floats:
        """(nodes, levels): the log of each node's share in the correction."""
        likelihood, (modes,) = self.likelihood, self.density.equations.split(self.mode.standardised)
        terms = np.empty((len(likelihood.nodes), modes.shape[1]))
        for chunk, _, kernel in self._at_nodes():
            rise = np.nan_to_num(kernel[0] - self.mode.kernel[0], nan=-np.inf, neginf=-np.inf)
            moves = np.einsum("abl,mb->mal", self._roots, likelihood.nodes[chunk])
            terms[chunk] = (likelihood.membership @ rise.T).T - (moves * (modes + moves / 2)).sum(1)
        return terms + likelihood.log_weights[:, None]

    @cached_property
    def value(self) -> float:
        """The log-likelihood."""
        return super().value + float(special.logsumexp(self._log_terms, axis=0).sum())

    def averages(self) -> Averages:
        """Return the terms of the gradient that hold the mode and C still."""
        density, nodes, roots = self.density, self.likelihood.nodes, self._roots
        (term,), (modes,) = density.design.terms, density.equations.split(self.mode.standardised)
        shares = special.softmax(self._log_terms, axis=0)
        first, first_by_z = np.zeros(term.n_rows), np.zeros((term.n_rows, term.size))
        family = np.zeros((len(self._scores), n_rows := len(self.likelihood.levels)))
        for chunk, eta, kernel in self._at_nodes():
            by_row = shares[chunk].take(term.levels, axis=1)
            weighted = np.where(by_row > 0, by_row * kernel[1], 0.0)
            first += weighted.sum(axis=0)
            first_by_z += weighted.T @ nodes[chunk]
            by_row = by_row[:, :n_rows]
            for total, scores in zip(family, self.family_scores(eta, kernel), strict=True):
                total += np.where(by_row > 0, by_row * scores[0], 0.0).sum(axis=0)

        mean_z, square_z = nodes.T @ shares, np.einsum("ma,mb,ml->abl", nodes, nodes, shares)
        (pushed,) = density.equations.split(density.gather(first))
        (pushed_by_z,) = density.equations.split(density.gather(first_by_z))
        by_root = pushed_by_z.transpose(0, 2, 1) - modes[:, None] * mean_z
        by_root -= np.einsum("abl,bcl->acl", roots, square_z)
        inner = np.einsum("bal,bcl->acl", roots, by_root) + np.eye(term.size)[:, :, None]
        inner = np.where(np.tri(term.size, dtype=bool)[:, :, None], inner, inner.swapaxes(0, 1))
        return Averages(
            first,
            [level_products(pushed, modes) + np.einsum("alc,bcl->ab", pushed_by_z, roots)],
            {
                k: first * part + np.einsum("na,an->n", first_by_z, self._reach)
                for k, part in self.contributions(self.mode.standardised).items()
            },
            list(family),
            (pushed - modes - np.einsum("abl,bl->al", roots, mean_z)).ravel(),
            [np.einsum("abl,bcl,ecl->ael", roots, inner, roots)],
        )

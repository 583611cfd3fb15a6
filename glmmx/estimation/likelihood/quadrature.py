"""Adaptive Gauss–Hermite quadrature for one grouping factor or nested ones, all levels at once.

The nodes of a path of levels are û + Rz, with RR' its block of C⁻¹. R is lower triangular, with the
outer effects first, so the paths through one level share its nodes. Given those, its inner levels
are independent, and the integral is a sum of products of sums (Trottier 1998, 4.3.2). The
likelihood is Laplace's times a correction, and its exact gradient has the form of Laplace's, with
averages over the nodes.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.design import Design
from glmmx.estimation.likelihood.laplace import Anchor, Averages, JointLikelihood, LaplacePoint
from glmmx.estimation.likelihood.modes import Expansion
from glmmx.estimation.likelihood.nest import Paths, Tier, summing, tiers_of
from glmmx.estimation.linear.posterior import level_products
from glmmx.estimation.problem import Problem
from glmmx.families.links import Jet
from glmmx.linalg.indexing import chunks

_CHUNK = 2**16  # nodes times rows to evaluate at once, which bounds the memory
DEFAULT_POINTS = {0: 25, 1: 25, 2: 11, 3: 7}  # by the number of effects


def n_effects(design: Design) -> int:
    """Count the effects that a row has."""
    return sum(each.size for each in design.terms)


def quadrature_applies(design: Design) -> bool:
    """Say whether the likelihood is made of integrals over a few effects."""
    return n_effects(design) in DEFAULT_POINTS and tiers_of(design) is not None


class QuadratureLikelihood(JointLikelihood):
    """A likelihood by a product rule with ``n_points`` nodes for each effect."""

    def __init__(
        self, problem: Problem, known_scale: float | None, row_variance: float, n_points: int
    ) -> None:
        super().__init__(problem, known_scale, row_variance)
        design, size = problem.design, n_effects(problem.design)
        self.n_points, self.tiers = n_points, tiers_of(design) or []
        self.paths = Paths(self.tiers, design.random)
        nodes, weights = special.roots_hermitenorm(n_points)
        grid = np.indices((n_points,) * size).reshape(size, -1).T  # the last effect varies fastest
        self.nodes = nodes[grid]
        self.log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2)[grid]
        innermost = design.terms[self.tiers[-1].term]
        self.leaves = innermost.levels  # of each of the design's rows
        self.membership = summing(self.leaves[: len(problem.y)], innermost.n_levels)

    def covariances(self, theta: Floats) -> Covariances:
        """Return the covariances, with the nodes kept far enough apart to see a slope."""
        return Covariances(self.problem.design.covariance, theta, self.row_variance)

    def point(self, x: Floats, mode: Expansion, anchor: Anchor | None = None) -> LaplacePoint:
        """Return the likelihood at x, given the mode there."""
        return QuadraturePoint(self, x, mode, anchor)

    def through(self, tier: Tier) -> slice:
        """Select each node of the effects of a tier and those outside it, once."""
        return slice(None, None, self.n_points ** (self.nodes.shape[1] - tier.run.stop))


class QuadraturePoint(LaplacePoint):
    """The quadrature at one x. Arrays run over nodes m, effects a to e, levels l and rows n."""

    likelihood: QuadratureLikelihood

    @cached_property
    def _roots(self) -> Floats:
        """R, as (effects, effects, leaves)."""
        blocks = self.likelihood.paths.from_tables(self._inverse)
        return np.linalg.cholesky(blocks.transpose(2, 0, 1)).transpose(1, 2, 0)

    def _own_roots(self, tier: Tier) -> Floats:
        """A tier's rows of R, for each of its levels."""
        return self._roots[tier.run][:, :, tier.leaves]

    @cached_property
    def _moves(self) -> Floats:
        """(unknowns, effects): how far u moves for a unit of each coordinate of z."""
        tiers = sorted(self.likelihood.tiers, key=lambda each: each.term)
        return np.vstack(
            [self._own_roots(t).swapaxes(1, 2).reshape(-1, len(self._roots)) for t in tiers]
        )

    @cached_property
    def _reach(self) -> Floats:
        """(effects, rows): how far η moves for a unit of each coordinate of z."""
        return self.density.random_part(self._moves).T

    def _at_nodes(self) -> Iterator[tuple[slice, Floats, Jet]]:
        nodes, density = self.likelihood.nodes, self.density
        for chunk in chunks(len(nodes), len(self.mode.eta), _CHUNK):
            eta = self.mode.eta + nodes[chunk] @ self._reach
            yield chunk, eta, density.family.kernel(density.given, eta)

    def _prior_rises(self, tier: Tier) -> Floats:
        """(nodes, levels): the change in a tier's log prior from its mode, with the log weights."""
        likelihood, own = self.likelihood, self.likelihood.through(tier)
        modes = self.density.equations.split(self.mode.standardised)[tier.term]
        nodes, rises = likelihood.nodes[own], np.zeros((len(likelihood.nodes[own]), modes.shape[1]))
        for roots, mode in zip(self._own_roots(tier), modes, strict=True):
            moves = nodes @ roots
            rises -= moves * (mode + moves / 2)
        return rises + likelihood.log_weights[own, tier.run].sum(axis=1, keepdims=True)

    @cached_property
    def _integrals(self) -> tuple[float, list[Floats]]:
        """The log of the correction; and by tier, each node's share given the outer nodes."""
        likelihood, tiers = self.likelihood, self.likelihood.tiers
        logs = np.empty((len(likelihood.nodes), self._roots.shape[2]))
        for chunk, _, kernel in self._at_nodes():
            rise = np.nan_to_num(kernel[0] - self.mode.kernel[0], nan=-np.inf, neginf=-np.inf)
            logs[chunk] = (likelihood.membership @ rise.T).T
        shares: list[Floats] = []
        for tier, inner in zip(tiers[::-1], [None, *tiers[:0:-1]], strict=True):
            logs = tier.gather(logs, inner.leaves) if inner else logs
            n_outer = likelihood.n_points**tier.run.start
            terms = (logs + self._prior_rises(tier)).reshape(n_outer, -1, len(tier.leaves))
            logs = special.logsumexp(terms, axis=1)
            shares.insert(0, np.nan_to_num(np.exp(terms - logs[:, None])))
        return float(logs.sum()), shares

    @cached_property
    def value(self) -> float:
        """The log-likelihood."""
        return super().value + self._integrals[0]

    def _shares(self) -> Floats:
        """(nodes, leaves): the share of each node of a path, given the data."""
        whole = np.ones((1, 1))
        for tier, shares in zip(self.likelihood.tiers, self._integrals[1], strict=True):
            whole = (whole[:, None] * shares[:, :, tier.of_leaves]).reshape(-1, len(tier.of_leaves))
        return whole

    def _row_averages(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the averages of l', of l'z and of the family's scores."""
        likelihood, n_rows = self.likelihood, len(self.density.given.y)
        first, first_by_z = np.zeros(len(self.mode.eta)), np.zeros(self._reach.T.shape)
        family = np.zeros((len(self._scores), n_rows))
        for chunk, eta, kernel in self._at_nodes():
            by_row = shares[chunk].take(likelihood.leaves, axis=1)
            weighted = np.where(by_row > 0, by_row * kernel[1], 0.0)
            first += weighted.sum(axis=0)
            first_by_z += weighted.T @ likelihood.nodes[chunk]
            by_row = by_row[:, :n_rows]
            for total, scores in zip(family, self.family_scores(eta, kernel), strict=True):
                total += np.where(by_row > 0, by_row * scores[0], 0.0).sum(axis=0)
        return first, first_by_z, family

    def averages(self) -> Averages:
        """Return the terms of the gradient that hold the mode and C still."""
        density, nodes, tiers = self.density, self.likelihood.nodes, self.likelihood.tiers
        split, shares = density.equations.split, self._shares()
        first, first_by_z, family = self._row_averages(shares)
        pull, inner = density.gather(first) - self.mode.standardised, np.zeros(self._roots.shape)
        all_pushed, all_by_z = split(density.gather(first)), split(density.gather(first_by_z))
        loadings: dict[int, Floats] = {}
        for depth, tier in enumerate(tiers):
            k, roots, own = tier.term, self._own_roots(tier), shares[:, tier.leaves]
            modes, by_z = split(self.mode.standardised)[k], all_by_z[k]
            mean_z, square_z = nodes.T @ own, np.einsum("ma,mb,ml->abl", nodes, nodes, own)
            loadings[k] = level_products(all_pushed[k], modes) + np.einsum(
                "alc,bcl->ab", by_z, roots
            )
            split(pull)[k] -= np.einsum("abl,bl->al", roots, mean_z)
            by_root = by_z.transpose(0, 2, 1) - modes[:, None] * mean_z
            by_root -= np.einsum("abl,bcl->acl", roots, square_z)
            products = np.einsum("bal,bcl->acl", roots, by_root)
            # A level's slope in R includes those of its inner levels.
            for outer in tiers[: depth + 1]:
                by_level = outer.gather(products[outer.run], tier.leaves)
                inner[outer.run] += by_level[..., outer.of_leaves]
        inner += np.eye(len(inner))[:, :, None]
        inner = np.where(np.tri(len(inner), dtype=bool)[:, :, None], inner, inner.swapaxes(0, 1))
        reaches = self.contributions(self._moves)
        return Averages(
            first,
            [loadings[k] for k in sorted(loadings)],
            {
                k: first * part + np.einsum("na,na->n", first_by_z, reaches[k])
                for k, part in self.contributions(self.mode.standardised).items()
            },
            list(family),
            pull,
            self.likelihood.paths.to_tables(
                np.einsum("abl,bcl,ecl->ael", self._roots, inner, self._roots)
            ),
        )

"""The vector θ of variance parameters, and the covariances at one value of it.

θ holds each term's variances and covariances, the scale σ², and then the *shape* parameters:
each term's heterogeneity, the residual's, and the residual correlation. V = Var(y) is linear
in all but the shape parameters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.residual.covariance import Residual
from glmmx.covariance.scaling import Scaling
from glmmx.covariance.structures.autoregressive import Autoregressive
from glmmx.covariance.structures.block_diagonal import BlockDiagonal, Root


@dataclass(frozen=True)
class TermModel:
    """How the covariance of one random term is modelled."""

    structure: BlockDiagonal
    scaling: Scaling | None = None
    follows_residual: bool = False  # `scaling` is that of the ratio to the residual SD
    known: Floats | None = None  # parameters that are held


@dataclass(frozen=True)
class Heterogeneity:
    """One scaling, with its place in θ and what it multiplies."""

    scaling: Scaling
    params: slice
    terms: tuple[int, ...]
    residual: bool


class CovarianceModel:
    """The layout of θ."""

    def __init__(
        self,
        terms: tuple[TermModel, ...],
        residual_scaling: Scaling | None = None,
        correlation: Autoregressive | None = None,
    ) -> None:
        self.terms = terms
        self.correlation = correlation
        self.n_params = 0
        self.blocks = [self._reserve(term.structure.n_params) for term in terms]
        self.scale = self._reserve(1).start
        self.heterogeneities = [
            Heterogeneity(term.scaling, self._reserve(term.scaling.n_params), (k,), residual=False)
            for k, term in enumerate(terms)
            if term.scaling is not None
        ]
        if residual_scaling is not None and residual_scaling.n_params:
            followers = tuple(k for k, term in enumerate(terms) if term.follows_residual)
            params = self._reserve(residual_scaling.n_params)
            self.heterogeneities.append(Heterogeneity(residual_scaling, params, followers, True))
        self.rho = self._reserve(int(correlation is not None))
        self.shape = slice(self.scale + 1, self.n_params)
        self.is_linear = self.shape.start == self.n_params

    def _reserve(self, count: int) -> slice:
        self.n_params += count
        return slice(self.n_params - count, self.n_params)

    def n_free(self, free_scale: bool) -> int:
        """Count the parameters that are neither known nor the mere level of some multipliers."""
        variances = sum(term.structure.n_params for term in self.terms if term.known is None)
        shapes = sum(each.scaling.basis.shape[1] for each in self.heterogeneities)
        return variances + shapes + free_scale + (self.correlation is not None)

    @cached_property
    def cones(self) -> list[Ints]:
        """The groups of parameters that must each be positive semi-definite."""
        return [
            block.start + cone
            for term, block in zip(self.terms, self.blocks, strict=True)
            for cone in term.structure.cones()
        ]

    @cached_property
    def scaled_terms(self) -> list[int]:
        """The terms whose variance differs from row to row."""
        return sorted({k for each in self.heterogeneities for k in each.terms})

    def term_gradient(self, by_entry: list[Floats]) -> Floats:
        """Return a vector like θ, from derivatives in the entries of each term's covariance."""
        vector = np.zeros(self.n_params)
        for term, block, matrix in zip(self.terms, self.blocks, by_entry, strict=True):
            vector[block] = term.structure.gradient(matrix)
        return vector

    def homogeneous(self, variances: list[float], scale: float) -> Floats:
        """Return the θ with these variances of uncorrelated effects, and known values kept."""
        theta = np.zeros(self.n_params)
        for term, block, variance in zip(self.terms, self.blocks, variances, strict=True):
            guess = term.structure.params(variance * np.eye(term.structure.size))
            theta[block] = guess if term.known is None else term.known
        theta[self.scale] = scale
        for each in self.heterogeneities:
            theta[each.params] = each.scaling.start
        if self.correlation is not None:
            theta[self.rho] = self.correlation.start
        return theta


class Covariances:
    """The covariances at one θ."""

    def __init__(self, model: CovarianceModel, theta: Floats) -> None:
        self.model = model
        self.theta = theta
        self.scale = float(theta[model.scale])
        self.matrices = [
            term.structure.matrix(theta[block])
            for term, block in zip(model.terms, model.blocks, strict=True)
        ]
        self.roots = [Root(matrix) for matrix in self.matrices]
        self.loadings = [root.matrix for root in self.roots]

    @cached_property
    def _by_row(self) -> list[tuple[Heterogeneity, Floats]]:
        return [
            (each, each.scaling.multipliers(self.theta[each.params])[each.scaling.codes])
            for each in self.model.heterogeneities
        ]

    @cached_property
    def row_scales(self) -> list[Floats | None]:
        """For each term, the multiplier of its effect in each row, or None if there is none."""
        scales: list[Floats | None] = [None] * len(self.matrices)
        for each, multipliers in self._by_row:
            for k in each.terms:
                so_far = scales[k]
                scales[k] = multipliers if so_far is None else so_far * multipliers
        return scales

    @cached_property
    def relative_dispersion(self) -> Floats | float:
        """Each row's residual variance or dispersion, as a multiple of the scale."""
        return next((sd**2 for each, sd in self._by_row if each.residual), 1.0)

    def residual(self, weights: Floats, repeats: Floats | None = None) -> Residual:
        """Return R₀ for rows with these prior weights, each of which has some equal records."""
        dispersion = self.relative_dispersion
        precisions = weights if isinstance(dispersion, float) else weights / dispersion
        return Residual(precisions, self.model.correlation, self.theta[self.model.rho], repeats)

    def pull_back(
        self, by_term: dict[int, Floats], by_residual: Floats | None, out: Floats
    ) -> None:
        """Fill in the derivatives in the heterogeneity parameters.

        The inputs are derivatives in each row's log standard deviation: of each scaled term,
        and of the residual.
        """
        for each in self.model.heterogeneities:
            parts = [by_term[k] for k in each.terms]
            if each.residual and by_residual is not None:
                parts.append(by_residual)
            out[each.params] = each.scaling.pull_back(self.theta[each.params], np.sum(parts, 0))

"""Everything about a model that does not depend on its response or its parameters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmmx._typing import Floats, Ints
from glmmx.covariance import CovarianceModel, Covariances
from glmmx.design.block import Block
from glmmx.design.equations import Equations
from glmmx.design.fixed import FixedBasis
from glmmx.design.tables import DIAGONAL


class Design:
    """X, the blocks of Z, and the model of their covariances."""

    def __init__(
        self, fixed: FixedBasis, terms: Sequence[Block], covariance: CovarianceModel
    ) -> None:
        self.fixed = fixed
        self.terms = tuple(terms)
        self.covariance = covariance
        self.n_rows = fixed.n_rows

    @cached_property
    def random(self) -> Equations:
        """The equations of the random effects alone."""
        correlation = self.covariance.correlation
        return Equations(self.terms, DIAGONAL if correlation is None else correlation.links)

    @cached_property
    def joint(self) -> Equations:
        """The equations of the random effects and the absorbed fixed effects."""
        if self.fixed.absorbed is None:
            return self.random
        return Equations([*self.terms, self.fixed.absorbed], self.random.links, self.random.tables)

    def with_fixed(self, fixed: FixedBasis) -> "Design":
        """Return the design with another X, sharing the analysed random part."""
        design = Design(fixed, self.terms, self.covariance)
        design.random = self.random
        return design

    @cached_property
    def clusters(self) -> Ints:
        """Number the groups of rows that are independent of all other rows."""
        rows = np.arange(self.n_rows)
        left, right = self.random.links
        first, second = [rows[left]], [rows[right]]
        n_nodes = self.n_rows
        for term in self.terms:
            first.append(rows if term.rows is None else term.rows)
            second.append(n_nodes + term.levels)
            if term.relationship is not None:
                first.append(n_nodes + term.relationship.lower_triangle[0])
                second.append(n_nodes + term.relationship.lower_triangle[1])
            n_nodes += term.n_levels
        ends = np.concatenate(first).astype(np.int32), np.concatenate(second).astype(np.int32)
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(n_nodes, n_nodes))
        labels = csgraph.connected_components(graph, directed=False)[1]
        return np.unique(labels[: self.n_rows], return_inverse=True)[1]

    def random_part(self, effects: Floats, covariances: Covariances) -> Floats:
        """Return Zb, for effects b that are not standardised; or columns of both."""
        if not self.terms:
            return np.zeros((self.n_rows, *effects.shape[1:]))
        return self.random.predictor(effects, covariances.row_scales)

    def row_variances(self, covariances: Covariances) -> list[Floats]:
        """Return, for each term, the variance that it adds to each row's linear predictor."""
        return [
            block.row_variances(matrix) * (1.0 if scale is None else scale**2)
            for block, matrix, scale in zip(
                self.terms, covariances.matrices, covariances.row_scales, strict=True
            )
        ]

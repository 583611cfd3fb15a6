"""Everything about a model that does not depend on its response or its parameters."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from glmmx._typing import Floats, Ints, Matrix
from glmmx.covariance import CovarianceModel, Covariances, Relationship
from glmmx.covariance.dense_relationship import DenseRelationship
from glmmx.design.block import Block, split_effects
from glmmx.design.equations import FAINTEST_EFFECT, Equations
from glmmx.design.fixed import FixedBasis
from glmmx.design.predictors import Predictors
from glmmx.design.rotation import RotatedBasis, Rotation, find_rotation
from glmmx.design.tables import DIAGONAL, Links
from glmmx.linalg import Probes


class Design:
    """X, the blocks of Z, and the model of their covariances.

    With several `predictors`, its rows are those of the data once for each.
    """

    def __init__(
        self,
        fixed: FixedBasis,
        terms: Sequence[Block],
        covariance: CovarianceModel,
        n_predictors: int = 1,
    ) -> None:
        self.fixed = fixed
        self.terms = tuple(terms)
        self.covariance = covariance
        self.n_rows = fixed.n_rows
        self.predictors = Predictors(n_predictors, fixed.n_rows // n_predictors)
        self._source: Design | None = None  # has the same random part, and analyses it
        self._rotation: tuple[Floats, Rotation | None] | None = None  # of the latest weights
        self._rotated: tuple[Rotation, Design] | None = None
        self.probes: Probes | None = None  # of the iterative solver; None for the direct one

    @cached_property
    def random(self) -> Equations:
        """The equations of the random effects alone."""
        if self._source is not None:
            return self._source.random
        return Equations(self.terms, self._links(self.terms), self._hidden, None, self._n_factors)

    @cached_property
    def joint(self) -> Equations:
        """The equations of the random effects and the absorbed fixed effects."""
        if self.fixed.absorbed is None:
            return self.random
        blocks = [*self.terms, self.fixed.absorbed]
        return Equations(blocks, self._links(blocks), self._hidden, self.random, self._n_factors)

    @property
    def _n_factors(self) -> list[int | None]:
        return [term.structure.n_factors for term in self.covariance.terms]

    def _links(self, blocks: Sequence[Block]) -> Links:
        """Return the positions of R⁻¹'s entries. Without unknowns, skip building them."""
        rows = self.covariance.arrangement
        if rows is None:
            return self.predictors.links if blocks else DIAGONAL
        return rows.links if blocks or rows.hidden else DIAGONAL

    @cached_property
    def _hidden(self) -> Block | None:
        if not (self.covariance.arrangement and (hidden := self.covariance.arrangement.hidden)):
            return None
        (rows, precisions), count = hidden, len(hidden[0])
        prior = Relationship(sparse.csr_array(sparse.diags(precisions)), 0.0, np.ones(count))
        return Block(int(rows[-1]) + 1, count, np.arange(count), np.ones((1, count)), rows, prior)

    def with_covariance(self, covariance: CovarianceModel) -> "Design":
        """Return the design with other variance formulas, sharing the analysed equations."""
        design = Design(self.fixed, self.terms, covariance, self.predictors.count)
        design.random, design.joint, design.probes = self.random, self.joint, self.probes
        return design

    def with_fixed(self, fixed: FixedBasis) -> "Design":
        """Return the design with another X, sharing the analysed random part."""
        design = Design(fixed, self.terms, self.covariance, self.predictors.count)
        design._source, design.probes = self._source or self, self.probes
        return design

    def with_probes(self, probes: Probes | None) -> "Design":
        """Return the design for the iterative solver, or with None for the direct one."""
        if probes == self.probes:
            return self
        design = Design(self.fixed, self.terms, self.covariance, self.predictors.count)
        design.probes, design.random = probes, self.random.with_probes(probes)
        if self.fixed.absorbed is not None:
            design.joint = self.joint.with_probes(probes)
        return design

    def covariances(self, theta: Floats, row_variance: float) -> Covariances:
        """Return the covariances at θ, as the solver in use needs them.

        Conjugate gradients resolve related effects only as far as those show in the residual, so
        for them no variance is quite zero.
        """
        if not self.probes:
            return Covariances(self.covariance, theta)
        related = (k for k, term in enumerate(self.terms) if term.relationship)
        lifts = dict.fromkeys(related, FAINTEST_EFFECT**2 * row_variance)
        return Covariances(self.covariance, theta, lifts=lifts)

    @property
    def _may_rotate(self) -> bool:
        """Whether the one term is densely related. Its equations are then built only on demand."""
        return len(self.terms) == 1 and isinstance(self.terms[0].relationship, DenseRelationship)

    def rotation(self, weights: Floats) -> Rotation | None:
        """Return the rotation of the rows that makes the equations sparse, if one does and pays."""
        if not self._may_rotate or self.predictors.count > 1 or self.probes:
            return None
        fixed, term, owner = self.fixed, self.terms[0], self._source or self
        if fixed.absorbed and self.n_rows * fixed.n_columns**2 > term.n_unknowns**3:
            return None  # X would be dense, and cost more than the dense equations do
        latest = owner._rotation
        if latest is None or not np.array_equal(latest[0], weights):
            latest = owner._rotation = weights, find_rotation(term, self.covariance, weights)
        return latest[1]

    def rotated(self, rotation: Rotation) -> "Design":
        """Return the design in the rotated rows."""
        latest = self._rotated
        if latest is None or latest[0] is not rotation:
            fixed = RotatedBasis(self.fixed, rotation)
            if self._source is None:
                design = Design(fixed, [rotation.block], self.covariance)
            else:
                design = self._source.rotated(rotation).with_fixed(fixed)
            latest = self._rotated = rotation, design
        return latest[1]

    def split(self, effects: Floats) -> list[Floats]:
        """View the effects b, or columns of them, term by term, without analysing the equations."""
        return split_effects(self.terms, effects)

    def padded(self, count: int) -> "Design":
        """Return the random terms alone, with some more rows in which Z is zero."""
        if not count:
            return self
        blocks = [
            replace(each, n_rows=self.n_rows + count)
            if each.rows is not None
            else replace(
                each,
                n_rows=self.n_rows + count,
                levels=np.pad(each.levels, (0, count)),
                values=np.pad(each.values, ((0, 0), (0, count))),
            )
            for each in self.terms
        ]
        terms = (
            replace(t, scaling=t.scaling and t.scaling.padded(count)) for t in self.covariance.terms
        )
        nothing = FixedBasis(np.empty((self.n_rows + count, 0)))
        return Design(nothing, blocks, CovarianceModel(tuple(terms))).with_probes(self.probes)

    @cached_property
    def clusters(self) -> Ints:
        """Number the groups of rows that are independent of all other rows."""
        rows = np.arange(self.n_rows)
        correlation = self.covariance.correlation
        later, earlier = correlation.places.neighbours if correlation else (rows, rows)
        first, second = [later], [earlier]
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
        if self._may_rotate:
            return self.terms[0].multiply(self.split(effects)[0], covariances.row_scales[0])
        return self.random.predictor(effects, covariances.row_scales)

    def weighted_gram(self, weights: Floats) -> Matrix:
        """Return X'WX, for weights by the links of the predictors."""
        if self.predictors.count == 1:
            return self.fixed.weighted_gram(weights)
        matrix = sparse.csr_array((weights, self.predictors.links), shape=(self.n_rows,) * 2)
        return self.fixed.gram(matrix)

    def row_variances(self, covariances: Covariances) -> list[Floats]:
        """Return, for each term, the variance that it adds to each row's linear predictor."""
        return [
            block.row_variances(matrix) * (1.0 if scale is None else scale**2)
            for block, matrix, scale in zip(
                self.terms, covariances.matrices, covariances.row_scales, strict=True
            )
        ]

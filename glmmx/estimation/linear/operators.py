"""Products with V⁻¹, with P and with the derivatives of V, without forming any of them."""

from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances, Residual
from glmmx.covariance.residual.blocks import BlockMatrix
from glmmx.design import Design
from glmmx.estimation.linear.henderson import Solution
from glmmx.linalg.indexing import chunks


class Variance:
    """Products of (rows, k) columns with V and its derivatives, which need no equations solved."""

    def __init__(self, design: Design, covariances: Covariances, residual: Residual) -> None:
        self._design = design
        self._covariances = covariances
        self._residual = residual

    def _related(self, k: int, columns: Floats) -> Floats:
        term = self._design.terms[k]
        return term.times_relationship(term.gather(columns, self._covariances.row_scales[k]))

    def _through(self, k: int, matrix: Floats, related: Floats) -> Floats:
        effects = np.tensordot(matrix, related, axes=1)
        return self._design.terms[k].multiply(effects, self._covariances.row_scales[k])

    def part(self, terms: tuple[int, ...], columns: Floats, *, residual: bool) -> Floats:
        """Multiply by the part of V that comes from some terms, and perhaps the residual."""
        matrices = self._covariances.matrices
        product = np.zeros_like(columns)
        for k in terms:
            product += self._through(k, matrices[k], self._related(k, columns))
        if residual:
            product += self._covariances.scale * self._residual.multiply(columns)
        return product

    def derivatives(self, columns: Floats) -> Iterator[Floats]:
        """Yield ∂V/∂θᵢ columns, for each parameter in turn."""
        model = self._design.covariance
        for k, (term, block) in enumerate(zip(model.terms, model.blocks, strict=True)):
            related = self._related(k, columns)
            changes = term.structure.derivatives(self._covariances.theta[block])
            yield from (self._through(k, each, related) for each in changes)
        yield self._residual.multiply(columns)
        yield from self.shape_derivatives(columns)

    def shape_derivatives(self, columns: Floats) -> Iterator[Floats]:
        """Yield the last items of `derivatives`: those of the shape parameters."""
        model, theta = self._design.covariance, self._covariances.theta
        products = [self.part(h.terms, columns, residual=h.residual) for h in model.heterogeneities]
        jacobians = [each.log_jacobians(theta) for each in model.heterogeneities]

        def through(j: int, by_stratum: Floats) -> Floats:
            each = model.heterogeneities[j]
            slope = by_stratum[each.scaling.codes, None]
            return slope * products[j] + self.part(
                each.terms, slope * columns, residual=each.residual
            )

        for own in (each.params for each in model.heterogeneities):
            moved = [
                (j, by) for j, places in enumerate(jacobians) for at, by in places if at == own
            ]
            for k in range(own.stop - own.start):
                yield reduce(np.add, (through(j, jacobian[:, k]) for j, jacobian in moved))
        yield from self._residual.derivatives(self._covariances.scale * columns)

    def log_residual_slopes(self) -> Floats:
        """Return the (rows, parameters) derivatives of each row's log residual variance."""
        model, theta = self._design.covariance, self._covariances.theta
        slopes = np.zeros((self._design.n_rows, model.n_params))
        slopes[:, model.scale] = 1 / self._covariances.scale
        for each in (h for h in model.heterogeneities if h.residual):
            by_stratum = each.scaling.log_jacobian(theta[each.params])
            slopes[:, each.params] = 2 * by_stratum[each.scaling.codes]
        return slopes


class Operators(Variance):
    """The matrices of one solution, as functions of (rows, k) columns."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        super().__init__(solution.design, solution.covariances, solution.gram.residual)

    def inverse(self, columns: Floats) -> Floats:
        """Return V⁻¹ columns."""
        solution = self.solution
        effects = solution.effects_for(self._residual.solve(columns)) / solution.scale
        rest = columns - self._design.random_part(effects, solution.covariances)
        return self._residual.solve(rest) / solution.scale

    def project(self, columns: Floats) -> Floats:
        """Return P columns, where P = V⁻¹ − V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹."""
        solution, dense = self.solution, self._design.fixed.dense
        weighted = self._residual.solve(columns)
        half = solution.half_solve(self._design.joint.gather(weighted, solution.row_scales))
        reduced = solution.reduce(dense.T @ weighted, half)
        modes = solution.factor.backward(half) + solution.coupling @ reduced
        rest = columns - dense @ (solution.fixed_root @ reduced) - solution.predictor(modes)
        return self._residual.solve(rest) / solution.scale

    def fixed_directions(self, width: int) -> Iterator[Floats]:
        """Yield, a few columns at a time, the K = V⁻¹X`fixed_root` for which P = V⁻¹ − KK'.

        ``width`` is how many numbers the caller needs for each column.
        """
        root = self.fixed_root
        for part in chunks(root.shape[1], width):
            yield self.inverse(self._design.fixed.multiply(root[:, part]))

    @cached_property
    def fixed_root(self) -> Floats:
        """A square root of the covariance of β."""
        return np.linalg.cholesky(np.asarray(self.solution.fixed_covariance))

    @cached_property
    def _directions(self) -> Floats:
        """All of `fixed_directions` at once."""
        return self.inverse(self._design.fixed.multiply(self.fixed_root))

    @cached_property
    def fixed_slopes(self) -> Floats:
        """K'VᵢK for each parameter: the slopes of β's covariance, where that is the identity."""
        return np.array([self._directions.T @ each for each in self.derivatives(self._directions)])

    def closed_information(self, *, reml: bool) -> Floats | None:
        """Return the expected information, if V is just the blocks of a structure that is linear.

        Such a structure has many parameters, and this needs no pass over the rows for each.
        """
        model, blocks = self._design.covariance, self._residual.correlation
        is_alone = not (model.terms or model.heterogeneities) and model.scale_is_unit
        if not (
            is_alone and isinstance(blocks, BlockMatrix) and blocks.arrangement.structure.is_linear
        ):
            return None
        directions = self._directions if reml else np.empty((self._design.n_rows, 0))
        deviations = np.sqrt(self.solution.scale / self._residual.precisions)
        own, information = model.correlated, np.zeros((model.n_params,) * 2)
        information[own, own] = blocks.traces(deviations[:, None] * directions)
        if reml:  # P = V⁻¹ − KK'
            slopes = self.fixed_slopes[own].reshape(own.stop - own.start, -1)
            information[own, own] += slopes @ slopes.T
        return (information + information.T) / 4

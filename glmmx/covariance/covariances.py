"""The covariances G and R at one value of θ."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.covariance.parameters import CovarianceModel, Heterogeneity
from glmmx.covariance.residual.arrangement import Cells
from glmmx.covariance.residual.covariance import Residual
from glmmx.covariance.root import Root

_TRACE = 1e-12  # share added to each variance, so that a singular matrix has a triangular root


class Covariances:
    """The covariances at one θ.

    With a ``floor``, each variance gains a tiny share of itself and of the floor, and every root
    is triangular. ``lifts`` are variances to add to each effect of some terms.
    """

    def __init__(
        self,
        model: CovarianceModel,
        theta: Floats,
        floor: float | None = None,
        lifts: Mapping[int, float] | None = None,
    ) -> None:
        self.model = model
        self.theta = theta
        self.scale = float(theta[model.scale])
        self.matrices = [
            term.structure.matrix(theta[block])
            for term, block in zip(model.terms, model.blocks, strict=True)
        ]
        if floor is not None:
            self.matrices = [m + np.diag(_TRACE * (m.diagonal() + floor)) for m in self.matrices]
        for k, lift in (lifts or {}).items():
            self.matrices[k] = self.matrices[k] + lift * np.eye(len(self.matrices[k]))
        self.roots = [
            Root(matrix, triangular=term.structure.is_free or floor is not None)
            for term, matrix in zip(model.terms, self.matrices, strict=True)
        ]
        self.loadings = [root.matrix for root in self.roots]

    def rotation(self, k: int) -> Floats:
        """Return the rotation from term k's root to its loadings and specific SDs."""
        structure = self.model.terms[k].structure
        return self.roots[k].rotation(*structure.factors(self.theta[self.model.blocks[k]]))

    @cached_property
    def _by_row(self) -> list[tuple[Heterogeneity, Floats]]:
        return [
            (each, each.multipliers(self.theta)[each.scaling.codes])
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
    def residual_squares(self) -> Floats | float:
        """The square of each row's multiplier of the residual, from its variance formula."""
        return next((sd**2 for each, sd in self._by_row if each.residual), 1.0)

    @cached_property
    def relative_dispersion(self) -> Floats | float:
        """Each row's residual variance or dispersion, as a multiple of the scale."""
        if (rows := self.model.arrangement) is None:
            return self.residual_squares
        params = self.theta[self.model.correlated]
        return self.residual_squares * rows.variances(
            params, rows.places.codes, rows.places.sections
        )

    def correlations(self, first: Ints, second: Ints) -> Floats:
        """Return the correlation of the residuals in each pair of rows, under their structure."""
        rows, params = self.model.arrangement, self.theta[self.model.correlated]
        assert rows is not None
        places, cells = rows.places, Cells(rows, first, second)
        sizes = np.sqrt(rows.variances(params, places.codes, places.sections)) + np.zeros(
            rows.n_rows
        )
        entries = cells.entries(params)[cells.of_pair] / (sizes[first] * sizes[second])
        return np.where(places.series[first] == places.series[second], entries, 0.0)

    def residual(self, weights: Floats, repeats: Floats | None = None) -> Residual:
        """Return R₀ for rows with these prior weights and numbers of equal records."""
        squares, rows = self.residual_squares, self.model.arrangement
        precisions = weights if isinstance(squares, float) else weights / squares
        return Residual(
            precisions, rows.at(self.theta[self.model.correlated]) if rows else None, repeats
        )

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
            by_stratum, out[each.params] = np.bincount(each.scaling.codes, np.sum(parts, 0)), 0.0
            for params, jacobian in each.log_jacobians(self.theta):
                out[params] += by_stratum @ jacobian

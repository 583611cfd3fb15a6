"""The covariance of the effects given the data, where it is needed: on the pattern of C."""

from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.design.tables import DIAGONAL
from glmmx.estimation.linear.henderson import Solution


class Posterior:
    """Summaries of the inverse of Henderson's matrix.

    Parameters
    ----------
    solution : Solution
    reml : bool
        If true, β is uncertain too: its dense part adds a term of low rank to C⁻¹.
    batch : int, optional
        With the iterative solver, the one batch of probes to estimate C⁻¹ from.
    """

    def __init__(self, solution: Solution, *, reml: bool, batch: int | None = None) -> None:
        self.solution = solution
        self.reml = reml
        design = solution.design
        self.equations = design.joint if reml else design.random
        self.factor = solution.factor if reml else solution.random_factor
        self._batch = batch

    @cached_property
    def inverse(self) -> list[Floats]:
        """C⁻¹, table by table."""
        return self.equations.on_tables(self.factor.selected_inverse(self._batch))

    @property
    def coupling(self) -> Floats:
        """The low-rank part of the standardised effects' covariance is this times its transpose."""
        return self.solution.coupling if self.reml else np.empty((self.equations.n_unknowns, 0))

    @cached_property
    def explained(self) -> list[Floats]:
        """For each term, Λ'[Σ over levels of AZ'PZ]Λ: what the data explain of E[u'Qu]."""
        solution, loadings = self.solution, self.solution.relative_loadings
        slopes = self.equations.log_det_slopes(solution.gram.cross, self.inverse, loadings)
        coupling = self.equations.split(self.coupling)
        parts = zip(solution.design.terms, loadings, slopes, coupling, strict=False)
        return [
            loading.T @ slope - level_products(term.times_precision(moves), moves)
            for term, loading, slope, moves in parts
        ]

    @cached_property
    def residual_df(self) -> float:
        """tr(PR): the number of records less the effective number of effects."""
        n_fixed = self.solution.design.fixed.n_columns if self.reml else 0
        n_random = sum(float(np.trace(each)) for each in self.explained)
        return self.solution.model.n_records - n_fixed - n_random

    @cached_property
    def spread(self) -> list[Floats]:
        """The sparse part of the linear predictor's covariance, by links and pairs of blocks."""
        return self.equations.spread(self.inverse, self.solution.loadings, self.solution.row_scales)

    @cached_property
    def _row_moves(self) -> tuple[list[Floats], Floats]:
        """The low-rank part, as (rows, dense) columns: of each block, and of the predictor."""
        solution = self.solution
        if not self.reml:
            nothing = np.empty((solution.design.n_rows, 0))
            return [nothing] * len(self.equations.blocks), nothing
        parts = solution.contributions(solution.coupling)
        return parts, solution.design.fixed.dense @ solution.fixed_root + sum(parts)

    @cached_property
    def _weighted_moves(self) -> Floats:
        return self.solution.gram.residual.solve(self._row_moves[1])

    def _sparse_share(self, k: int) -> Floats:
        return self.equations.share(self.spread, self.solution.gram.residual.inverse, k)

    def share(self, k: int) -> Floats:
        """Return term k's share in each row's leverage."""
        low_rank = np.einsum("np,np->n", self._row_moves[0][k], self._weighted_moves)
        return (self._sparse_share(k) + low_rank) / self.solution.scale

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the matrix that takes y to Xβ + Zb."""
        low_rank = np.einsum("np,np->n", self._row_moves[1], self._weighted_moves)
        shares = sum(self._sparse_share(k) for k in range(len(self.equations.blocks)))
        return (shares + low_rank) / self.solution.scale

    def _on_diagonal(self, by_link: Floats) -> Floats:
        """Pick, from something by links, the link of each row with itself."""
        if self.equations.links is DIAGONAL:
            return by_link
        (left, right), n_rows = self.equations.links, self.solution.design.n_rows
        own = left == right
        return np.bincount(left[own], by_link[own])[:n_rows]

    def predictor_variances(self) -> Floats:
        """Return the variance of each row's Xβ + Zb."""
        total = self.equations.total(self.spread, with_hidden=False)
        low_rank = (self._row_moves[1] ** 2).sum(axis=1)
        return low_rank + self._on_diagonal(total) if isinstance(total, np.ndarray) else low_rank

    def correlation_slopes(self) -> Floats:
        """Return tr(PVᵢ) for the parameters of the residual structure."""
        scale, residual = self.solution.scale, self.solution.gram.residual
        total = self.equations.total(self.spread)
        spread = total / scale if isinstance(total, np.ndarray) else None
        share = self._sparse_share(-1) / scale if self.equations.hidden else None
        slopes = residual.log_det_slopes(spread, share)
        if (moves := self._row_moves[1]).size:
            slopes += residual.quadratic_slopes(moves) / scale
        return slopes

    def term_variances(self, k: int) -> Floats:
        """Return the variance of term k's contribution to each row."""
        own = self._on_diagonal(self.spread[self.equations.pairs.index((k, k))])
        return own + (self._row_moves[0][k] ** 2).sum(axis=1)

    def level_covariances(self) -> list[Floats]:
        """Return, for each term, the (size, size, levels) covariances of the effects b."""
        inverse = self.factor.selected_inverse(self._batch)
        coupling = self.equations.split(self.coupling)
        parts = zip(self.solution.covariances.loadings, coupling, strict=False)
        return [
            np.einsum(
                "ac,cen,be->abn",
                loading,
                self.equations.on_levels(inverse, k) + np.einsum("anp,bnp->abn", moves, moves),
                loading,
            )
            for k, (loading, moves) in enumerate(parts)
        ]


def level_products(left: Floats, right: Floats) -> Floats:
    """Return the (size, size) sum of outer products of two sets of effects, over all else."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T

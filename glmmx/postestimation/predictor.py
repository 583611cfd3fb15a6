"""The linear predictor of any rows, and the variance of its error."""

from functools import cached_property

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats, Sparse
from glmmx.design import FixedBasis
from glmmx.estimation import Fit, WorkingFit
from glmmx.estimation.linear.henderson import Solution
from glmmx.estimation.linear.inverse import quadratic_forms
from glmmx.estimation.linear.wide_covariance import Covariance, WideCovariance
from glmmx.inference.wald import row_variances
from glmmx.linalg.indexing import as_dense, chunks
from glmmx.optimise import differentiate, frame_at
from glmmx.postestimation.covariates import Rows, loaded, side_by_side


class Predictor:
    """x'β + z'b for some rows.

    Parameters
    ----------
    fit : Fit
    rows : Rows
    covariance : array, optional
        The covariance of β, if it is not the fit's own.
    """

    def __init__(self, fit: Fit, rows: Rows, covariance: Covariance | None = None) -> None:
        self.fit, self.rows = fit, rows
        self._design = fit.problem.design
        self._covariance = covariance
        self._fixed = rows.fixed[:, np.flatnonzero(self._design.fixed.kept)]

    @cached_property
    def _random(self) -> Sparse:
        return self.rows.random(self.fit.covariances, self._design.terms)

    @cached_property
    def eta(self) -> Floats:
        """The predictions."""
        fixed = self._fixed @ self._design.fixed.to_user(self.fit.beta)
        return fixed + self.rows.offset + self._random @ self.fit.effects

    @cached_property
    def _columns(self) -> tuple[Sparse, Floats]:
        """The absorbed and the dense columns of X, in the solver's basis."""
        fixed = self._design.fixed
        rows, count = fixed.user_rows, fixed.n_absorbed
        absorbed, dense = sparse.csr_array(rows[:, :count]), as_dense(rows[:, count:])
        return sparse.csr_array(self._fixed @ absorbed), self._fixed @ dense

    def _model_variance(self, solution: Solution, *, announce: bool = True) -> Floats:
        """Invert Henderson's equations for β and b together, and add the unseen groups."""
        design, covariances = self._design, solution.covariances
        absorbed, dense = self._columns
        random = self.rows.random(covariances, design.terms)
        effects = side_by_side([loaded(random, design.terms, solution.loadings), absorbed])
        moves = dense @ solution.fixed_root + effects @ solution.coupling
        variance = (moves**2).sum(axis=1) + self.rows.free_variance(covariances, omitted=False)
        return quadratic_forms(solution, effects, variance, announce=announce)

    def response_to(self, scores: Floats) -> Floats:
        """Return how z'b moves when the training rows' scores move by these columns."""
        if not self._random.nnz:
            return np.zeros((len(self.rows), scores.shape[1]))
        return self._random @ self.fit.solution.effects_for(scores)

    @cached_property
    def slopes(self) -> Floats:
        """The (rows, fixed) derivatives of the predictions in β, which the effects follow."""
        design, solution = self._design, self.fit.solution
        check_memory(
            3.0 * len(self.rows) * design.fixed.n_columns,
            "The standard errors of these predictions",
            "Predict fewer rows at a time.",
        )
        slopes = np.hstack([self._columns[0].toarray(), self._columns[1]])
        widest, solve = max(design.n_rows, design.random.n_unknowns), solution.gram.residual.solve
        if not self._random.nnz:
            return slopes
        if len(slopes) < design.fixed.n_columns:  # solve by rows, as they are fewer
            for part in chunks(len(slopes), widest):
                effects = solution.effects_given(self._random[part].T.toarray())
                weighted = solve(design.random_part(effects, solution.covariances))
                slopes[part] -= design.fixed.gather(weighted).T / solution.scale
            return slopes
        return self.moved_by(np.eye(design.fixed.n_columns))

    def moved_by(self, changes: Floats) -> Floats:
        """Return `slopes` times some columns of changes in β."""
        design, solution, (absorbed, dense) = self._design, self.fit.solution, self._columns
        moves = absorbed @ changes[: absorbed.shape[1]] + dense @ changes[absorbed.shape[1] :]
        widest = max(design.n_rows, design.random.n_unknowns)
        for part in chunks(changes.shape[1], widest) if self._random.nnz else ():
            weighted = solution.gram.residual.solve(design.fixed.multiply(changes[:, part]))
            moves[:, part] -= self.response_to(weighted / solution.scale)
        return moves

    def _given_beta(self, solution: Solution) -> Floats:
        """Return the variance of the error of z'b, if β were known."""
        random = self.rows.random(solution.covariances, self._design.terms)
        if not random.nnz:
            return np.zeros(len(self.rows))
        nothing = FixedBasis(np.empty((self._design.n_rows, 0)))
        alone = Solution(solution.model.with_fixed(nothing), self.fit.theta)
        effects = loaded(random, self._design.terms, solution.loadings)
        return quadratic_forms(alone, effects, np.zeros(len(self.rows)), announce=False)

    def _with_wide(self, covariance: WideCovariance) -> Floats:
        """Return `variance` for a wide X, without forming `slopes`.

        The part due to β comes from the equations behind ``covariance``, whose weights may differ
        a little from the fit's. The part given β comes from the fit's own.
        """
        own, solution = covariance.solution, self.fit.solution
        assert isinstance(own, Solution)
        variance = self._model_variance(own) + (self.moved_by(covariance.added) ** 2).sum(axis=1)
        if own is not solution:
            variance += self._given_beta(solution) - self._given_beta(own)
        return variance

    @cached_property
    def variance(self) -> Floats:
        """The variance of the prediction less the truth."""
        fit = self.fit
        if self._covariance is None and not fit.has_joint_information:
            return np.maximum(self._model_variance(fit.solution), 0.0)
        covariance = fit.fixed_covariance if self._covariance is None else self._covariance
        if isinstance(covariance, WideCovariance):
            return np.maximum(self._with_wide(covariance), 0.0)
        variance = self._model_variance(fit.solution)
        # Replace the share of the working model's covariance of β by that of the chosen one.
        for sign, each in (1, covariance), (-1, np.asarray(fit.solution.fixed_covariance)):
            variance += sign * row_variances(self.slopes, each)
        return np.maximum(variance, 0.0)

    @cached_property
    def pairs(self) -> "Predictor":
        """The predictor of the sum of each pair of a row's predictors, for their covariances."""
        return Predictor(self.fit, self.rows.in_pairs(), self._covariance)

    @cached_property
    def omitted_variance(self) -> Floats:
        """The variance of the terms that were not asked for."""
        return self.rows.free_variance(self.fit.covariances, omitted=True)

    def _variances(self, solution: Solution) -> Floats:
        """Return the error variances of the mean, and of a new observation."""
        covariances, mean = solution.covariances, self._model_variance(solution, announce=False)
        residual = self.rows.dispersion(covariances) / self.rows.weights
        return np.array(
            [mean, mean + self.rows.free_variance(covariances, omitted=True) + residual]
        )

    @cached_property
    def satterthwaite(self) -> Floats:
        """For a linear model, the degrees of freedom of the mean, and of a new observation."""
        fit = self.fit
        assert isinstance(fit, WorkingFit)
        model, variances = fit.solution.model, self._variances(fit.solution)
        slopes = differentiate(
            lambda theta: self._variances(Solution(model, theta)),
            fit.theta,
            variances,
            frame_at(fit.point),
        )
        spread = fit.variance_uncertainty("observed").covariance
        scatter = row_variances(np.moveaxis(slopes, 0, -1), spread)
        return np.where(scatter > 0, 2 * variances**2 / scatter, np.inf)

"""Hypotheses about a wide X, stated by the fixed parts that they compare instead of by rows.

At the fitted variances, Wald's statistic is what the smaller fixed part leaves of Xβ̂, in the metric
V⁻¹. For rows L, log det LΦL' is the fall in log det X'V⁻¹X, so its slopes give Satterthwaite's
degrees of freedom for the geometric mean of the variances that are tested. If those have one error
term, that is the exact test.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmx._typing import Floats, Sparse
from glmmx.design import FixedBasis
from glmmx.estimation import Fit, WorkingFit
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linear.henderson import Solution
from glmmx.estimation.linear.operators import Operators
from glmmx.estimation.linear.wide_covariance import WideCovariance
from glmmx.exceptions import ModelError
from glmmx.inference.satterthwaite import Satterthwaite
from glmmx.inference.wald import JointTest, Reference
from glmmx.linalg.iterative.gradients import UnsolvedError, conjugate_gradients
from glmmx.optimise import frame_at

_SOLVED = 1e-8  # share of a right side that may be left; a statistic errs by its square


@dataclass(frozen=True)
class Restriction:
    """The hypothesis that a ``larger`` part of the ``whole`` X adds nothing to a ``smaller`` one.

    What the whole adds to the larger part stays free. Under type III, that is first multiplied by
    CC', where C has the indicators of the ``cells`` of the terms that contain the tested one.
    """

    smaller: FixedBasis
    larger: FixedBasis
    whole: FixedBasis
    cells: Sparse | None = None

    @property
    def rank(self) -> int:
        """The number of constraints."""
        return self.larger.n_columns - self.smaller.n_columns

    def _beyond(self, columns: Floats) -> Floats:
        """Project on what the whole adds to the larger part."""
        return self.whole.project(columns - self.larger.project(columns))

    def _weigh(self, columns: Floats) -> Floats:
        """Multiply by CC', scaled to about unit size; without cells, by the identity."""
        if self.cells is None:
            return columns
        typical = self.cells.data @ self.cells.data / self.cells.shape[1]
        return self.cells @ (self.cells.T @ columns) / typical

    def _solve(self, times: Callable[[Floats], Floats], right: Floats) -> Floats:
        """Solve times(x) = right, within the projection `_beyond`."""
        if self.larger.n_columns == self.whole.n_columns:
            return np.zeros_like(right)

        def less_identity(columns: Floats) -> Floats:
            inside = self._beyond(columns)
            return self._beyond(times(inside)) - inside

        try:
            return conjugate_gradients(less_identity, self._beyond(right), _SOLVED).columns
        except UnsolvedError:
            raise ModelError(
                "This test cannot be computed, because the cells of an interaction with many "
                "levels are too unequal in size. Use typ=2, or drop1."
            ) from None

    def unweighted(self, added: Floats) -> Floats:
        """Turn columns that the larger part adds into the row weights of type III contrasts."""
        return added if self.cells is None else added - self._solve(self._weigh, self._weigh(added))

    def distances(self, columns: Floats, smaller: Solution) -> Floats:
        """Return the V⁻¹ cross-products of some columns' residuals under the hypothesis.

        ``smaller`` is the mixed model that has only the smaller fixed part.
        """
        unit, operators = smaller.scale / smaller.model.mean_weight, Operators(smaller)

        def pulled(columns: Floats) -> Floats:
            return unit * self._weigh(operators.project(columns))

        columns = columns - self.smaller.project(columns)  # P ignores this part; saves digits
        free = self._solve(lambda each: pulled(self._weigh(each)), pulled(columns))
        left = columns - self._weigh(free)
        return left.T @ operators.project(left)

    def allows(self, columns: Floats) -> bool:
        """Say whether some columns of the whole X leave the hypothesis true."""
        left = columns - self._weigh(self._solve(self._weigh, columns))
        lengths = np.linalg.norm([left - self.smaller.project(left), columns], axis=1)
        return bool((lengths[0] <= np.sqrt(_SOLVED) * lengths[1]).all())


def applies(reference: Reference) -> bool:
    """Say whether a reference has the model's own covariance of a wide X."""
    return isinstance(reference.covariance, WideCovariance)


def assess_restriction(fit: Fit, reference: Reference, restriction: Restriction) -> JointTest:
    """Return Wald's F test of a restriction, with Satterthwaite's df if the reference has them."""
    covariance, rank = reference.covariance, restriction.rank
    assert isinstance(covariance, WideCovariance)
    assert isinstance(covariance.solution, Solution)
    if not rank or not np.isfinite(covariance.added).all():
        return JointTest(np.nan, rank, np.nan)
    model, fixed = covariance.solution.model, fit.problem.design.fixed
    smaller = Solution(model.with_fixed(restriction.smaller), fit.theta)
    columns = fixed.multiply(np.column_stack([fit.beta, covariance.added]))
    products = restriction.distances(columns, smaller)
    pulls, among = products[0, 1:], products[1:, 1:] + np.eye(len(products) - 1)
    statistic = float(products[0, 0] - pulls @ np.linalg.solve(among, pulls)) / rank  # Woodbury
    if not isinstance(reference, Satterthwaite):
        return JointTest(statistic, rank, np.inf)
    assert isinstance(fit, WorkingFit)
    less, more = (
        GaussianLikelihood(each, reml=True, scale=fit.settings.known_scale).at(fit.theta).expected
        for each in (smaller.model, model.with_fixed(restriction.larger))
    )
    slopes = (less.vector - more.vector) @ frame_at(fit.point).basis / rank
    (df,) = reference.df_of(np.ones(1), slopes[:, None])
    return JointTest(np.nan if np.isnan(df) else statistic, rank, float(df))

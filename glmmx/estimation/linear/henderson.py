"""Henderson's equations: the one solver under every method.

With standardised effects u, the unknowns of the sparse equations C are eliminated first, and the
few dense columns of X are solved from what is left. Cross-products are formed once, so unless
the shape parameters move, nothing here depends on the number of rows.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from glmmx._typing import Floats, Sparse
from glmmx.covariance import Covariances, Residual
from glmmx.covariance.residual.coupled import CoupledResidual
from glmmx.design import Design, FixedBasis
from glmmx.estimation.linear.wide_covariance import Covariance, WideCovariance
from glmmx.linalg import AnyFactor, NotPositiveDefiniteError, Probes

QUICK = 2e9  # nanoseconds for a direct factor: a dense block of 3,800, and a fit of ten seconds
BEARABLE = 2e12  # nanoseconds, or half an hour: the longest to wait for a direct factor
_FOR_EACH_ENTRY = 64  # probes, at least: a single entry of C⁻¹ needs more than a trace does
_CANCELLATION = 1e-4  # a sum of squares this much below the raw one is formed again from the rows


@dataclass(frozen=True)
class Gram:
    """The cross-products of Z and of [X y], in the metric R₀⁻¹."""

    design: Design
    shape: bytes  # the shape parameters that they hold for
    residual: Residual
    cross: list[Floats]  # Z'Z
    gathered: Floats  # Z'[X y]
    dense: Floats  # [X y]'[X y]

    @cached_property
    def matrix(self) -> Sparse:
        """Z'Z as one matrix."""
        return self.design.joint.as_matrix(self.cross)


class LinearModel:
    """A linear mixed model whose residual variances are σ² / weights.

    With ``repeats``, a row stands for that many equal records, which share its weight. They add
    nothing to the sums of squares, but count as observations of the residual variance. With
    several predictors a row, there is a weight for each pair of them.
    """

    def __init__(
        self, design: Design, response: Floats, weights: Floats, repeats: Floats | None = None
    ) -> None:
        self.design = design
        self.response = response
        self._by_link, self.weights = weights, design.predictors.diagonal(weights)
        self.mean_weight = float(self.weights.mean())
        self.repeats = repeats = repeats if design.predictors.count == 1 else None
        self.n_records = design.n_rows if repeats is None else int(repeats.sum())
        #: Least squares is taken off the response first, so its origin does not cost digits.
        self.shift = design.fixed.least_squares(response)
        self.columns = np.empty((design.n_rows, design.fixed.dense.shape[1] + 1))
        self.columns[:, :-1] = design.fixed.dense
        np.subtract(response, design.fixed.multiply(self.shift), out=self.columns[:, -1])
        self._gram: Gram | None = None

    def with_probes(self, probes: Probes | None) -> "LinearModel":
        """Return the model for the iterative solver, or with None for the direct one."""
        other = copy.copy(self)
        other.design = self.design.with_probes(probes)
        return other

    def with_fixed(self, fixed: FixedBasis) -> "LinearModel":
        """Return the model with another fixed part."""
        design = self.design.with_fixed(fixed)
        return LinearModel(design, self.response, self._by_link, self.repeats)

    def gram(self, covariances: Covariances) -> Gram:
        """Return the cross-products at some θ; the latest are kept."""
        shape = covariances.theta[self.design.covariance.shape].tobytes()
        gram = self._gram
        if gram is None or gram.shape != shape:
            residual = self._residual(covariances)
            joint, scales = self.design.joint, _row_scales(covariances, residual)
            weighted = residual.solve(self.columns)
            gram = self._gram = Gram(
                self.design,
                shape,
                residual,
                joint.cross(residual.inverse, scales) if joint.pairs else [],
                joint.gather(weighted, scales),
                self.columns.T @ weighted,
            )
        return gram

    def _residual(self, covariances: Covariances) -> Residual:
        if (predictors := self.design.predictors).count == 1:
            return covariances.residual(self.weights, self.repeats)
        squares = np.broadcast_to(covariances.residual_squares, self.design.n_rows)
        return CoupledResidual(predictors.matrices(self._by_link) / squares[: predictors.n_rows])


def _row_scales(covariances: Covariances, residual: Residual) -> list[Floats | None]:
    """Return the rows' multipliers for the terms, absorbed fixed effects and hidden unknowns."""
    return [*covariances.row_scales, None, *residual.hidden_scales]


class Solution:
    """Henderson's equations solved at one θ.

    Attributes
    ----------
    quadratic : float
        y'Py.
    fixed_root : (dense, dense) array
        An upper triangular K, such that KK' is the covariance of the dense fixed effects.
    """

    def __init__(self, model: LinearModel, theta: Floats) -> None:
        self.model = model
        self.design = design = model.design
        self.covariances = design.covariances(
            theta, theta[design.covariance.scale] / model.mean_weight
        )
        self.scale = self.covariances.scale
        self.gram = gram = model.gram(self.covariances)
        self.row_scales = _row_scales(self.covariances, gram.residual)
        self.loadings = [*self.covariances.loadings, np.ones((1, 1))]
        self.loadings += [np.full((1, 1), np.sqrt(self.scale)) for _ in gram.residual.hidden_scales]
        self.relative_loadings = [each / np.sqrt(self.scale) for each in self.loadings]
        self.factor = design.joint.factor(gram.cross, self.relative_loadings, self.covariances)
        self._half = self.half_solve(gram.gathered)
        raw = gram.dense / self.scale
        reduced = raw - self.factor.products(self._half, self._half)
        self.rounding = 1e-16 * raw[-1, -1]
        if (reduced.diagonal() > _CANCELLATION * raw.diagonal()).all():
            self._solve_dense(reduced)
            self.quadratic = float(self._combination @ reduced @ self._combination)
        else:
            self._solve_from_rows()

    def half_solve(self, gathered: Floats) -> Floats:
        """Return L⁻¹Λ'Z'R⁻¹f, given Z'R₀⁻¹f."""
        loadings = [each / self.scale for each in self.loadings]
        return self.factor.forward(self.design.joint.load(gathered, loadings, back=True))

    def reduce(self, dense_part: Floats, half: Floats) -> Floats:
        """Continue `half_solve` through the dense fixed effects, given X'R₀⁻¹f."""
        through = self.factor.products(self._half[:, :-1], half)
        return self.fixed_root.T @ (dense_part / self.scale - through)

    def _solve_dense(self, reduced: Floats) -> None:
        self.fixed_root = np.empty((0, 0))
        if len(reduced) > 1:
            root, failed = lapack.dpotrf(reduced[:-1, :-1])
            if failed:
                raise NotPositiveDefiniteError
            self.fixed_root = lapack.dtrtri(root)[0]
        self._combination = np.append(-self.fixed_root @ (reduced[-1, :-1] @ self.fixed_root), 1.0)

    def _solve_from_rows(self) -> None:
        """Form the reduced equations as sums of squares, in which nothing cancels."""
        joint, solve = self.design.joint, self.gram.residual.solve
        effects = self.factor.backward(self._half.copy())
        rest = self.model.columns - self.predictor(effects)
        penalised = joint.times_precision(effects)
        self._solve_dense(rest.T @ solve(rest) / self.scale + effects.T @ penalised)
        e, u, penalty = (each @ self._combination for each in (rest, effects, penalised))
        self.quadratic = float(e @ solve(e[:, None])[:, 0] / self.scale + u @ penalty)
        self.rounding = 1e-30 * self.gram.dense[-1, -1] ** 2 / self.scale**2 / self.design.n_rows

    def contributions(self, standardised: Floats) -> list[Floats]:
        """Return ZΛu for each block of the sparse equations."""
        joint = self.design.joint
        return joint.contributions(joint.load(standardised, self.loadings), self.row_scales)

    def predictor(self, standardised: Floats) -> Floats | float:
        """Return the sum of `contributions`."""
        return sum(self.contributions(standardised))

    @cached_property
    def random_factor(self) -> AnyFactor:
        """The factor of the random effects' equations alone, as if β were known."""
        if self.design.joint is self.design.random:
            return self.factor
        return self.design.random.factor(self.gram.cross, self.relative_loadings, self.covariances)

    def effects_for(self, scores: Floats) -> Floats:
        """Return how the effects b move as the rows' scores move by these columns, given β."""
        return self.effects_given(self.design.random.gather(scores, self.row_scales))

    def effects_given(self, gathered: Floats) -> Floats:
        """Multiply columns by the covariance of the effects b, given the data and β."""
        random = self.design.random
        right = random.load(gathered, self.loadings, back=True)
        return random.load(self.random_factor.solve(right), self.loadings)

    def log_det(self, *, reml: bool) -> float:
        """Return log det V, plus log det X'V⁻¹X for REML."""
        design = self.design
        common = self.model.n_records * np.log(self.scale) + self.gram.residual.log_det
        common += design.random.prior_log_det
        if not reml:
            return common + self.random_factor.log_det
        fixed = design.fixed.log_det_shift - 2 * np.log(self.fixed_root.diagonal()).sum()
        return common + self.factor.log_det + fixed

    @cached_property
    def modes(self) -> Floats:
        """The solution u of the sparse equations."""
        return self.factor.backward(self._half @ self._combination)

    @cached_property
    def coupling(self) -> Floats:
        """How the modes move as the dense fixed effects move along each column of `fixed_root`."""
        return self.factor.backward(-self._half[:, :-1] @ self.fixed_root)

    @cached_property
    def beta(self) -> Floats:
        """The generalised least-squares fixed effects."""
        absorbed = self.modes[self.design.random.n_unknowns :]
        return self.model.shift + np.concatenate([absorbed, -self._combination[:-1]])

    @cached_property
    def effects(self) -> Floats:
        """The predicted random effects b = Λu."""
        random = self.design.random
        return random.load(self.modes[: random.n_unknowns], self.loadings)

    @cached_property
    def residuals(self) -> Floats:
        """The conditional residuals y − Xβ − Zb."""
        return self.model.columns @ self._combination - self.predictor(self.modes)

    @cached_property
    def weighted_residuals(self) -> Floats:
        """Py, which is R⁻¹ times the residuals."""
        return self.gram.residual.solve(self.residuals[:, None])[:, 0] / self.scale

    @cached_property
    def fixed_covariance(self) -> Covariance:
        """(X'V⁻¹X)⁻¹."""
        if not self.design.fixed.n_absorbed:
            return self.fixed_root @ self.fixed_root.T
        root = np.vstack([self.coupling[self.design.random.n_unknowns :], self.fixed_root])
        covariance = WideCovariance(self, root)
        return covariance if self.design.fixed.is_wide else np.asarray(covariance)

    def _by(self, probes: Probes | None) -> "Solution":
        return Solution(self.model.with_probes(probes), self.covariances.theta)

    @cached_property
    def _direct(self) -> "Solution":
        return self._by(None)

    @property
    def direct(self) -> "Solution":
        """The solution by the direct solver, whose inverse is exact."""
        return self._direct if self.design.probes else self

    @cached_property
    def _more_probed(self) -> "Solution":
        probes = self.design.probes
        assert probes is not None
        return self._by(replace(probes, count=max(probes.count, _FOR_EACH_ENTRY)))

    @property
    def for_inverse(self) -> "Solution":
        """The `direct` solution if that can be had; or else one with more probes."""
        if (probes := self.design.probes) is None:
            return self
        is_possible = self.design.joint.is_quick_to_factor(QUICK if probes.are_chosen else BEARABLE)
        return self.direct if is_possible else self._more_probed

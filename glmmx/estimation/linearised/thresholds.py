"""Linearise ordered categories by their cumulative indicators, as docs/mathematics.rst derives.

A row's indicators come down to one working response, in which the thresholds are further fixed
effects. Their remaining information is on the thresholds alone, and adds a row for each threshold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats, Matrix
from glmmx.design import Design, FixedBasis
from glmmx.estimation.joint_fit import SplitFit
from glmmx.estimation.linear.gaussian import GaussianPoint
from glmmx.estimation.linear.henderson import LinearModel, Solution
from glmmx.estimation.linear.wide_covariance import Covariance
from glmmx.estimation.linearised.linearisations import LINEARISATIONS, Linearisation, Predictor
from glmmx.estimation.linearised.working import Builder, WorkingModels
from glmmx.estimation.problem import Problem, Settings
from glmmx.estimation.uncertainty import Uncertainty
from glmmx.families import Given, Ordinal
from glmmx.families.cumulative import Cumulative

_FASTEST_FALL = 4.0  # of the gap between two thresholds in one turn, which keeps them in order
_ARRAYS = 16  # of rows by thresholds, at the peak


def _scoring(link: Cumulative, y: Floats, limits: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a record's scores in its (rows, thresholds) limits, and their information's bands."""
    below, above = link.log_tails(limits)
    below = np.pad(below, ((0, 0), (1, 1)), constant_values=(-np.inf, 0.0))
    above = np.pad(above, ((0, 0), (1, 1)), constant_values=(0.0, -np.inf))
    log_chances = np.where(  # take each difference in the smaller tail
        below[:, 1:] < above[:, :-1],
        below[:, 1:] + np.log(-np.expm1(below[:, :-1] - below[:, 1:])),
        above[:, :-1] + np.log(-np.expm1(above[:, 1:] - above[:, :-1])),
    )
    logs, places = link.log_density(limits)[0], y[:, None] - np.arange(limits.shape[1])
    under = np.exp(logs - log_chances[:, :-1])
    over = np.exp(logs - log_chances[:, 1:])
    density = np.exp(logs)
    scores = np.where(places == 0, under, 0.0) - np.where(places == 1, over, 0.0)
    return (
        scores,
        np.nan_to_num(density * (under + over)),
        np.nan_to_num(-density[:, :-1] * under[:, 1:]),
    )


class ThresholdModels(WorkingModels):
    """The working models of an ordinal response. The last fixed effects are the free thresholds."""

    def __init__(self, problem: Problem, settings: Settings, linearisation: Linearisation) -> None:
        super().__init__(problem, settings, linearisation)
        design, self._count = problem.design, int(problem.y.max()) - 1
        what = f"The working responses of {self._count + 2} categories"
        check_memory(_ARRAYS * design.n_rows * (self._count + 1.0), what, "Use method='laplace'.")
        self._padded = design.padded(self._count)
        self._columns = design.fixed.matrix[:, np.flatnonzero(design.fixed.kept)]

    def _misfits(self, origin: Floats, extra: Floats) -> Floats:
        problem, rows = self.problem, self._open
        single = Given(problem.y[rows], np.ones(len(rows)), 1.0, extra)
        errors = -np.expm1(problem.family.kernel(single, origin[rows])[0])
        return errors * np.maximum(problem.weights[rows], 1.0)

    def _working(
        self, eta: Predictor, extra: Floats, theta: Floats | None
    ) -> tuple[Floats, Floats, Builder]:
        problem, cuts, link = self.problem, Ordinal.cuts(extra), self.problem.family.link
        assert isinstance(link, Cumulative)
        centre, factor, variance = self.linearisation.latent(eta)
        m = np.broadcast_to(factor, centre.shape)[:, None]
        scores, diagonal, beside = _scoring(link, problem.y, m * (cuts - centre[:, None]))
        scores, diagonal, beside = m * scores, m**2 * diagonal, m**2 * beside
        sums = diagonal + np.pad(beside, ((0, 0), (1, 0))) + np.pad(beside, ((0, 0), (0, 1)))
        information, score, n = sums.sum(axis=1), scores.sum(axis=1), problem.weights
        shares = np.nan_to_num(sums / information[:, None])
        precision = np.diag(n @ diagonal) + np.diag(n @ beside, 1) + np.diag(n @ beside, -1)
        precision = (precision - (n * sums.T) @ shares)[1:, 1:]
        pull = (n @ scores - (n * score) @ shares)[1:]

        def build(response: Floats, weights: Floats) -> LinearModel:
            root = np.linalg.cholesky(precision).T
            design = self._with_thresholds(np.vstack([-shares[:, 1:], root]))
            of_thresholds = root @ (cuts[1:] + np.linalg.solve(precision, pull))
            response = np.concatenate([response - shares @ cuts, of_thresholds])
            return LinearModel(design, response, np.append(weights, np.ones(self._count)))

        return centre - score / information, n / (1 / information - variance), build

    def _with_thresholds(self, columns: Floats) -> Design:
        matrix: Matrix
        if sparse.issparse(self._columns):
            below = sparse.csr_array((self._count, self._columns.shape[1]))
            matrix = sparse.hstack(
                [sparse.vstack([self._columns, below]), sparse.csr_array(columns)]
            )
            matrix = sparse.csr_array(matrix)
        else:
            matrix = np.hstack([np.pad(self._columns, ((0, self._count), (0, 0))), columns])
        if not (fixed := FixedBasis(matrix)).kept.all():
            raise np.linalg.LinAlgError
        return self._padded.with_fixed(fixed)

    def split_coefficients(
        self, working: FixedBasis, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        """Turn a working model's coefficients, or columns of them, into β and the thresholds."""
        beta, cuts = np.split(working.to_user(coefficients), [self._columns.shape[1]])
        return self.problem.design.fixed.from_user(beta), cuts

    def estimates(
        self, point: GaussianPoint, eta: Predictor, extra: Floats
    ) -> tuple[Floats, Floats]:
        """Return β and the logs of the gaps between the thresholds."""
        beta, cuts = self.split_coefficients(point.solution.design.fixed, point.solution.beta)
        gaps = np.maximum(np.diff(cuts, prepend=0.0), np.exp(extra) / _FASTEST_FALL)
        stretch = self.linearisation.carry(
            np.ones(len(eta.fixed)), eta.variance, self.row_variances(point.x)
        )
        return beta, np.log(gaps * stretch.mean())


@dataclass(frozen=True)
class ThresholdFit(SplitFit):
    """The fixed point of a linearisation of ordered categories."""

    @cached_property
    def _models(self) -> ThresholdModels:
        linearisation = LINEARISATIONS[self.settings.method](self.problem.family)
        return ThresholdModels(self.own_problem, self.settings, linearisation)

    @cached_property
    def point(self) -> GaussianPoint:
        """The likelihood of the working model at the estimates."""
        fixed = self.problem.fixed_part(self.beta)
        eta = Predictor(fixed, self.eta - fixed, self._models.row_variances(self.theta))
        return self._models.likelihood(eta, self.extra).at(self.theta)

    @cached_property
    def solution(self) -> Solution:
        """The working model with the thresholds held."""
        return self._with_weights(self.point.solution.model.weights[: len(self.eta)])

    @cached_property
    def expected_solution(self) -> Solution:
        """The `solution`, whose weights are already the expected ones."""
        return self.solution

    @property
    def held_covariance(self) -> Covariance:
        """The covariance of β, if the thresholds were known."""
        return self.solution.fixed_covariance

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The errors from the working model, in which θ is independent of β and the thresholds."""
        solution, count = self.point.solution, len(self.extra)
        working = solution.design.fixed
        variances = Uncertainty.of_variances(self.point, self.settings.information)
        rows = working.functions(np.eye(count, working.n_columns, len(self.beta)))
        with_beta, among = self._models.split_coefficients(
            working, solution.fixed_covariance @ rows.T
        )
        to_gaps = np.diff(np.eye(count), axis=0, prepend=0.0) / np.exp(self.extra)[:, None]
        basis = linalg.block_diag(variances.basis, to_gaps)
        moves = np.pad(np.linalg.solve(among, with_beta.T).T, ((0, 0), (basis.shape[1] - count, 0)))
        return Uncertainty(
            np.vstack([moves, basis]),
            linalg.block_diag(variances.covariance, among),
            np.pad(variances.flat, ((0, count), (0, 0))),
        )

"""Fits in which the errors of β are correlated with those of the other parameters."""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation.fit import Fit
from glmmx.estimation.linear.henderson import Solution
from glmmx.estimation.linear.wide_covariance import Covariance, WideCovariance
from glmmx.estimation.uncertainty import Uncertainty

_VAST = 1e7  # stands in for the infinite variance of a direction without information
SLIGHT = 1e-2  # a flat direction that moves β by fewer standard errors does so only by rounding
_FAINTEST = 1e-12  # of the mean weight: rows that are fitted perfectly must not make X singular


@dataclass(frozen=True)
class JointFit(Fit):
    """A fit in which the errors of β and of the other parameters are found together."""

    has_joint_information = True

    @property
    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """The sampling covariance of all the estimates."""

    @cached_property
    def solution(self) -> Solution:
        """The linear mixed model that has the curvature of the log-density at the modes."""
        problem, given = self.problem, self.given
        weights = -problem.family.kernel(given, self.eta)[2]
        with suppress(np.linalg.LinAlgError):  # some may be negative, if the whole is definite
            return self._with_weights(weights)
        return self._with_weights(problem.family.fisher_weights(given, self.eta))

    @cached_property
    def expected_solution(self) -> Solution:
        """The linear mixed model that has the expected curvature, which describes the design."""
        return self._with_weights(self.problem.family.expected_weights(self.given, self.eta))

    def _with_weights(self, weights: Floats) -> Solution:
        predictors = self.problem.design.predictors
        own = predictors.diagonal(weights)
        least = _FAINTEST * np.abs(own).mean()
        weights = predictors.with_diagonal(weights, np.where(np.abs(own) > least, own, least))
        return Solution(self.own_problem.working_model(self.given, self.eta, weights), self.theta)

    @cached_property
    def fixed_covariance(self) -> Covariance:
        """The sampling covariance of β."""
        own = slice(len(self.beta))
        flat = self.uncertainty.flat[own]
        flat = flat[:, np.linalg.norm(flat, axis=0) > SLIGHT]
        covariance = self.uncertainty.covariance[own, own] + _VAST * flat @ flat.T
        return self.uncertainty.basis[own, own] @ covariance @ self.uncertainty.basis[own, own].T

    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""
        return self.uncertainty.of(jacobian)


@dataclass(frozen=True)
class SplitFit(JointFit):
    """A fit that splits Var(β̂) in two: given the other parameters, and through their errors.

    The first part is `held_covariance` and the second `uncertainty`. Neither needs a square matrix
    of fixed effects, so X may be wide.
    """

    @property
    @abstractmethod
    def held_covariance(self) -> Covariance:
        """The covariance of β, if the other parameters were known."""

    @cached_property
    def fixed_covariance(self) -> Covariance:
        """The sampling covariance of β."""
        uncertainty, held = self.uncertainty, self.held_covariance
        moves = uncertainty.basis[: len(self.beta)]
        values, vectors = np.linalg.eigh(np.nan_to_num(uncertainty.covariance))
        root = np.hstack([vectors * np.sqrt(np.maximum(values, 0)), np.sqrt(_VAST) * self._flat])
        root = moves @ root + 0 * uncertainty.covariance.sum()  # 0 * NaN keeps an unknown NaN
        return held.plus(root) if isinstance(held, WideCovariance) else held + root @ root.T

    @property
    def _flat(self) -> Floats:
        """The directions without information that move β."""
        return self.uncertainty.flat[:, :0]

    def _own_part(self, rows: Floats) -> Floats:
        """Multiply rows over all parameters by `held_covariance`, padded with zeros."""
        count = len(self.beta)
        return np.pad(rows[:, :count] @ self.held_covariance, ((0, 0), (0, rows.shape[1] - count)))

    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""
        return self.uncertainty.of(jacobian) + self._own_part(jacobian) @ jacobian.T

    def covariance_with_others(self) -> Floats:
        """Return the columns of θ and the family's parameters, in the covariance of all."""
        count = len(self.theta) + len(self.extra)
        units = np.eye(count, len(self.beta) + count, len(self.beta))
        undetermined = 0 * self.uncertainty.of(units).diagonal()  # NaN for those, or else zero
        return self.uncertainty.times(units).T + undetermined

"""What an estimation method returns: plain numbers, and costly by-products on demand."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.likelihood.laplace import LaplacePoint
from glmmx.estimation.linear.gaussian import GaussianLikelihood, GaussianPoint
from glmmx.estimation.linear.henderson import LinearModel, Solution
from glmmx.estimation.linear.rotated import RotatedModel, quickest_form
from glmmx.estimation.linear.wide_covariance import Covariance
from glmmx.estimation.probe_error import ProbeError
from glmmx.estimation.problem import Problem, Settings
from glmmx.estimation.uncertainty import Uncertainty
from glmmx.families import Given
from glmmx.linalg import Probes
from glmmx.optimise import Step, frame_at

F = TypeVar("F", bound="Fit")


@dataclass(frozen=True)
class Fit(ABC):
    """The estimates, in the solver's basis."""

    has_joint_information: ClassVar[bool]  # β is not orthogonal to the other parameters

    problem: Problem
    settings: Settings
    beta: Floats
    theta: Floats
    extra: Floats
    effects: Floats  # b, not standardised
    loglike: float  # NaN if the method has none
    history: tuple[Step, ...]  # each x is θ followed by the family's parameters
    trouble: str  # why it did not converge; empty if it did
    probes: Probes | None = field(default=None, kw_only=True)  # if the solver was iterative

    @property
    @abstractmethod
    def point(self) -> GaussianPoint | LaplacePoint:
        """The likelihood at the estimates; for a linearisation, that of its working model."""

    def at(self: F, point: GaussianPoint | LaplacePoint) -> F:
        """Cache the `point` that the method ended at, so that it is not worked out again."""
        self.__dict__["point"] = point
        return self

    @cached_property
    def own_problem(self) -> Problem:
        """The problem on the fit's own solver. `problem` is always on the direct one."""
        return self.problem.with_probes(self.probes) if self.probes else self.problem

    @cached_property
    def probe_error(self) -> ProbeError | None:
        """The Monte Carlo error of the iterative solver."""
        if self.probes is None:
            return None
        return ProbeError(self.point, self.probes, self._step_for)

    def _step_for(self, scores: Floats) -> Floats:
        """Multiply rows of scores by the inverse of the point's own curvature."""
        frame = frame_at(point := self.point)
        information = frame.basis.T @ point.curvature @ frame.basis
        return Uncertainty.on_face(information, frame, None).times(scores)

    @cached_property
    def covariances(self) -> Covariances:
        """The covariances at the estimates."""
        return Covariances(self.problem.design.covariance, self.theta)

    @cached_property
    def given(self) -> Given:
        """The rows with their estimated dispersions."""
        return self.problem.given(self.covariances, self.extra)

    @cached_property
    def eta(self) -> Floats:
        """The linear predictor, with the random effects."""
        random = self.problem.design.random_part(self.effects, self.covariances)
        return self.problem.fixed_part(self.beta) + random

    @property
    @abstractmethod
    def solution(self) -> Solution:
        """The (working) linear mixed model at the estimates, by the fit's own solver."""

    @property
    def expected_solution(self) -> Solution:
        """The `solution` with expected weights, which do not depend on the rows' responses."""
        return self.solution

    @property
    @abstractmethod
    def fixed_covariance(self) -> Covariance:
        """The sampling covariance of β."""

    @abstractmethod
    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""

    def covariance_with_others(self) -> Floats:
        """Return the covariances of all parameters (rows) with θ and the family's (columns)."""
        n_fixed, count = len(self.beta), len(self.theta) + len(self.extra)
        if self.has_joint_information:
            return self.covariance_of(np.eye(n_fixed + count))[:, n_fixed:]
        own = self.covariance_of(np.eye(count, n_fixed + count, n_fixed))
        return np.vstack([np.where(np.isnan(own.diagonal()), np.nan, np.zeros((n_fixed, 1))), own])


@dataclass(frozen=True)
class WorkingFit(Fit):
    """A linear mixed model, or the working model at which a linearisation came to rest."""

    has_joint_information = False

    response: Floats
    weights: Floats

    @cached_property
    def point(self) -> GaussianPoint:
        """The Gaussian likelihood at the estimates.

        Its rows and effects may be rotated, so ask it only about β and θ, and `solution` otherwise.
        """
        model = quickest_form(self._model(), self.settings)
        reml, scale = self.settings.reml, self.settings.known_scale
        return GaussianLikelihood(model, reml=reml, scale=scale).at(self.theta)

    def _model(self) -> LinearModel:
        return LinearModel(
            self.own_problem.design, self.response, self.weights, self.problem.repeats
        )

    @cached_property
    def solution(self) -> Solution:
        """The (working) linear mixed model at the estimates, in the design's own rows."""
        own = self.point.solution
        return Solution(self._model(), self.theta) if isinstance(own.model, RotatedModel) else own

    @property
    def fixed_covariance(self) -> Covariance:
        """The sampling covariance of β."""
        return self.point.solution.fixed_covariance

    @cached_property
    def _uncertainties(self) -> dict[str, Uncertainty]:
        return {}

    def variance_uncertainty(self, kind: str) -> Uncertainty:
        """Return the sampling covariance of θ, from one kind of information."""
        if kind not in self._uncertainties:
            self._uncertainties[kind] = Uncertainty.of_variances(self.point, kind)
        return self._uncertainties[kind]

    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""
        by_beta, by_theta, by_extra = np.split(
            jacobian, np.cumsum([len(self.beta), len(self.theta)]), axis=1
        )
        covariance = self.variance_uncertainty(self.settings.information).of(by_theta)
        if by_beta.any():
            covariance += by_beta @ self.fixed_covariance @ by_beta.T
        by_moments = by_extra.any(axis=1) & (not self.problem.family.extra_is_known)
        covariance[by_moments] = covariance[:, by_moments] = np.nan
        return covariance

"""What an estimation method returns: plain numbers, and costly by-products on demand."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.linear.gaussian import GaussianLikelihood, GaussianPoint
from glmmx.estimation.linear.henderson import LinearModel, Solution
from glmmx.estimation.linear.information import information_of_kind
from glmmx.estimation.linear.rotated import RotatedModel, quickest_form
from glmmx.estimation.linear.wide_covariance import Covariance, WideCovariance
from glmmx.estimation.probe_error import ProbeError
from glmmx.estimation.problem import Problem, Settings
from glmmx.families import Given
from glmmx.linalg import Probes
from glmmx.optimise import Frame, Step, covariance_on_face, frame_at

F = TypeVar("F", bound="Fit")

VAST = 1e7  # the variance of a direction without information, which any function inherits
SLIGHT = 1e-2  # standard errors of β along such a direction, which are only rounding
_FAINTEST = 1e-12  # of the mean weight: rows that are fitted perfectly must not make X singular


@dataclass(frozen=True)
class Uncertainty:
    """The sampling covariance of some estimates, and the directions without information."""

    basis: Floats  # (parameters, coordinates)
    covariance: Floats  # in those coordinates
    flat: Floats  # (coordinates, k)

    @classmethod
    def on_face(cls, information: Floats, frame: Frame, gradient: Floats | None) -> "Uncertainty":
        """Invert an information matrix, holding what is on the boundary there."""
        return cls(frame.basis, *covariance_on_face(information, frame, gradient))

    @classmethod
    def of_variances(cls, point: GaussianPoint, kind: str) -> "Uncertainty":
        """Return that of a linear model's θ, from one kind of information."""
        frame, is_observed = frame_at(point), kind in ("observed", "supplemented")
        if not len(frame.free):
            return cls(frame.basis, np.empty((0, 0)), np.empty((0, 0)))
        information = information_of_kind(point, frame, kind)
        return cls.on_face(information, frame, point.gradient if is_observed else None)

    def times(self, rows: Floats) -> Floats:
        """Multiply rows by the covariance of the parameters."""
        return rows @ self.basis @ self.covariance @ self.basis.T

    def of(self, jacobian: Floats) -> Floats:
        """Return the covariance of functions with this Jacobian; NaN for the undetermined ones."""
        slopes = jacobian @ self.basis
        covariance = slopes @ self.covariance @ slopes.T
        lost = ((slopes @ self.flat) ** 2).sum(axis=1) > 1e-4 * covariance.diagonal()
        covariance[lost] = covariance[:, lost] = np.nan
        return covariance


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

    def at(self: F, point: Any) -> F:
        """Hand over the point that the method ended at, so that it is not worked out again."""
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
        return ProbeError(self.point, self.probes, self._step_for)  # type: ignore[attr-defined]

    def _step_for(self, scores: Floats) -> Floats:
        """Multiply rows of scores by the inverse of the point's own curvature."""
        frame = frame_at(point := self.point)  # type: ignore[attr-defined]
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
        """The same with weights that do not depend on the rows' own responses."""
        return self.solution

    @property
    @abstractmethod
    def fixed_covariance(self) -> Covariance:
        """The sampling covariance of β."""

    @abstractmethod
    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""

    def covariance_with_others(self) -> Floats:
        """Return the columns of θ and the family's parameters, in the covariance of all."""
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
        covariance = self.uncertainty.covariance[own, own] + VAST * flat @ flat.T
        return self.uncertainty.basis[own, own] @ covariance @ self.uncertainty.basis[own, own].T

    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""
        return self.uncertainty.of(jacobian)


@dataclass(frozen=True)
class SplitFit(JointFit):
    """A fit whose β has an error of its own, and otherwise follows that of the other parameters.

    Its `uncertainty` has only the others' coordinates, so a wide X needs no square matrix.
    """

    @property
    @abstractmethod
    def held_covariance(self) -> Covariance:
        """The covariance of β, if the other parameters were known."""

    @cached_property
    def fixed_covariance(self) -> Covariance:
        """The sampling covariance of β."""
        uncertainty, held = self.uncertainty, self.held_covariance
        moves, (values, vectors) = (
            uncertainty.basis[: len(self.beta)],
            np.linalg.eigh(np.nan_to_num(uncertainty.covariance)),
        )
        root = np.hstack([vectors * np.sqrt(np.maximum(values, 0)), np.sqrt(VAST) * self._flat])
        root = moves @ root + 0 * uncertainty.covariance.sum()  # NaN if it is unknown
        return held.plus(root) if isinstance(held, WideCovariance) else held + root @ root.T

    @property
    def _flat(self) -> Floats:
        """The directions without information that move β."""
        return self.uncertainty.flat[:, :0]

    def _own_part(self, rows: Floats) -> Floats:
        count = len(self.beta)
        return np.pad(rows[:, :count] @ self.held_covariance, ((0, 0), (0, rows.shape[1] - count)))

    def covariance_of(self, jacobian: Floats) -> Floats:
        """Return the sampling covariance of functions of β, θ and the family's parameters."""
        return self.uncertainty.of(jacobian) + self._own_part(jacobian) @ jacobian.T

    def covariance_with_others(self) -> Floats:
        """Return the columns of θ and the family's parameters, in the covariance of all."""
        count = len(self.theta) + len(self.extra)
        units = np.eye(count, len(self.beta) + count, len(self.beta))
        return self.uncertainty.times(units).T + 0 * self.uncertainty.of(units).diagonal()

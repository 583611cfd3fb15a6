"""The likelihood of a linear mixed model, ML or REML, with its exact gradient."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance.residual.blocks import DenseBlocks
from glmmx.design import Block
from glmmx.estimation.bounds import VarianceBounds
from glmmx.estimation.linear import by_effects
from glmmx.estimation.linear.average_information import (
    RATIO_LIMITS,
    average_information,
    bent,
    stretch,
)
from glmmx.estimation.linear.henderson import LinearModel, Solution
from glmmx.estimation.linear.operators import Operators
from glmmx.estimation.linear.posterior import Posterior, level_products
from glmmx.exceptions import DataError
from glmmx.linalg import AnyFactor
from glmmx.optimise import Frame, Region, differentiate, observed_information

_MOST_UNEQUAL = 10.0  # the largest starting scale, over the least variance of any time or trait
_ROUNDING = 1e-26  # share of the average variance that is left of an exact fit
_LEAST_SCALE = 1e-13  # of the total variance: a smaller residual variance is lost in rounding
_LEAST_SCALE_SATURATED = 1e-6  # of the total variance, where the effects can fit every row
_EXACT_FIT = 1e-28  # of the response's mean square: less variance is rounding
_LEAST_EIGENVALUE = 1e-6  # of the largest, so that a singular matrix can be whitened
_OFF_BOUNDARY = 0.01  # of each variance, added to a start to keep it positive definite
_NOISE_MARGIN = 20  # roundings to allow for, since they accumulate


@dataclass(frozen=True)
class Slopes:
    """One half of the score: y'PVᵢPy as seen, or its expectation tr(PVᵢ)."""

    terms: list[Floats]  # by entry of each term's covariance
    vector: Floats  # by parameter


class GaussianLikelihood:
    """The log-likelihood as a function of θ, with β profiled or integrated out.

    Parameters
    ----------
    model : LinearModel
    reml : bool
    scale : float or None
        The residual variance, if it is known.
    """

    def __init__(self, model: LinearModel, *, reml: bool, scale: float | None) -> None:
        self.model = model
        self.reml = reml
        self.known_scale = scale
        design, rest = model.design, model.columns[:, -1]
        self.n_contrasts = model.n_records - design.fixed.n_columns * reml
        self.total_variance = _mean_square(rest, model.weights)
        # Where the effects can fit every row, the scale may truly be zero, and the likelihood
        # stays finite on the way there; its gradient then loses digits twice as fast.
        n_effects = sum(term.n_unknowns for term in design.terms)
        smallest = (
            _LEAST_SCALE_SATURATED
            if n_effects + design.fixed.n_columns >= design.n_rows
            else _LEAST_SCALE
        )
        floor = smallest * self.total_variance if scale is None else None
        self.bounds = VarianceBounds(design.covariance, floor, is_rough=bool(design.probes))

    def start(self) -> Floats:
        """Give half of the variance about least squares to the random terms, in equal shares."""
        design = self.model.design
        size = _mean_square(self.model.response, self.model.weights)
        if self.known_scale is None and self.total_variance <= _EXACT_FIT * size:
            raise DataError("The fixed effects fit the response exactly: no variance is left.")
        random = max(self.total_variance, self.known_scale or 0.0) / 2
        variances = [
            random / self.model.mean_weight / len(design.terms) / _typical_square(term)
            for term in design.terms
        ]
        residual = self.total_variance / 2 if design.terms else self.total_variance
        theta = design.covariance.homogeneous(variances, self.known_scale or residual)
        if design.covariance.correlation and design.covariance.known_residual is None:
            theta = self._correlated(theta)
        return self._structured(theta) if design.covariance.curved else theta

    def _structured(self, theta: Floats) -> Floats:
        """Fit each structured term to the free covariance that Harville's update suggests."""
        model, point, moved = self.model.design.covariance, self.at(theta), theta.copy()
        for k in model.curved:
            values, vectors = np.linalg.eigh(point.expected.terms[k])
            if values[-1] > 0:
                sizes = np.sqrt(point.solution.covariances.matrices[k].diagonal())[:, None]
                whitener = sizes * (
                    vectors * np.maximum(values, _LEAST_EIGENVALUE * values[-1]) ** -0.5 @ vectors.T
                )
                matrix = whitener @ point.seen.terms[k] @ whitener.T + np.diag(
                    _OFF_BOUNDARY * sizes[:, 0] ** 2
                )
                moved[model.blocks[k]] = model.terms[k].structure.params(matrix)
        return moved

    def _correlated(self, theta: Floats) -> Floats:
        """Give a start the residual structure's parameters that suit the data."""
        model = self.model.design.covariance
        structure, rows = model.correlation, model.arrangement
        assert structure is not None
        if isinstance(rows, DenseBlocks) and structure.is_linear:
            errors = self.model.columns[:, -1] * np.sqrt(self.model.weights / self.total_variance)
            seen = rows.mean_products(errors)
            variances = np.einsum("sii->si", seen)
            # The structure's floors are shares of the scale, which must suit the smallest trait.
            unit = min(1.0, _MOST_UNEQUAL * variances[variances > _ROUNDING].min())
            theta[model.scale] *= unit
            theta[model.correlated] = np.ravel([structure.guess(each / unit) for each in seen])
        elif len(starts := structure.starts()) > 1:
            thetas = np.tile(theta, (len(starts), 1))
            thetas[:, model.correlated] = np.tile(starts, len(model.sections))
            theta = max(thetas, key=self._value)
        return theta

    def _value(self, theta: Floats) -> float:
        try:
            return float(np.nan_to_num(self.at(theta).value, nan=-np.inf))
        except np.linalg.LinAlgError:
            return -np.inf

    def at(self, theta: Floats) -> "GaussianPoint":
        """Return the likelihood at θ."""
        return GaussianPoint(self, theta)


class GaussianPoint:
    """The likelihood at one θ. Derivatives are worked out when asked for."""

    def __init__(self, likelihood: GaussianLikelihood, theta: Floats) -> None:
        self.likelihood = likelihood
        self.x = theta
        self.solution = Solution(likelihood.model, theta)
        self.posterior = Posterior(self.solution, reml=likelihood.reml)
        self._model = likelihood.model.design.covariance
        self._constant = likelihood.n_contrasts * np.log(2 * np.pi)

    @cached_property
    def _log_det(self) -> float:
        return self.solution.log_det(reml=self.likelihood.reml)

    @property
    def value(self) -> float:
        """The log-likelihood."""
        return -float(self._constant + self._log_det + self.solution.quadratic) / 2

    @property
    def factor(self) -> AnyFactor:
        """The factor whose determinant is in the value."""
        return self.posterior.factor

    @cached_property
    def noise(self) -> float:
        """The error of the value, from rounding and from any probes."""
        noise = _NOISE_MARGIN * (
            1e-16 * (abs(self._log_det) + self._constant) + self.solution.rounding
        )
        noise += self.solution.design.random.prior_rounding + self.factor.log_det_error / 2
        correlation = self.solution.gram.residual.correlation
        return noise + (0.0 if correlation is None else correlation.rounding)

    def move(self, x: Floats) -> "GaussianPoint":
        """Return the likelihood at another θ."""
        return GaussianPoint(self.likelihood, x)

    @cached_property
    def region(self) -> Region:
        """Where θ may go from here."""
        return self.likelihood.bounds.around(self.x, self.row_variance)

    @property
    def row_variance(self) -> float:
        """The residual variance of a typical row."""
        return self.solution.scale / self.likelihood.model.mean_weight

    @cached_property
    def penalties(self) -> list[Floats]:
        """For each term, the sum over levels of the outer products in û'Qû."""
        design = self.solution.design
        modes = design.random.split(self.solution.modes)
        return [
            level_products(term.times_precision(u), u)
            for term, u in zip(design.terms, modes, strict=True)
        ]

    @property
    def residual_squares(self) -> float:
        """ê'R⁻¹ê."""
        return self.solution.quadratic - sum(float(np.trace(each)) for each in self.penalties)

    @cached_property
    def seen(self) -> Slopes:
        """y'PVᵢPy."""
        solution, model = self.solution, self._model
        slopes = self._slopes(self.penalties, self.residual_squares)
        if model.heterogeneities:
            parts = solution.contributions(solution.modes)
            doubled = 2 * solution.weighted_residuals
            by_term = {k: doubled * parts[k] for k in model.scaled_terms}
            solution.covariances.pull_back(by_term, doubled * solution.residuals, slopes.vector)
        if model.correlation is not None:
            change = solution.gram.residual.quadratic_slopes(solution.residuals[:, None])
            slopes.vector[model.correlated] = -change / solution.scale
        return slopes

    @cached_property
    def expected(self) -> Slopes:
        """tr(PVᵢ), or tr(V⁻¹Vᵢ) for ML: the derivatives of the log-determinants."""
        return self._traces(self.posterior)

    def _traces(self, posterior: Posterior) -> Slopes:
        solution, model = self.solution, self._model
        slopes = self._slopes(posterior.explained, posterior.residual_df)
        if model.heterogeneities:
            by_term = {k: 2 * posterior.share(k) for k in model.scaled_terms}
            records = 1 if solution.model.repeats is None else solution.model.repeats
            by_residual = 2 * (records - posterior.leverage)
            solution.covariances.pull_back(by_term, by_residual, slopes.vector)
        if model.correlation is not None:
            slopes.vector[model.correlated] = posterior.correlation_slopes()
        return slopes

    def _slopes(self, standardised: list[Floats], residual: float) -> Slopes:
        roots = self.solution.covariances.roots
        terms = [root.on_variance_scale(m) for root, m in zip(roots, standardised, strict=True)]
        vector = self._model.term_gradient(self.x, terms)
        vector[self._model.scale] = residual / self.solution.scale
        return Slopes(terms, vector)

    @cached_property
    def gradient(self) -> Floats:
        """The score, on the variance scale."""
        return (self.seen.vector - self.expected.vector) / 2

    def gradient_from(self, batch: int) -> Floats:
        """Return the score as one batch of probes estimates it."""
        posterior = Posterior(self.solution, reml=self.likelihood.reml, batch=batch)
        return (self.seen.vector - self._traces(posterior).vector) / 2

    @cached_property
    def curvature(self) -> Floats:
        """The average information, with working variates of their expected size."""
        parts = zip(self._model.terms, self.seen.terms, self.expected.terms, strict=True)
        stretches = [stretch(term.structure, seen, expected) for term, seen, expected in parts]
        seen, expected = (each.vector[self._model.scale] for each in (self.seen, self.expected))
        ratio = np.clip(seen / expected, *RATIO_LIMITS) if expected > 0 else 1.0
        information = average_information(self.solution, stretches, ratio**-0.5)
        if not self._model.curved:
            return information
        return bent(information, self._model.bending(self.x, self._by_entry), self.region)

    @property
    def _by_entry(self) -> list[Floats]:
        """The score in the entries of each term's covariance."""
        return [(a - b) / 2 for a, b in zip(self.seen.terms, self.expected.terms, strict=True)]

    @cached_property
    def operators(self) -> Operators:
        """Products with V⁻¹, P and the derivatives of V."""
        return Operators(self.solution)

    @cached_property
    def average_information(self) -> Floats:
        """½ y'PVᵢPVⱼPy."""
        return average_information(self.solution)

    @cached_property
    def closed_information(self) -> Floats | None:
        """The expected information, if it has a closed form that is cheap."""
        if by_effects.traces_are_cheap(self.solution.design):
            return by_effects.expected_information(self.posterior, self.expected.vector)
        return self.operators.closed_information(reml=self.likelihood.reml)

    def information(self, frame: Frame) -> Floats:
        """Return the observed information, in a frame."""
        if (expected := self.closed_information) is None:
            order = None if self._model.is_linear else 2  # a structure may bend within a step
            slopes = differentiate(
                lambda x: self.move(x).gradient, self.x, self.gradient, frame, order=order
            )
            return observed_information(slopes, frame, self.curvature)
        # Where V is linear in its parameters, average = (observed + expected) / 2.
        information = frame.basis.T @ (2 * self.average_information - expected) @ frame.basis
        if not self._model.curved:
            return information
        held = partial(self._model.term_gradient, by_entry=self._by_entry)
        slopes = differentiate(held, self.x, held(self.x), frame)
        return information + observed_information(slopes, frame, self.curvature)


def _mean_square(values: Floats, weights: Floats) -> float:
    return float(np.einsum("n,n,n->", weights, values, values)) / len(values)


def _typical_square(term: Block) -> float:
    """Return the variance of a typical row, if all effects are independent with variance one."""
    own = 1.0 if term.relationship is None else float(term.relationship.diagonal.mean())
    return own * float(np.vdot(term.values, term.values)) / term.n_rows

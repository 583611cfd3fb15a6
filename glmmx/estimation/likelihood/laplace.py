"""Laplace's approximation to the likelihood, with its exact gradient.

With l the log-density, û the mode and C = Λ'Z'WZΛ + Q minus the Hessian there,

    log L = l(η̂) − ½ û'Qû − ½ log det C + ½ log det Q.

The log-determinant depends on the mode through W = −l''. One extra solve, the adjoint, accounts
for that in every parameter at once. With several predictors a row, W has a block for each row.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.bounds import VarianceBounds
from glmmx.estimation.likelihood.joint_curvature import fixed_covariance, joint_curvature
from glmmx.estimation.likelihood.modes import Expansion, JointDensity, find_mode
from glmmx.estimation.linear.posterior import level_products
from glmmx.estimation.problem import Problem
from glmmx.families.base import Scores
from glmmx.families.links import Jet
from glmmx.linalg import AnyFactor
from glmmx.optimise import Frame, InfeasibleError, Region, differentiate, observed_information

_FAR_WIDER = 50.0  # posterior over prior variance of an effect, beyond which C is nearly singular
_MOST_DIFFERENCED = 150  # fixed effects; beyond, their own block of the Hessian is approximated
_REACH, _ROWS_PER_REACH = 4, 200  # with more rows, the likelihood stays quadratic for longer
_LEAST_SCALE = 1e-200  # only keeps the scale positive
_BETA_UNIT = 10  # working SDs of a row: the size of a large change in a coefficient
_MODE_TOL = 1e-19  # squared Newton step per row; the value errs by its root, through log det C
_AT_MODE = 1e-21  # a squared Newton step too small to disturb differences of the gradient
_ROUNDING = 4e-15  # relative error of a sum of log-densities
_POOR_GUESS = 0.2  # fall in log-density per row, from which safer guesses at the mode are tried
_MODE_SLACK = 1e-9  # of the last squared step: the error to allow in the mode


class JointLikelihood:
    """A likelihood in x = (β, θ, the family's parameters).

    Parameters
    ----------
    problem : Problem
    known_scale : float or None
    row_variance : float
        The working variance of a typical row: the yardstick for the other variances.
    """

    def __init__(self, problem: Problem, known_scale: float | None, row_variance: float) -> None:
        self.problem = problem
        self.known_scale = known_scale
        self.row_variance = row_variance
        design = problem.design
        #: A squared length, in standard errors, over which the curvature hardly changes.
        self.reach = _REACH + design.n_rows / _ROWS_PER_REACH
        self.n_fixed = design.fixed.n_columns
        floor = _LEAST_SCALE if known_scale is None else None
        self.bounds = VarianceBounds(design.covariance, floor, is_rough=bool(design.probes))
        modelled = any(each.residual for each in design.covariance.heterogeneities)
        self.has_dispersion_scores = modelled or known_scale is None
        self._constant: float | None = None

    def split(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """View x as β, θ and the family's parameters."""
        end = self.n_fixed + self.problem.design.covariance.n_params
        return x[: self.n_fixed], x[self.n_fixed : end], x[end:]

    def covariances(self, theta: Floats) -> Covariances:
        """Return the covariances at θ."""
        return self.problem.design.covariances(theta, self.row_variance)

    def density(self, x: Floats) -> JointDensity:
        """Return the joint density of the data and the effects."""
        beta, theta, extra = self.split(x)
        covariances = self.covariances(theta)
        return JointDensity(self.problem, beta, covariances, self.problem.given(covariances, extra))

    def constant(self, density: JointDensity) -> float:
        """Return the part of the log-density that is free of η."""
        if self._constant is None or self.problem.family.takes_dispersion:
            self._constant = self.problem.family.constant(density.given)
        return self._constant

    def region(self, x: Floats) -> Region:
        """Return where x may go."""
        fixed = self.problem.design.fixed
        units = np.full(self.n_fixed, _BETA_UNIT * np.sqrt(self.row_variance))
        units[: fixed.n_absorbed] *= np.sqrt(fixed.n_rows)  # those columns have unit length
        return Region.unbounded(units).then(self.region_beyond_fixed(x))

    def region_beyond_fixed(self, x: Floats) -> Region:
        """Return where θ and the family's parameters may go."""
        _, theta, extra = self.split(x)
        return self.bounds.around(theta, self.row_variance).then(self.problem.extra_region(extra))

    def point(self, x: Floats, mode: Expansion, anchor: "Anchor | None" = None) -> "LaplacePoint":
        """Return the likelihood at x, given the mode there."""
        return LaplacePoint(self, x, mode, anchor)

    def at(self, x: Floats, eta: Floats) -> "LaplacePoint":
        """Return the likelihood at x, from a guess at the linear predictor."""
        density = self.density(x)
        return self.point(x, self._settle(density.predict(eta), None))

    def _settle(self, guess: Expansion, fallback: Floats | None, slack: float = 0.0) -> Expansion:
        """Find the mode from a guess, or from safer ones if the guess is poor.

        ``slack`` is a squared distance from it, in standard deviations, that does not matter.
        """
        if fallback is not None or guess.value == -np.inf:
            others = [np.zeros_like(guess.standardised)]
            if fallback is not None:
                others.append(fallback)
            guess = max([guess, *map(guess.density.at, others)], key=lambda each: each.value)
        if guess.value == -np.inf:
            raise InfeasibleError
        return find_mode(guess, max(slack, _MODE_TOL * len(guess.eta)))


@dataclass(frozen=True)
class Anchor:
    """A curvature, and where it was worked out. It is kept for as long as x stays near."""

    x: Floats
    curvature: Floats

    def squared_length(self, step: Floats) -> float:
        """Measure a step in standard errors."""
        return abs(float(step @ self.curvature @ step))


@dataclass(frozen=True)
class Averages:
    """The gradient's expectations over u given the data. Laplace takes them at the mode."""

    first: Floats  # E l', by row
    loadings: list[Floats]  # E Λ'Z'l' u', summed over levels, for each term
    row_scales: dict[int, Floats]  # E l' Zb, by row, for each scaled term
    family: list[Floats]  # E of the scores of `family_scores`, by row
    pull: Floats  # E of the gradient in u
    inverse: list[Floats]  # what multiplies −½ dC, table by table


class LaplacePoint:
    """The approximation at one x."""

    def __init__(
        self, likelihood: JointLikelihood, x: Floats, mode: Expansion, anchor: Anchor | None
    ) -> None:
        if mode.cross is None or mode.value == -np.inf:
            raise InfeasibleError
        self.likelihood = likelihood
        self.x = x
        self.mode = mode
        self.density = mode.density
        self._cross = mode.cross
        self._anchor = anchor

    @cached_property
    def value(self) -> float:
        """The log-likelihood."""
        log_det = self.mode.factor.log_det + self.density.equations.prior_log_det
        return self.mode.value + self.likelihood.constant(self.density) - log_det / 2

    @property
    def whole(self) -> "LaplacePoint":
        """The point itself. A `ProfiledPoint` gives here its point with β included."""
        return self

    def alike(self, whole: "LaplacePoint") -> "LaplacePoint":
        """Return ``whole`` unchanged. A `ProfiledPoint` profiles β out of it."""
        return whole

    @property
    def factor(self) -> AnyFactor:
        """The factor whose determinant is in the value."""
        return self.mode.factor

    @cached_property
    def noise(self) -> float:
        """The error of the value: from rounding, the last Newton step not taken, and probes."""
        unsettled = np.sqrt(self.mode.newton.decrement * len(self.mode.standardised))
        return (
            _ROUNDING * float(np.abs(self.mode.kernel[0]).sum() + abs(self.value))
            + unsettled
            + self.factor.log_det_error / 2
            + self.density.equations.prior_rounding
        )

    @cached_property
    def region(self) -> Region:
        """Where x may go from here."""
        return self.likelihood.region(self.x)

    @property
    def row_variance(self) -> float:
        """The working variance of a typical row."""
        return self.likelihood.row_variance

    @cached_property
    def _inverse(self) -> list[Floats]:
        return self.density.equations.on_tables(self.mode.factor.selected_inverse())

    @property
    def is_on_false_peak(self) -> bool:
        """Whether C is nearly singular, towards which the approximation rises without end."""
        if not self.density.family.on_false_peak:
            return False
        related = (each.relationship for each in self.density.design.terms)
        prior = max((each.diagonal.max() if each else 1.0 for each in related), default=1.0)
        return any(each.max(initial=0.0) > _FAR_WIDER * prior for each in self._inverse)

    def _predict(self, x: Floats) -> Expansion:
        density, scale = self.likelihood.density(x), self.likelihood.problem.design.covariance.scale
        rest = slice(self.likelihood.n_fixed + scale, None)
        if (x[rest] != self.x[rest]).any():
            return density.predict(self.mode.eta)
        # The rows' weights carry over, and if only β has moved, so does the factor.
        same = (x[self.likelihood.n_fixed :] == self.x[self.likelihood.n_fixed :]).all()
        known = self.mode.curvature if same else None
        return density.predict(self.mode.eta, self.mode.kernel, self._cross, known)

    def nudge(self, x: Floats) -> "LaplacePoint":
        """Return the likelihood very nearby, with the mode moved along its tangent."""
        return self.likelihood.point(x, self._predict(x))

    def move(self, x: Floats) -> "LaplacePoint":
        """Return the likelihood at another x."""
        guess, anchor, reach = self._predict(x), self._anchor, self.likelihood.reach
        poor = guess.value < self.mode.value - _POOR_GUESS * len(guess.eta)
        # After a long step, the next one is long enough to dwarf a small error in the mode.
        slack = (
            0.0 if anchor is None else _MODE_SLACK * min(anchor.squared_length(x - self.x), reach)
        )
        mode = self.likelihood._settle(guess, self.mode.standardised if poor else None, slack)
        near = anchor is not None and anchor.squared_length(x - anchor.x) < reach
        return self.likelihood.point(x, mode, anchor if near else None)

    @property
    def curvature(self) -> Floats:
        """A stand-in for minus the Hessian, from the working linear model."""
        if self._anchor is None:
            self._anchor = Anchor(self.x, joint_curvature(self.mode, self.likelihood.known_scale))
        return self._anchor.curvature

    def information(self, frame: Frame) -> Floats:
        """Return the observed information, in a frame.

        The gradient is differenced along the tangent of the mode, so no iteration is involved.
        """

        def gradient(x: Floats) -> Floats:
            return self.nudge(x).gradient

        n_fixed = self.likelihood.n_fixed
        first = n_fixed * (n_fixed > _MOST_DIFFERENCED and self.density.predictors.count == 1)
        here = self.gradient if self.mode.newton.decrement < _AT_MODE else gradient(self.x)
        slopes = differentiate(gradient, self.x, here, frame, order=1, first=first)
        stand_in = np.zeros((len(self.x), len(self.x)))
        if first:
            stand_in[:first, :first] = np.linalg.inv(np.asarray(fixed_covariance(self.mode)))
        return observed_information(slopes, frame, stand_in)

    def family_scores(self, eta: Floats, kernel: Jet) -> list[Scores]:
        """Return the scores of the family's parameters, and last of the log dispersion if free."""
        family, given = self.density.family, self.density.given
        scores = family.extra_scores(given, eta, kernel)
        if self.likelihood.has_dispersion_scores:
            scores.append(family.dispersion_scores(given, eta, kernel))
        return scores

    @cached_property
    def _scores(self) -> list[Scores]:
        return self.family_scores(self.mode.eta, self.mode.kernel)

    def contributions(self, standardised: Floats) -> dict[int, Floats]:
        """Return ZΛu for each term whose variance differs from row to row."""
        equations, covariances = self.density.equations, self.density.covariances
        if not covariances.model.scaled_terms:
            return {}
        effects = equations.load(standardised, covariances.loadings)
        parts = equations.contributions(effects, covariances.row_scales)
        return {k: parts[k] for k in covariances.model.scaled_terms}

    def averages(self) -> Averages:
        """Return the terms of the gradient that hold the mode and C still."""
        mode, equations = self.mode, self.density.equations
        parts = zip(equations.split(mode.gathered), equations.split(mode.standardised), strict=True)
        return Averages(
            mode.kernel[1],
            [level_products(gathered, u) for gathered, u in parts],
            {k: mode.kernel[1] * part for k, part in self.contributions(mode.standardised).items()},
            [scores[0] for scores in self._scores],
            mode.gathered - mode.penalised,  # zero, unless the mode is missed a little
            self._inverse,
        )

    @cached_property
    def gradient(self) -> Floats:
        """The score, with variance parameters on the variance scale."""
        return self._score(self.averages())

    def gradient_from(self, batch: int) -> Floats:
        """Return the score as one batch of probes estimates it."""
        inverse = self.density.equations.on_tables(self.factor.selected_inverse(batch))
        return self._score(replace(self.averages(), inverse=inverse))

    def _score(self, direct: Averages) -> Floats:
        mode, density = self.mode, self.density
        equations, covariances = density.equations, density.covariances
        model, predictors = covariances.model, density.predictors
        first, second = mode.kernel[1:3]
        spread = equations.spread(direct.inverse, covariances.loadings, covariances.row_scales)
        variances = np.broadcast_to(equations.total(spread), second.shape)
        # The slope of −½ log det C in η.
        bend = density.family.bend(density.given, mode.kernel, variances) / 2
        adjoint = mode.factor.solve(density.gather(bend) + direct.pull)
        shift = density.random_part(adjoint)
        indirect = bend + predictors.times(second, shift)

        slopes = equations.log_det_slopes(self._cross, direct.inverse, covariances.loadings)
        pushed, u = equations.split(density.gather(indirect)), equations.split(mode.standardised)
        penalised, v = equations.split(mode.penalised), equations.split(adjoint)
        by_entry = []
        for k, root in enumerate(covariances.roots):
            through_mode = level_products(pushed[k], u[k]) + level_products(penalised[k], v[k])
            standardised = direct.loadings[k] + through_mode - root.matrix.T @ slopes[k]
            by_entry.append(root.on_variance_scale(standardised) / 2)
        by_theta = model.term_gradient(covariances.theta, by_entry)

        by_row = [
            own
            + predictors.by_row(scores[1] * shift)
            + predictors.by_row(scores[2] * variances) / 2
            for own, scores in zip(direct.family, self._scores, strict=True)
        ]
        by_log_dispersion = by_row.pop() if self.likelihood.has_dispersion_scores else np.zeros(1)
        by_theta[model.scale] = by_log_dispersion.sum() / covariances.scale
        modes, adjoints = self.contributions(mode.standardised), self.contributions(adjoint)
        by_term = {
            k: own + indirect * modes[k] + first * adjoints[k] + equations.share(spread, second, k)
            for k, own in direct.row_scales.items()
        }
        covariances.pull_back(by_term, 2 * predictors.first(by_log_dispersion), by_theta)
        by_beta = density.design.fixed.gather(direct.first + indirect)
        return np.concatenate([by_beta, by_theta, [each.sum() for each in by_row]])

"""The conditional modes of the random effects, by Newton's method."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.problem import Problem
from glmmx.families import Given
from glmmx.families.links import Jet
from glmmx.linalg import AnyFactor, NotPositiveDefiniteError
from glmmx.linalg.indexing import IN_CACHE, chunks
from glmmx.optimise import InfeasibleError

_UNSEEN = 1e-6  # a gain that rounding can hide, as with a huge mean or very many trials
_MOST_STEPS = 200  # Newton steps; a search that needs more is taken to have no mode
_STALLED = 1e-11  # a squared step below which, if it no longer halves, rounding has stopped it
_ROUNDING = 1e-14  # relative error of a sum of log-densities
_ENOUGH_RISE = 0.01  # share of the predicted rise that a step must achieve (Armijo's rule)
_SHORTEST = 1e-14  # share of a step, below which it is lost in rounding


class Curvature(NamedTuple):
    """The weights W, the factor of C, and Z'WZ; the last is None if W had to be mended."""

    weights: Floats
    factor: AnyFactor
    cross: list[Floats] | None


class NewtonStep(NamedTuple):
    """L⁻¹ times the gradient, and its squared length."""

    half: Floats
    decrement: float


class JointDensity:
    """log p(y, u) as a function of the standardised effects u, with all parameters given."""

    def __init__(
        self, problem: Problem, beta: Floats, covariances: Covariances, given: Given
    ) -> None:
        self.problem, self.family = problem, problem.family
        self.predictors = problem.design.predictors
        self.equations = problem.design.random
        self.design = problem.design
        self.fixed = problem.fixed_part(beta)
        self.covariances = covariances
        self.given = given

    def gather(self, by_row: Floats) -> Floats:
        """Return Λ'Z' by_row."""
        gathered = self.equations.gather(by_row, self.covariances.row_scales)
        return self.equations.load(gathered, self.covariances.loadings, back=True)

    def random_part(self, standardised: Floats) -> Floats:
        """Return ZΛu."""
        effects = self.equations.load(standardised, self.covariances.loadings)
        return self.design.random_part(effects, self.covariances)

    def at(self, standardised: Floats) -> "Expansion":
        """Expand the density about some effects."""
        eta = self.fixed + self.random_part(standardised)
        return Expansion(self, standardised, eta, self._kernel(eta))

    def _kernel(self, eta: Floats) -> Jet:
        if len(eta) <= IN_CACHE or self.predictors.count > 1:
            return self.family.kernel(self.given, eta)
        jet = np.empty((4, len(eta)))
        for rows in chunks(len(eta), budget=IN_CACHE):
            parts = self.family.kernel(self.given.of(rows), eta[rows])
            for whole, part in zip(jet, parts, strict=True):
                whole[rows] = part
        return jet[0], jet[1], jet[2], jet[3]

    def of_chains(self, draws: Floats) -> tuple[Floats, Floats]:
        """Return the log-density of each column of effects, and its gradient."""
        kernel = self.family.kernel(self.given, self.fixed + self.random_part(draws).T)
        penalised = self.equations.times_precision(draws)
        values = kernel[0].sum(axis=1) - (draws * penalised).sum(axis=0) / 2
        return values, self.gather(kernel[1].T) - penalised

    def predict(
        self,
        eta: Floats,
        kernel: Jet | None = None,
        cross: list[Floats] | None = None,
        known: Curvature | None = None,
    ) -> "Expansion":
        """Take a Newton step from a linear predictor that these parameters need not reach.

        From the mode at nearby parameters, the error is of second order in their change.
        """
        kernel = self._kernel(eta) if kernel is None else kernel
        curvature = known or self.curvature(eta, kernel, cross)
        right = self.gather(kernel[1] + self.predictors.times(curvature.weights, eta - self.fixed))
        return self.at(curvature.factor.solve(right))

    def curvature(self, eta: Floats, kernel: Jet, cross: list[Floats] | None = None) -> Curvature:
        """Factor minus the Hessian in u, or a definite stand-in for it."""
        equations = self.equations
        scales, loadings = self.covariances.row_scales, self.covariances.loadings
        cross = equations.cross(-kernel[2], scales) if cross is None else cross
        try:
            return Curvature(-kernel[2], equations.factor(cross, loadings, self.covariances), cross)
        except NotPositiveDefiniteError:  # far from the mode, some densities are not concave
            weights = self.family.fisher_weights(self.given, eta)
            own = (self.predictors.diagonal(each) for each in (-kernel[2], weights))
            weights = self.predictors.with_diagonal(weights, np.maximum(*own))
            factor = equations.factor(equations.cross(weights, scales), loadings, self.covariances)
            return Curvature(weights, factor, None)


@dataclass(frozen=True)
class Expansion:
    """The joint density at some effects, with its Newton step."""

    density: JointDensity
    standardised: Floats
    eta: Floats
    kernel: Jet

    @cached_property
    def penalised(self) -> Floats:
        """Qu."""
        return self.density.equations.times_precision(self.standardised)

    @cached_property
    def gathered(self) -> Floats:
        """Λ'Z'l', which equals Qu at the mode."""
        return self.density.gather(self.kernel[1])

    @cached_property
    def value(self) -> float:
        """The log-density without its constants; −∞ outside the link's domain."""
        value = float(self.kernel[0].sum() - self.standardised @ self.penalised / 2)
        return value if np.isfinite(value) else -np.inf

    @cached_property
    def curvature(self) -> Curvature:
        """Minus the Hessian in u."""
        return self.density.curvature(self.eta, self.kernel)

    @property
    def factor(self) -> AnyFactor:
        """The factor of minus the Hessian in u, or of a definite stand-in."""
        return self.curvature.factor

    @property
    def cross(self) -> list[Floats] | None:
        """Z'WZ, or None where the density is not concave."""
        return self.curvature.cross

    @cached_property
    def newton(self) -> NewtonStep:
        """The first half of the solve for the Newton step."""
        half = self.factor.forward(self.gathered - self.penalised)
        return NewtonStep(half, float(self.factor.products(half, half)))


def find_mode(start: Expansion, enough: float) -> Expansion:
    """Climb until the squared Newton step is below ``enough``, or rounding stops it."""
    current, previous = start, np.inf
    for _ in range(_MOST_STEPS):
        half, decrement = current.newton
        if decrement < enough or previous / 2 < decrement < _STALLED:
            return current
        step, length = current.factor.backward(half.copy()), 1.0
        slack = _ROUNDING * float(np.abs(current.kernel[0]).sum())
        while True:
            trial = current.density.at(current.standardised + length * step)
            rise = trial.value - current.value
            if rise >= _ENOUGH_RISE * length * decrement - slack or abs(rise) + decrement < _UNSEEN:
                break
            length /= 2
            if length < _SHORTEST:
                raise InfeasibleError
        current, previous = trial, decrement if length == 1 else np.inf
    raise InfeasibleError

"""One turn of a linearised method: from estimates to a working model, and back to estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.design import Design
from glmmx.estimation.linear.gaussian import GaussianLikelihood, GaussianPoint
from glmmx.estimation.linear.henderson import LinearModel
from glmmx.estimation.linearised.linearisations import Linearisation, Predictor
from glmmx.estimation.problem import Problem, Settings
from glmmx.families import Given
from glmmx.optimise import InfeasibleError, Outcome

Solver = Callable[[GaussianPoint], Outcome[GaussianPoint]]
Builder = Callable[[Floats, Floats], LinearModel]  # of the working response and its weights

# A response at the end of its range draws η towards infinity, and its working weight to zero.
_CLOSE_FIT = 1e-3  # expected count of the other outcome, below which a row may be on that way
_PERFECT_FIT = 1e-6  # and below which it is left to rest
_LEAST_WEIGHT = 1e-9  # of such a row, which keeps Henderson's equations regular
_LONGEST_STEP = 4.0  # of a log or logit η in one turn; beyond, the link's tangent misleads
_DIVERGED = 1e100  # a distance whose square is on its way to overflow
_ALPHA_GROWTH = 10  # limits the rise of α in one turn, and brackets its root


class Parts(NamedTuple):
    """Views of a state."""

    fixed: Floats
    random: Floats
    theta: Floats
    extra: Floats

    @classmethod
    def of(cls, state: Floats, design: Design) -> "Parts":
        """Cut a state into its parts."""
        n_rows = design.n_rows
        return cls(*np.split(state, [n_rows, 2 * n_rows, 2 * n_rows + design.covariance.n_params]))


@dataclass(frozen=True)
class Turn:
    """A state, its solved working model, and the state that this leads to."""

    state: Floats
    outcome: Outcome[GaussianPoint]
    image: Floats
    metric: Floats  # in which the change of state is a distance in standard deviations of a row

    @cached_property
    def step(self) -> Floats:
        """The change of state."""
        return self.image - self.state

    @cached_property
    def distance(self) -> float:
        """The length of the step, which is zero at a fixed point."""
        return self.length(self.step)

    def length(self, change: Floats) -> float:
        """Measure a change of state."""
        return float(np.linalg.norm(change * self.metric))


class WorkingModels:
    """The map whose fixed point is the estimate.

    A *state* is one vector: the fixed and the random part of each row's η, θ, and the family's
    parameters. Any mixture of states is again a state, even one that no coefficients can give.
    """

    def __init__(self, problem: Problem, settings: Settings, linearisation: Linearisation) -> None:
        self.problem = problem
        self.settings = settings
        self.linearisation = linearisation
        self._y = problem.family.barred(problem.y)
        self._open = np.flatnonzero(np.logical_or(*problem.family.open_ends(problem.y)))

    def split(self, state: Floats) -> Parts:
        """View a state as its four parts."""
        return Parts.of(state, self.problem.design)

    def parameters(self, state: Floats) -> Floats:
        """Return θ and the family's parameters."""
        parts = self.split(state)
        return np.concatenate([parts.theta, parts.extra])

    def predictor(self, state: Floats) -> Predictor:
        """Return the linear predictor of a state."""
        parts = self.split(state)
        return Predictor(parts.fixed, parts.random, self.row_variances(parts.theta))

    def row_variances(self, theta: Floats) -> Floats:
        """Return the variance of each row's Zb, or zeros if the linearisation does not use it."""
        design = self.problem.design
        variances = np.zeros(design.n_rows)
        if self.linearisation.uses_variance:
            variances += sum(design.row_variances(Covariances(design.covariance, theta)))
        return variances

    def _misfits(self, origin: Floats, extra: Floats) -> Floats:
        """Return, for the rows at an open end, the expected count of the other outcome."""
        problem, rows = self.problem, self._open
        errors = np.abs(problem.family.curve(extra, origin[rows]) - problem.y[rows])
        return errors * np.maximum(problem.weights[rows], 1.0)

    def _variances(self, eta: Predictor, extra: Floats, theta: Floats | None) -> Floats:
        """Return W, for the rows' own trials or precisions."""
        problem = self.problem
        dispersion: Floats | float = 1.0
        if problem.family.has_scale:
            model = problem.design.covariance
            at = theta is not None and problem.given(Covariances(model, theta), extra)
            dispersion = at.dispersion if at else 0.0
        given = Given(problem.y, problem.weights, dispersion, extra, problem.records.frequencies)
        return self.linearisation.variances(extra, eta) * problem.family.inflation(given)

    def _working(
        self, eta: Predictor, extra: Floats, theta: Floats | None
    ) -> tuple[Floats, Floats, Builder]:
        """Return the working response, its weights, and what makes a linear model of them."""
        problem, response = self.problem, self.linearisation.response(self._y, extra, eta)
        build = partial(LinearModel, problem.design, repeats=problem.repeats)
        return response, problem.weights / self._variances(eta, extra, theta), build

    def estimates(
        self, point: GaussianPoint, eta: Predictor, extra: Floats
    ) -> tuple[Floats, Floats]:
        """Return the β and the family's parameters that a solved working model gives."""
        family = self.problem.family
        if family.has_alpha and not family.extra_is_known:
            extra = self._match_squares(point, eta, extra)
        return point.solution.beta, extra

    def likelihood(
        self, eta: Predictor, extra: Floats, theta: Floats | None = None
    ) -> GaussianLikelihood:
        """Return the likelihood of the working model."""
        problem, rows = self.problem, self._open
        misfits = self._misfits(self.linearisation.origin(eta), extra)
        response, weights, build = self._working(eta, extra, theta)
        least = _LEAST_WEIGHT * np.minimum(problem.weights[rows], 1.0)
        faint = (misfits < _CLOSE_FIT) & ~(weights[rows] > least)  # NaN, once both tails underflow
        resting = rows[faint & (misfits < _PERFECT_FIT)]
        weights[rows[faint]] = least[faint]
        response[resting] = eta.fixed[resting] + eta.random[resting]
        if not (weights.min() > 0 and np.isfinite(weights.max() + response.sum())):
            raise InfeasibleError
        model = build(response - problem.offset, weights)
        return GaussianLikelihood(model, reml=self.settings.reml, scale=self.settings.known_scale)

    def turn(self, state: Floats, solve: Solver) -> Turn:
        """Solve the working model of a state."""
        problem, parts = self.problem, self.split(state)
        eta, extra = self.predictor(state), parts.extra
        outcome = solve(self.likelihood(eta, extra, parts.theta).at(parts.theta))
        point, solution = outcome.point, outcome.point.solution
        (beta, extra), own = self.estimates(point, eta, extra), slice(problem.design.n_rows)
        fixed = problem.fixed_part(beta)
        fixed = self.linearisation.carry(fixed, eta.variance, self.row_variances(point.x))
        random = solution.design.random_part(solution.effects, solution.covariances)[own]
        image = np.concatenate([fixed, random, point.x, extra])

        precisions = solution.gram.residual.precisions[own] / solution.scale
        misfits = self._misfits(self.linearisation.origin(eta), extra)
        drifting = self._open[misfits >= _PERFECT_FIT]  # however faint, these must come to a stop
        precisions[drifting] = np.maximum(precisions[drifting], _PERFECT_FIT)
        by_row = np.sqrt(precisions / len(fixed))
        metric = np.concatenate([by_row, by_row, 1 / point.region.units, 1 / (1 + np.abs(extra))])
        turn = Turn(state, outcome, image, metric)
        if not turn.distance < _DIVERGED:
            raise InfeasibleError
        return turn

    def safe_share(self, state: Floats, target: Floats) -> float:
        """Return the share of a move over which the link can be taken for a straight line.

        Rows that are fitted closely, and will be afterwards, may also double their η.
        """
        if not self.problem.family.link.keeps_positive:
            return 1.0
        before, after = (self.linearisation.origin(self.predictor(s)) for s in (state, target))
        misfits = [self._misfits(each, self.split(state).extra) for each in (before, after)]
        close = self._open[np.maximum(*misfits) < _CLOSE_FIT]
        allowed = np.full(len(before), _LONGEST_STEP)
        allowed[close] += np.abs(before[close])
        return 1 / np.nanmax(np.abs(after - before) / allowed, initial=1.0)

    def _match_squares(self, point: GaussianPoint, eta: Predictor, extra: Floats) -> Floats:
        """Return the α at which the residuals' Pearson statistic meets its degrees of freedom."""
        solution = point.solution
        squares = solution.residuals * solution.weighted_residuals
        squares = squares * self._variances(eta, extra, None)
        expected = point.posterior.residual_df
        if (frequencies := self.problem.records.frequencies) is not None:
            expected *= frequencies.sum() / solution.model.n_records  # one for whole frequencies

        def excess(alpha: float) -> float:
            return (
                float(np.nansum(squares / self._variances(eta, np.array([alpha]), None))) - expected
            )

        if excess(0.0) <= 0:
            return np.zeros(1)
        ceiling = _ALPHA_GROWTH * (1 + extra[0])
        return np.array([ceiling if excess(ceiling) > 0 else optimize.brentq(excess, 0, ceiling)])

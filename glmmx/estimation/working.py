"""One turn of a linearised method: from estimates to a working model, and back to estimates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.covariance import Covariances
from glmmx.estimation.gaussian import GaussianLikelihood, GaussianPoint
from glmmx.estimation.henderson import LinearModel
from glmmx.estimation.linearisations import Linearisation, Predictor
from glmmx.estimation.problem import Problem, Settings
from glmmx.optimise import InfeasibleError, Outcome

SATURATED = 1e-9  # a working weight below which a row that is fitted perfectly stops pulling


@dataclass(frozen=True)
class Turn:
    """A solved working model, and the state that it leads to."""

    outcome: Outcome[GaussianPoint]
    image: Floats
    metric: Floats  # in which the change of state is a distance in standard deviations of a row


class WorkingModels:
    """The map whose fixed point is the estimate.

    A *state* is one vector: the fixed and the random part of each row's η, θ, and the family's
    parameters. Any mixture of states is again a state, even one that no coefficients can give.
    """

    def __init__(self, problem: Problem, settings: Settings, linearisation: Linearisation) -> None:
        self.problem = problem
        self.settings = settings
        self.linearisation = linearisation
        self._open = np.logical_or(*problem.family.open_ends(problem.y))
        n_rows = problem.design.n_rows
        self._cuts = [n_rows, 2 * n_rows, 2 * n_rows + problem.design.covariance.n_params]

    def split(self, state: Floats) -> list[Floats]:
        """View a state as its four parts."""
        return np.split(state, self._cuts)

    def predictor(self, state: Floats) -> Predictor:
        """Return the linear predictor of a state."""
        design, (fixed, random, theta, _) = self.problem.design, self.split(state)
        variance = np.zeros(design.n_rows)
        if self.linearisation.uses_variance:
            variance += sum(design.row_variances(Covariances(design.covariance, theta)))
        return Predictor(fixed, random, variance)

    def likelihood(self, eta: Predictor, extra: Floats) -> GaussianLikelihood:
        """Return the likelihood of the working model."""
        problem = self.problem
        response = self.linearisation.response(problem.y, eta)
        weights = 1 / self.linearisation.variances(extra, eta)
        if self._open.any():
            now = eta.fixed + eta.random
            resting = self._open & ~(weights > SATURATED)
            resting[resting] = (
                np.abs(problem.family.link.mean(now[resting]) - problem.y[resting]) < 1e-6
            )
            response, weights = (
                np.where(resting, now, response),
                np.where(resting, SATURATED, weights),
            )
        if not (weights.min() > 0 and np.isfinite(weights.max() + response.sum())):
            raise InfeasibleError
        model = LinearModel(problem.design, response - problem.offset, weights * problem.weights)
        return GaussianLikelihood(model, reml=self.settings.reml, scale=self.settings.known_scale)

    def turn(self, state: Floats, solve: Callable[[GaussianPoint], Outcome[GaussianPoint]]) -> Turn:
        """Solve the working model of a state."""
        problem, (*_, theta, extra) = self.problem, self.split(state)
        eta = self.predictor(state)
        outcome = solve(self.likelihood(eta, extra).at(theta))
        point = outcome.point
        solution = point.solution
        if len(extra) and not problem.family.extra_is_known:
            extra = self._match_squares(point, eta, extra)
        fixed = problem.fixed_part(solution.beta)
        random = problem.design.random_part(solution.effects, solution.covariances)
        by_row = np.sqrt(solution.gram.residual.precisions / solution.scale / len(fixed))
        image = np.concatenate([fixed, random, point.x, extra])
        metric = np.concatenate([by_row, by_row, 1 / point.region.units, 1 / (1 + extra)])
        return Turn(outcome, image, metric)

    def _match_squares(self, point: GaussianPoint, eta: Predictor, extra: Floats) -> Floats:
        """Return the α at which the residuals' Pearson statistic meets its degrees of freedom."""
        solution = point.solution
        squares = solution.residuals * solution.weighted_residuals
        variances = self.linearisation.variances(extra, eta)
        base = self.linearisation.variances(np.zeros(1), eta) / variances
        slope = self.linearisation.variances(np.ones(1), eta) / variances - base

        def excess(alpha: float) -> float:
            return float(np.nansum(squares / (base + alpha * slope))) - point.posterior.residual_df

        if excess(0.0) <= 0:
            return np.zeros(1)
        ceiling = 10 * (1 + extra[0])
        return np.array([ceiling if excess(ceiling) > 0 else optimize.brentq(excess, 0, ceiling)])

"""New responses from a fitted model, and the fits to them."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmmx._typing import Floats
from glmmx.estimation import Fit, Problem, Start, estimate
from glmmx.estimation.linear.algorithms import DIRECT
from glmmx.exceptions import ModelError
from glmmx.families import Gaussian, Given
from glmmx.postestimation.covariates import Rows
from glmmx.postestimation.observations import require_distribution
from glmmx.postestimation.predictor import Predictor

_ATTEMPTS = 200  # draws of the effects, before means out of range are taken to be the rule
_NEAR_ENOUGH = 1e-6  # in log-likelihood: about a thousandth of a standard error
_WHOLE = 1e-8  # a weight this near to a whole number is one, up to rounding


class Simulator:
    """Draws from the model at the estimates, with new effects for all terms but those ``kept``.

    If the residual variance follows the mean, ``covariates`` gives its formula's columns at a mean.
    """

    def __init__(
        self,
        fit: Fit,
        kept: Collection[int] = (),
        covariates: Callable[[Floats], Floats] | None = None,
    ) -> None:
        _check_can_simulate(fit, fit.problem.weights)
        self._fit, self._kept, self._covariates = fit, kept, covariates
        self._fixed = fit.problem.fixed_part(fit.beta)
        is_correlated = fit.problem.design.covariance.correlation is not None
        self._residual = fit.covariances.residual(fit.problem.weights) if is_correlated else None

    def _random_part(self, effects: Floats, rng: np.random.Generator) -> Floats:
        return self._fit.problem.design.random_part(effects, self._fit.covariances)

    def predictor(self, rng: np.random.Generator) -> Floats:
        """Draw η. Effects that put a mean out of range have no density, and are drawn again."""
        fit, design, family = self._fit, self._fit.problem.design, self._fit.problem.family
        for _ in range(_ATTEMPTS):
            effects = fit.effects.copy()
            parts = zip(design.terms, fit.covariances.loadings, design.split(effects), strict=True)
            for k, (block, loading, own) in enumerate(parts):
                if k not in self._kept:
                    own[:] = loading @ block.colour(rng.standard_normal(own.shape))
            eta = self._fixed + self._random_part(effects, rng)
            if family.in_range(eta).all():
                return eta
        raise ModelError(
            f"Under the {family.link.name} link, new random effects nearly always put some mean "
            "out of range. Use re=True, or a link that keeps the mean in range."
        )

    def response(self, eta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the response at some η."""
        fit, family = self._fit, self._fit.problem.family
        factors = self._dispersion_factors(eta)
        if self._residual is None:
            return family.sample(
                replace(fit.given, dispersion=fit.given.dispersion * factors), eta, rng
            )
        deviations = np.sqrt(fit.covariances.scale * factors)
        return family.link.mean(eta) + deviations * self._residual.draw(rng)

    def _dispersion_factors(self, eta: Floats) -> Floats | float:
        """Return each row's dispersion at η, over that at the fitted means."""
        covariances = self._fit.covariances
        own = next((h for h in covariances.model.heterogeneities if h.residual), None)
        if self._covariates is None or own is None:
            return 1.0
        columns = self._covariates(self._fit.problem.family.mean(self._fit.given, eta))
        multipliers = own.scaling.predict(covariances.theta[own.params], columns)
        return multipliers**2 / covariances.residual_squares


class NewRowSimulator(Simulator):
    """Draws responses for new rows. Levels that the fit has not seen always get new effects.

    ``noise`` draws residuals that have the rows' correlations and unit variances.
    """

    def __init__(
        self,
        fit: Fit,
        rows: Rows,
        kept: Collection[int],
        covariates: Callable[[Floats], Floats] | None,
        noise: Callable[[np.random.Generator], Floats] | None,
    ) -> None:
        _check_can_simulate(fit, rows.weights, is_table=False)
        self._fit, self._kept, self._covariates = fit, kept, covariates
        self._rows, self._noise = rows, noise
        self._seen = rows.random(fit.covariances, fit.problem.design.terms)
        self._fixed = Predictor(fit, replace(rows, terms={})).eta

    def _random_part(self, effects: Floats, rng: np.random.Generator) -> Floats:
        return self._seen @ effects + self._rows.draw_unseen(self._fit.covariances, rng)

    def response(self, eta: Floats, rng: np.random.Generator) -> Floats:
        """Draw the response at some η."""
        fit, rows, family = self._fit, self._rows, self._fit.problem.family
        if self._covariates is not None:
            own = [j for j, h in enumerate(fit.covariances.model.heterogeneities) if h.residual]
            columns = dict.fromkeys(own, self._covariates(family.link.mean(eta)))
            rows = replace(rows, covariates=rows.covariates | columns)
        dispersion = rows.dispersion(fit.covariances)
        if self._noise is not None:
            return family.link.mean(eta) + np.sqrt(dispersion / rows.weights) * self._noise(rng)
        given = Given(np.zeros(len(rows.weights)), rows.weights, dispersion, fit.extra)
        return family.sample(given, eta, rng)


def _check_can_simulate(fit: Fit, weights: Floats, *, is_table: bool = True) -> None:
    """Refuse rows that have no distribution; the fit's own may be a frequency table."""
    require_distribution(fit, "Simulation")
    family = fit.problem.family
    if fit.problem.design.covariance.correlation and not isinstance(family, Gaussian):
        raise ModelError(
            f"Simulation needs a distribution, and a working correlation of {family.name} "
            "responses defines none. Fit the model without correlation."
        )
    if not family.is_discrete:
        return
    if is_table and (repeats := fit.problem.repeats) is not None and needs_records(fit.problem):
        raise ModelError(
            f"A row with a weight of {repeats.max():g} stands for that many "
            "records, which one draw cannot give. To simulate, repeat the rows, as in "
            "data.loc[data.index.repeat(data['n'])]; bootstrap does that by itself."
        )
    whole = np.maximum(np.rint(weights), 1) if family.response_kind == "binomial" else 1
    if (odd := np.abs(weights - whole) > _WHOLE).any():
        raise ModelError(
            f"Simulation needs a distribution, and a {family.name} row with a weight of "
            f"{weights[odd][0]:g} has none. For a rate, use exposure."
        )


def needs_records(problem: Problem) -> bool:
    """Say whether frequency weights must be expanded to records before simulating.

    Binary records need not be, since they pool to a proportion.
    """
    is_binary = problem.family.response_kind == "binomial" and problem.trials is None
    return problem.repeats is not None and not is_binary


def neutral_start(fit: Fit) -> Start:
    """Return the start that makes a refit the same estimator: MINQUE keeps its prior values."""
    if fit.settings.algorithm in DIRECT and fit.problem.is_linear:
        return Start(theta=fit.history[0].x)
    return Start()


def refit_near(fit: Fit, problem: Problem, eta: Floats, rng: np.random.Generator) -> Fit:
    """Fit a response simulated at η, from the fit's estimates or else from the default start."""
    settings = replace(fit.settings, seed=int(rng.integers(2**62)))
    if settings.tol is None and settings.method in ("exact", "laplace", "agq"):
        settings = replace(settings, tol=_NEAR_ENOUGH)
    if settings.algorithm not in DIRECT:
        beta = None if problem.is_linear else fit.beta
        with suppress(ModelError):
            again = estimate(problem, settings, Start(beta, fit.theta, fit.extra, eta))
            if not again.trouble:
                return again
    again = estimate(problem, settings, neutral_start(fit))
    if again.trouble:
        raise ModelError(f"The fit did not converge: {again.trouble}.")
    return again

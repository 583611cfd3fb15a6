"""One small example of each kind of problem that defeats a simpler optimiser."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmmx
from glmmx.datasets import load
from glmmx.estimation import Start, estimate
from glmmx.exceptions import SeparationWarning, SingularFitWarning

REFERENCE = Path(__file__).parents[1] / "reference"
BEST = json.loads((REFERENCE / "hard.json").read_text())


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("ridge", "gaussian"),  # a large covariance of rank one must turn a long way
        ("ridge_far", "gaussian"),
        ("two_maxima", "binomial"),  # the nearest maximum is not the highest
        ("poisson_limit", "negative_binomial"),  # alpha and the covariance both on their boundary
    ],
)
def test_the_highest_maximum_is_reached(name, family):
    data = pd.read_csv(REFERENCE / "hard" / f"{name}.csv")
    with pytest.warns(SingularFitWarning):
        result = glmmx.glmm("y ~ x + (x|g)", data, family=family).fit()
    assert result.converged
    assert result.llf == pytest.approx(BEST[name], abs=1e-4)
    assert result.n_iter < 50


@pytest.mark.parametrize("ratio", [1e4, 1e8, 1e10])
def test_a_vast_variance_ratio_gives_the_anova_estimates(ratio):
    rng = np.random.default_rng(0)
    y = np.sqrt(ratio) * rng.normal(size=(8, 1)) + rng.normal(size=(8, 5))
    result = glmmx.glmm("y ~ (1|g)", {"y": y.ravel(), "g": np.repeat(np.arange(8), 5)}).fit()
    within = y.var(axis=1, ddof=1).mean()
    assert result.scale == pytest.approx(within, rel=1e-4)
    between = y.mean(axis=1).var(ddof=1) - within / 5
    assert result.cov_re["g"].iloc[0, 0] == pytest.approx(between, rel=1e-4)


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
@pytest.mark.parametrize("method", ["laplace", "agq"])
@pytest.mark.parametrize("seed", range(4))
def test_a_separated_level_leaves_the_fit_of_the_other_rows(method, seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(15), 6)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=90), "e": np.tile(list("abc"), 30)})
    data["y"] = rng.poisson(np.exp(1 + rng.normal(size=15)[g] / 2)) * (data.e != "a")
    formula = "y ~ x + e + (1|g)"
    with pytest.warns(SeparationWarning, match="'e'"):
        result = glmmx.glmm(formula, data, family="poisson").fit(method=method)
    rest = glmmx.glmm(formula, data[data.e != "a"], family="poisson").fit(method=method)
    assert result.llf == pytest.approx(rest.llf, abs=1e-6)
    assert result.bse["x"] == pytest.approx(rest.bse["x"], rel=1e-3)


@pytest.mark.parametrize("algorithm", ["ai", "newton", "fisher", "px-em"])
@pytest.mark.parametrize("residual", [1.0, 1e-12])
def test_a_start_below_the_smallest_residual_variance_is_left(algorithm, residual):
    rng, g = np.random.default_rng(0), np.arange(60)
    related = pd.DataFrame(0.5 * (g[:, None] // 6 == g // 6) + 0.5 * np.eye(60))
    y = 1e4 * (0.7 * rng.normal(size=10)[g // 6] + rng.normal(size=60))
    model = glmmx.glmm("y ~ (1|g)", {"y": y, "g": g}, relmat={"g": related})
    result = model.fit({"g": residual, "Residual": residual}, algorithm=algorithm)
    assert result.converged
    assert result.llf == pytest.approx(model.fit().llf, abs=1e-6)


def test_a_start_with_absurd_means_is_not_taken_for_a_maximum():
    best = glmmx.glmm("y ~ lbase + (1|subject)", load("epil"), family="poisson").fit()._fitted.fit
    far = Start(best.beta + np.array([60, 0]), best.theta, best.extra, best.eta + 60)
    again = estimate(best.problem, best.settings, far)
    assert not again.trouble
    assert again.loglike == pytest.approx(best.loglike, abs=1e-6)

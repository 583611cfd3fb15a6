"""Quadrature for nested factors, against sums over fine grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import glmmx
from dense import slope_along
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.results.base import fitted_of

AXIS = np.linspace(-6, 6, 49)
LOG_CELL = stats.norm.logpdf(AXIS) + np.log(AXIS[1] - AXIS[0])


def frame():
    rng = np.random.default_rng(1)
    c = rng.integers(48, size=200)
    x, (u, v, w) = rng.normal(size=200), rng.normal(size=(3, 48))
    eta = 0.4 * x + 0.8 * u[c // 8] + 0.7 * v[c // 3] + 0.6 * w[c]
    columns = {"a": c // 9, "b": c // 3, "c": c, "x": x, "env": rng.choice(["p", "q"], 200)}
    return pd.DataFrame(columns).assign(y=rng.poisson(np.exp(eta)))


def integral(data, eta, factors, deviations):
    """Return the log-likelihood at each η along the leading axes, one factor after another."""
    if not factors:
        return stats.poisson.logpmf(data["y"].to_numpy(), np.exp(eta)).sum(axis=-1)
    total = 0.0
    for rows in data.groupby(factors[0]).indices.values():
        moved = eta[..., None, rows] + deviations[0] * AXIS[:, None]
        total += special.logsumexp(
            integral(data.iloc[rows], moved, factors[1:], deviations[1:]) + LOG_CELL, axis=-1
        )
    return total


@pytest.mark.filterwarnings("ignore:Singular fit")
@pytest.mark.parametrize(("factors", "rows", "n_points"), [("ac", 200, 15), ("abc", 40, 9)])
def test_the_likelihood_is_the_integral(factors, rows, n_points):
    data, bars = frame()[:rows], " + ".join(f"(1 | {each})" for each in reversed(factors))
    known = dict(zip(factors, (0.5, 0.3, 0.4), strict=False))
    model = glmmx.glmm(
        f"y ~ x + {bars}", data, family="poisson", known_variance=known if rows < 200 else None
    )
    result = model.fit(method="agq", n_points=n_points)
    deviations = [result.cov_re[each].iloc[0, 0] ** 0.5 for each in factors]
    eta = result.predict(re=False, which="linear").to_numpy()
    assert result.llf == pytest.approx(integral(data, eta, factors, deviations), abs=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("bars", "options"),
    [
        ("(1 | c) + (1 | a)", {"family": "negative_binomial", "scale_formula": "~ x"}),
        ("(1 | a) + (1 | b) + (1 | c)", {"re_scale": {"b": "~ env", "c": "~ x"}}),
        ("(x | a) + (1 | c)", {}),
        ("(1 | a) + (x | b)", {}),
        ("(1 | b)", {"zero_inflation": "~ 1 + (1 | a)"}),
    ],
)
def test_the_gradient_is_exact_even_with_few_points(bars, options):
    model = glmmx.glmm(f"y ~ x + {bars}", frame(), **{"family": "poisson", **options})
    fit = fitted_of(model.fit(method="agq", n_points=3, maxiter=1)).fit
    covariance, rng = fit.problem.design.covariance, np.random.default_rng(0)
    theta = covariance.homogeneous([0.4] * len(covariance.terms), 1.0)
    with computing():
        point = fit.point.move(np.r_[fit.beta, theta, fit.extra + 0.1])
        for direction in rng.normal(size=(3, len(point.x))) * ~point.region.held / 5:
            numerical = slope_along(lambda x: point.move(x).value, point.x, direction, 1e-5)
            assert direction @ point.gradient == pytest.approx(numerical, rel=1e-5, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Singular fit")
def test_one_point_is_laplace_and_crossed_factors_are_refused():
    model = glmmx.glmm("y ~ x + (1 | a/c)", frame(), family="poisson")
    assert model.fit(method="agq", n_points=1).llf == pytest.approx(model.fit().llf, abs=1e-8)
    with pytest.raises(ModelError, match="or nested ones"):
        glmmx.glmm("y ~ x + (1 | a) + (1 | env)", frame(), family="poisson").fit(method="agq")

"""Which linearisations exist, and which coincide (Trottier 1998, table 2.6)."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dense
import glmmx
from glmmx.estimation.linearised.linearisations import LINEARISATIONS, Predictor
from glmmx.exceptions import ModelError
from glmmx.families import resolve_family
from simulated import SCALES, frame

SCHALL_IS_MARGINAL, MARGINAL_IS_GAR = {("schall", "marginal")}, {("marginal", "gar")}
TABLE = {
    ("binomial", "probit"): set(),
    ("binomial", "logit"): set(),
    ("poisson", "log"): set(),
    ("poisson", "identity"): MARGINAL_IS_GAR,
    ("exponential", "log"): SCHALL_IS_MARGINAL,
    ("exponential", "inverse"): set(),
    ("exponential", "identity"): MARGINAL_IS_GAR,
    ("gamma", "log"): SCHALL_IS_MARGINAL,
    ("gamma", "inverse"): set(),
    ("gamma", "identity"): MARGINAL_IS_GAR,
    ("gaussian", "identity"): SCHALL_IS_MARGINAL | MARGINAL_IS_GAR | {("schall", "gar")},
}


@pytest.mark.parametrize(("family", "link"), TABLE)
def test_methods_coincide_where_the_table_says_and_nowhere_else(family, link):
    data = frame(family, link, seed=3, n_rows=240)
    model = glmmx.glmm("y ~ x + (1|g)", data, family=family, link=link, weights="w")
    estimates = {}
    for method in ("schall", "marginal", "gar"):
        result = model.fit(method=method)
        estimates[method] = np.r_[
            result.params, result.bse, result.cov_re["g"].iloc[0], result.scale
        ]
    for pair in combinations(estimates, 2):
        gap = np.abs(estimates[pair[0]] / estimates[pair[1]] - 1).max()
        assert gap < 1e-5 if pair in TABLE[family, link] else gap > 1e-3


@pytest.mark.parametrize("method", LINEARISATIONS)
@pytest.mark.parametrize(
    ("family", "link"),
    [*TABLE, ("binomial", "log"), ("negative_binomial", "log"), ("inverse_gaussian", "inverse")],
)
def test_working_model_follows_its_definition(family, link, method):
    rng, (centre, unit) = np.random.default_rng(0), SCALES[family, link]
    y, (fixed, random) = frame(family, link)["y"].to_numpy(), unit * rng.uniform(-1, 1, (2, 72))
    eta = centre + fixed, random, unit**2 * rng.random(72)
    ours = LINEARISATIONS[method](resolve_family(family, link))
    response, variances = dense.working_model(method, family, link, y, *eta, alpha=0.2)
    assert_allclose(
        ours.response(y, np.array([0.2]), Predictor(*eta)), response, rtol=1e-9, atol=1e-13
    )
    assert_allclose(ours.variances(np.array([0.2]), Predictor(*eta)), variances, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "family", "link"),
    [
        ("marginal", "binomial", "cloglog"),
        ("marginal", "inverse_gaussian", "inverse_squared"),
        ("gar", "binomial", "cloglog"),
        ("gar", "poisson", "sqrt"),
    ],
)
def test_an_expectation_without_a_finite_form_is_refused(method, family, link):
    model = glmmx.glmm("y ~ (1|g)", frame(family, link), family=family, link=link, weights="w")
    with pytest.raises(ModelError, match=f"{method}.*{link} link.*schall"):
        model.fit(method=method)


@pytest.mark.parametrize("known", [None, {"g": 1.2}])
def test_marginal_probit_is_refused_from_a_variance_of_one(known):
    data = frame("binomial", "probit", spread=3.5)
    model = glmmx.glmm(
        "y ~ x + (1|g)", data, family="binomial", link="probit", weights="w", known_variance=known
    )
    assert model.fit(method="schall").cov_re["g"].iloc[0, 0] > 1
    with pytest.raises(ModelError, match="variance of 1 or more.*schall"):
        model.fit(method="marginal")

"""Adaptive quadrature against brute-force integration, numerical derivatives and R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dense
import glmmx
from gradients import PLACES, check_likelihood_gradient
from simulated import frame

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/generalised.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")


@pytest.mark.parametrize(
    ("family", "link", "term", "n_points", "options"),
    [
        ("binomial", "logit", "(1|g)", 2, {}),
        ("binomial", "cloglog", "(x|g)", 3, {}),
        ("poisson", "log", "(x + t|g)", 2, {}),
        ("poisson", "sqrt", "(x||g)", 4, {}),
        ("negative_binomial", "log", "(x|g)", 3, {"scale_formula": "~ env"}),
        ("gamma", "log", "(x|g)", 2, {"scale_formula": "~ t", "re_ratio": {"g": "~ env"}}),
        ("gamma", "inverse", "(1|g)", 5, {}),
        ("ordinal", "probit", "(x|g)", 3, {"re_scale": {"g": "~ env"}}),
    ],
)
def test_gradient(family, link, term, n_points, options):
    data = frame(family, link)
    model = glmmx.glmm(f"y ~ x + {term}", data, family=family, link=link, weights="w", **options)
    check_likelihood_gradient(model, PLACES, n_points=n_points)


@pytest.mark.parametrize(
    ("family", "link", "term"),
    [("binomial", "probit", "(1|g)"), ("gamma", "log", "(x|g)"), ("poisson", "log", "(x + t|g)")],
)
def test_one_point_is_laplace(family, link, term):
    data = frame(family, link, n_rows=120, n_groups=15)
    model = glmmx.glmm(f"y ~ x + {term}", data, family=family, link=link, weights="w")
    laplace, single = model.fit(), model.fit(method="agq", n_points=1)
    assert_allclose(single.llf, laplace.llf, atol=1e-7)
    assert_allclose(single.params, laplace.params, atol=1e-5)
    assert_allclose(single.bse, laplace.bse, rtol=1e-3)
    assert_allclose(single.cov_re["g"], laplace.cov_re["g"], atol=1e-5)


@pytest.mark.parametrize(("columns", "n_nodes"), [([], 201), (["x"], 61), (["x", "t"], 25)])
def test_the_likelihood_is_the_integral(columns, n_nodes):
    data = frame("binomial", "logit", n_rows=48, n_groups=12).assign(w=2.0)
    data["y"] = np.rint(2 * data["y"]) / 2
    size = 1 + len(columns)
    covariance = (0.7 * np.eye(size) + 0.3) / size
    formula = f"y ~ x + ({' + '.join(['1', *columns])}|g)"
    model = glmmx.glmm(
        formula, data, family="binomial", weights="w", known_variance={"g": covariance}
    )
    result = model.fit(method="agq")

    axis = np.linspace(-6, 6, n_nodes)
    nodes = axis[np.indices((n_nodes,) * size).reshape(size, -1).T]
    log_prior = special.log_softmax(stats.norm.logpdf(nodes).sum(axis=1))
    effects = nodes @ np.linalg.cholesky(covariance).T
    eta = model.exog @ result.params.to_numpy() + effects @ np.c_[np.ones(48), data[columns]].T
    rows = dense.log_density("binomial", data["y"].to_numpy(), special.expit(eta), 2)
    expected = special.logsumexp(rows @ dense.z_matrix(data["g"]) + log_prior[:, None], axis=0)
    assert_allclose(result.llf, expected.sum(), atol=1e-5)


def test_against_lme4():
    formula, expected = (
        "cbind(incidence, size - incidence) ~ C(period) + (1|herd)",
        REFERENCE["quadrature"],
    )
    result = glmmx.glmm(formula, glmmx.datasets.load("cbpp"), family="binomial").fit(method="agq")
    assert_allclose(result.params, expected["params"], rtol=1e-4)
    assert_allclose(result.bse, expected["bse"], rtol=1e-4)
    assert_allclose(result.cov_re["herd"], expected["variance"], rtol=1e-4)


@pytest.mark.parametrize("n_points", [1, 15])
def test_against_ordinal(n_points):
    expected, data = REFERENCE[f"ordinal_{n_points}"], glmmx.datasets.load("wine")
    model = glmmx.glmm("rating ~ temp + contact + (1|judge)", data, family="ordinal")
    result = model.fit(method="agq", n_points=n_points)
    for name in ("params", "bse", "thresholds", "llf"):
        assert_allclose(getattr(result, name), expected[name], rtol=1e-4)
    assert_allclose(result.cov_re["judge"], expected["variance"], rtol=1e-4)

"""Laplace's approximation against its dense form, numerical derivatives and glmmTMB."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_hess3

import dense
import glmmx
from glmmx.exceptions import SeparationWarning, SingularFitWarning
from gradients import PLACES, check_likelihood_gradient
from pedigrees import random_pedigree
from simulated import GENERALISED, frame

REFERENCE = json.loads((Path(__file__).parents[2] / "reference/generalised.json").read_text())
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"


@pytest.mark.parametrize(("family", "link"), GENERALISED)
def test_gradient(family, link):
    model = glmmx.glmm(
        "y ~ x + (x|g) + (1|h)", frame(family, link), family=family, link=link, weights="w"
    )
    check_likelihood_gradient(model, PLACES)


@pytest.mark.parametrize(
    ("family", "link", "options"),
    [
        ("binomial", "probit", {"re_scale": {"g": "~ env", "h": "~ t"}}),
        ("ordinal", "cloglog", {"re_scale": {"g": "~ t"}}),
        ("negative_binomial", "log", {"scale_formula": "~ env"}),
        ("gamma", "log", {"scale_formula": "~ t", "re_ratio": {"g": "~ env"}}),
        ("inverse_gaussian", "log", {"scale_formula": "~ env", "re_scale": {"h": "~ env"}}),
        ("poisson", "log", {"relmat": {"g": glmmx.Pedigree(random_pedigree(10, 4))}}),
    ],
)
def test_gradient_with_modelled_variances(family, link, options):
    data = frame(family, link).eval("g = g + 1")
    model = glmmx.glmm(
        "y ~ x + (x|g) + (1|h)", data, family=family, link=link, weights="w", **options
    )
    check_likelihood_gradient(model, PLACES)


def dense_likelihood(family, link, data):
    """A function of the two fixed effects, the variance of g, and the scale or alpha."""
    z, y, weights = dense.z_matrix(data["g"]), data["y"].to_numpy(), data["w"].to_numpy()

    def likelihood(x):
        own = x[3] if len(x) > 3 else 1.0

        def rows(eta):
            return dense.log_density(family, y, dense.LINKS[link][0](eta), weights, own, own)

        return dense.laplace(rows, x[0] + x[1] * data["x"].to_numpy(), z, x[2] * np.eye(z.shape[1]))

    return likelihood


@pytest.mark.parametrize(("family", "link"), [p for p in GENERALISED if p[0] != "ordinal"])
def test_the_fit_maximises_the_dense_likelihood(family, link):
    data = frame(family, link, seed=3, n_rows=96)
    if (family, link) == ("exponential", "inverse"):  # too noisy, as it stands, to show a variance
        data["y"] *= 1 + data["g"] / 4
    result = glmmx.glmm("y ~ x + (1|g)", data, family=family, link=link, weights="w").fit()
    x = np.r_[result.params, result.varcomp["estimate"]]
    likelihood, errors = (
        dense_likelihood(family, link, data),
        np.r_[result.bse, result.varcomp["se"]],
    )
    assert_allclose(result.llf, likelihood(x), atol=1e-5)
    slopes = [
        (likelihood(x + step) - likelihood(x - step)) / 0.01 for step in np.diag(errors / 200)
    ]
    assert_allclose(slopes, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "cloglog"), ("gamma", "identity"), ("negative_binomial", "log")],
)
def test_standard_errors_come_from_the_joint_hessian(family, link):
    data = frame(family, link, seed=3)
    result = glmmx.glmm("y ~ x + (1|g)", data, family=family, link=link, weights="w").fit()
    x, errors = (
        np.r_[result.params, result.varcomp["estimate"]],
        np.r_[result.bse, result.varcomp["se"]],
    )
    hessian = approx_hess3(x, dense_likelihood(family, link, data), epsilon=errors / 100)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


@pytest.mark.parametrize(
    ("key", "name", "formula", "family", "link"),
    [
        *((link, "cbpp", HERDS, "binomial", link) for link in ("logit", "probit", "cloglog")),
        ("poisson", "epil", "y ~ lbase + trt + period + (period|subject)", "poisson", "log"),
        ("gamma", "sleepstudy", "Reaction ~ Days + (Days|Subject)", "gamma", "log"),
        (
            "negative_binomial",
            "grouseticks",
            "TICKS ~ C(YEAR) + cHEIGHT + (1|BROOD) + (1|LOCATION)",
            "negative_binomial",
            "log",
        ),
    ],
)
def test_against_glmmtmb(key, name, formula, family, link):
    expected = REFERENCE[key]
    result = glmmx.glmm(formula, glmmx.datasets.load(name), family=family, link=link).fit()
    order = np.argsort(result.params.to_numpy()), np.argsort(expected["params"])
    assert_allclose(result.llf, expected["llf"], atol=1e-5)
    for column in ("params", "bse"):
        ours, theirs = getattr(result, column).to_numpy(), np.array(expected[column])
        assert_allclose(ours[order[0]], theirs[order[1]], rtol=3e-4)
    for group, variances in expected["variances"].items():
        assert_allclose(np.diag(result.cov_re[group]), variances, rtol=3e-4)
    dispersion = 1 / result.alpha if result.alpha else np.sqrt(result.scale)
    assert_allclose(dispersion, expected["sigma"], rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "link", "eta"),
    [
        ("binomial", "log", [-1.6, -0.25]),
        ("gamma", "identity", [0.4, 6.0]),
        ("gamma", "inverse", [0.1, 2.0]),
        ("poisson", "identity", [1.5, 20.0]),
    ],
)
def test_bounded_links_with_groups_near_the_bound(family, link, eta):
    rng, group = np.random.default_rng(0), np.arange(120) % 12
    mean = dense.LINKS[link][0](np.linspace(*eta, 12)[group])
    draws = {
        "binomial": lambda: 1.0 * (rng.random(120) < mean),
        "gamma": lambda: rng.gamma(8, mean / 8),
        "poisson": lambda: rng.poisson(mean),
    }
    data = pd.DataFrame({"y": draws[family](), "g": group})
    result = glmmx.glmm("y ~ (1|g)", data, family=family, link=link).fit()
    assert result.converged
    assert 0 < result.fittedvalues.min() < result.fittedvalues.max() < (1 if link == "log" else 30)
    assert np.corrcoef(result.fittedvalues, data.groupby("g")["y"].transform("mean"))[0, 1] > 0.98


def test_alpha_reaches_zero_for_underdispersed_counts():
    data = frame("binomial", "logit").eval("y = y * w").round()
    with pytest.warns(SingularFitWarning, match="alpha is zero"):
        result = glmmx.glmm("y ~ x + (1|g)", data, family="negative_binomial", exposure="w").fit()
    poisson = glmmx.glmm("y ~ x + (1|g)", data, family="poisson", exposure="w").fit()
    assert result.alpha == 0
    assert_allclose(result.llf, poisson.llf, atol=1e-8)


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
@pytest.mark.parametrize("method", ["laplace", "schall", "marginal", "gar", "mql"])
def test_complete_separation_by_a_narrow_gap_is_named(method):
    x = np.r_[np.linspace(-3, -0.005, 30), np.linspace(0.005, 3, 30)]
    data = pd.DataFrame({"x": x, "y": x > 0, "g": np.arange(60) % 6})
    with pytest.warns(SeparationWarning, match="'x'"):
        result = glmmx.glmm("y ~ x + (1|g)", data, family="binomial").fit(method=method)
    assert "Separation" in str(result.summary())

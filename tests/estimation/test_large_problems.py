"""The routes that only large problems take, against those of small ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
from glmmx.design import tables
from glmmx.estimation.likelihood import laplace, modes
from glmmx.exceptions import RankWarning, SeparationWarning
from simulated import draw, frame

pytestmark = pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")


def assert_same_fit(result, expected):
    assert result.converged
    assert_allclose(result.llf, expected.llf, atol=1e-7)
    assert_allclose(result.params, expected.params, atol=1e-5)
    assert_allclose(result.bse, expected.bse, rtol=1e-4)
    assert_allclose(result.varcomp["estimate"], expected.varcomp["estimate"], atol=1e-5)


@pytest.mark.parametrize(
    ("family", "link", "options"),
    [
        ("binomial", "logit", {}),
        ("ordinal", "probit", {"re_scale": {"g": "~ t"}}),
        ("gamma", "log", {"scale_formula": "~ env + t"}),
        ("negative_binomial", "log", {"scale_formula": "~ t"}),
        ("gaussian", "identity", {"correlation": glmmx.AR1(groups="h")}),
    ],
)
def test_passes_in_runs_give_the_fit_of_one_pass(family, link, options, monkeypatch):
    data = frame(family, link, n_rows=200)

    def fit():
        formula = "y ~ x + (x|g) + (1|h)"
        return glmmx.glmm(formula, data, family=family, link=link, weights="w", **options).fit()

    whole = fit()
    for module in (tables, modes):
        monkeypatch.setattr(module, "IN_CACHE", 37)
    assert_same_fit(fit(), whole)


def herds(family, link, n_herds=160, size=8):
    """Small herds, crossed with 40 sires."""
    rng, rows = np.random.default_rng(0), np.arange(n_herds * size)
    data = pd.DataFrame({"herd": rows % n_herds, "sire": rng.permutation(rows % 40)})
    data["x"], data["w"] = rng.normal(size=len(rows)), 6.0 if family == "binomial" else 1.0
    effects = rng.normal(0, 0.2, n_herds)[data["herd"]] + rng.normal(0, 0.5, 40)[data["sire"]]
    eta = (family != "binomial") + 0.3 * data["x"].to_numpy() + effects
    return data.assign(y=draw(family, link, eta, data["w"].to_numpy(), rng))


def assert_errors_of_the_whole_hessian(model, monkeypatch):
    """The block of the fixed effects is an approximation, good to about 0.1% in these models."""
    result = model.fit()
    errors = np.r_[result.bse, result.varcomp["se"]]
    assert len(result.params) > laplace._MOST_DIFFERENCED
    monkeypatch.setattr(laplace, "_MOST_DIFFERENCED", 1000)
    whole = model.fit()
    assert_allclose(errors, np.r_[whole.bse, whole.varcomp["se"]], rtol=2e-3)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("binomial", "probit"),
        ("poisson", "log"),
        ("negative_binomial", "log"),
        ("gamma", "identity"),
    ],
)
def test_many_fixed_effects_have_the_errors_of_the_whole_hessian(family, link, monkeypatch):
    data = herds(family, "logit" if family == "binomial" else "log")
    model = glmmx.glmm("y ~ C(herd) + x + (1|sire)", data, family=family, link=link, weights="w")
    assert_errors_of_the_whole_hessian(model, monkeypatch)


def test_so_they_do_with_few_binary_records_a_level(monkeypatch):
    """Here the curvature of the log-determinant adds up to 5% to a standard error."""
    rng, rows = np.random.default_rng(0), np.arange(4800)
    data = pd.DataFrame({"herd": rows % 160, "dam": rng.permutation(rows // 3)})
    data["y"] = rng.logistic(size=4800) < rng.normal(size=1600)[data["dam"]]
    model = glmmx.glmm("y ~ C(herd) + (1|dam)", data, family="binomial")
    assert_errors_of_the_whole_hessian(model, monkeypatch)


def test_separated_herds_leave_the_other_errors_as_they_are():
    data, formula = herds("poisson", "log"), "y ~ C(herd) + x + (1|sire)"
    empty = data["herd"].isin([7, 8])
    with pytest.warns(SeparationWarning):
        result = glmmx.glmm(formula, data.assign(y=data["y"] * ~empty), family="poisson").fit()
    rest = glmmx.glmm(formula, data[~empty], family="poisson").fit()
    assert_allclose(result.bse[rest.bse.index], rest.bse, rtol=1e-4)


@pytest.mark.parametrize(("family", "link"), [("gaussian", "identity"), ("ordinal", "probit")])
def test_a_wide_factor_loses_the_collinear_columns_that_a_dense_one_does(family, link, monkeypatch):
    data = herds(family, link, n_herds=110, size=14)
    data["region"] = (data["herd"] + 2) // 2 % 55  # its reference level has no reference herd

    def fit():
        with pytest.warns(RankWarning):
            model = glmmx.glmm("y ~ C(region) + C(herd) + (1|sire)", data, family=family, link=link)
        return model.fit(reml=False)

    absorbed = fit()
    monkeypatch.setattr("glmmx.formula.matrices.coding.WIDE_TERM", 1000)
    dense = fit()
    assert list(absorbed.params.index) == list(dense.params.index)
    assert_same_fit(absorbed, dense)
    if family == "ordinal":
        assert_allclose(absorbed.thresholds, dense.thresholds, atol=1e-5)

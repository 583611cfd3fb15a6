"""Structured terms: beside glmmTMB, on their boundaries, in tests, and with bad input."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dense_terms
import glmmx
from dense_terms import fitted, frame
from dense_variance import quietly
from glmmx.exceptions import (
    DataWarning,
    FormulaError,
    InferenceWarning,
    ModelError,
    RankWarning,
    SingularFitWarning,
)

R = json.loads((Path(__file__).parents[2] / "reference" / "structures.json").read_text())
MACHINES = glmmx.datasets.load("machines").drop([0, 7, 8, 29])
SLEEP, EPIL = glmmx.datasets.load("sleepstudy"), glmmx.datasets.load("epil")
VISITS = "(0 + C(period) | subject"


@pytest.mark.parametrize(
    ("name", "formula", "data"),
    [
        ("cs", "score ~ Machine + cs(0 + Machine | Worker)", MACHINES),
        ("toep", "score ~ Machine + toep(Machine + 0 | Worker)", MACHINES),
        ("rr", "Reaction ~ Days + rr(0 + C(Days) | Subject, d = 2)", SLEEP),
        ("sleep_ar1", "Reaction ~ Days + ar1(0 + C(Days) | Subject)", SLEEP),
        ("ar1", f"y ~ trt + ar1{VISITS})", EPIL),
        ("fa", f"y ~ trt + rr{VISITS}, 1) + diag{VISITS})", EPIL),
    ],
)
def test_fits_agree_with_r(name, formula, data):
    result = quietly(glmmx.glmm(formula, data, family="poisson" if data is EPIL else "gaussian"))
    assert result.llf == pytest.approx(R[name]["llf"], abs=1e-4)
    if "cov" in R[name]:
        np.testing.assert_allclose(np.ravel(*result.cov_re.values()), R[name]["cov"], rtol=2e-3)


def fit(terms, data=None, **options):
    data = frame("fa") if data is None else data
    return quietly(glmmx.glmm(f"y ~ x + {terms}", data, **options))


def test_us_and_diag_are_the_plain_bars():
    assert fit("us(x | line)").llf == fit("(x | line)").llf
    assert fit("diag(x | line)").llf == fit("(x || line)").llf


def test_loadings_are_on_principal_axes_in_the_users_units():
    result = fitted("rr")
    table, matrix = result.loadings["line"], result.cov_re["line"].to_numpy()
    loadings = table[["factor 1", "factor 2"]].to_numpy()
    np.testing.assert_allclose(loadings @ loadings.T, matrix)
    values = np.linalg.eigvalsh(matrix)[:1:-1]
    np.testing.assert_allclose(loadings.T @ loadings, np.diag(values), atol=1e-10)
    assert (loadings.sum(axis=0) > 0).all()
    np.testing.assert_allclose(result.variance_explained["line"], values / np.trace(matrix))
    table = fitted("fa").loadings["line"]
    variances = np.diag(fitted("fa").cov_re["line"])
    np.testing.assert_allclose(table["explained"], table["factor 1"] ** 2 / variances)
    np.testing.assert_allclose(table["specific"], variances - table["factor 1"] ** 2)
    assert f"{table['explained'].iloc[0]:.1%}" in fitted("fa").summary().as_text()


def test_the_first_effect_may_have_no_loading():
    data = frame("rr")
    data["y"] = data["y"].mask(data["site"] == "A", np.cos(np.arange(len(data)) ** 2.0))
    backwards = data.assign(site=pd.Categorical(data["site"], list("DCBA")))
    assert fit("rr(0 + site | line)", data).llf == pytest.approx(
        fit("rr(0 + site | line)", backwards).llf
    )


def exact(effects):
    """Data whose lines have exactly these effects, with errors that cancel within each cell."""
    line, site, side = np.indices((len(effects), effects.shape[1], 2)).reshape(3, -1)
    y = effects[line, site] + (side - 0.5) * (1 + np.cos(line * 7.0 + site) / 2)
    return pd.DataFrame({"y": y, "line": line, "site": np.array(list("ABCDEF"))[site]})


COMMON = np.random.default_rng(0).normal(size=(30, 1))


def test_a_specific_variance_of_zero_is_an_ordinary_boundary():
    effects = 2 * COMMON + np.random.default_rng(1).normal(size=(30, 4)) * [0, 2, 2, 2]
    model = glmmx.glmm("y ~ site + fa(0 + site | line)", exact(effects))
    with pytest.warns(
        SingularFitWarning, match=r"specific variance of zero for 'site\[A\]'$|A\]'\.$"
    ):
        result = model.fit()
    assert result.converged
    assert result.singular
    assert result.varcomp.loc["line: specific: site[A]", "estimate"] == 0
    assert result.varcomp["se"].isna().sum() == 1


@pytest.mark.parametrize("name", ["homcs", "ar1", "cs", "hetar1"])
def test_a_correlation_of_one_is_reached(name):
    data = exact(2 * COMMON * np.ones(4))
    with pytest.warns(SingularFitWarning, match="end of its range"):
        result = glmmx.glmm(f"y ~ site + {name}(0 + site | line)", data).fit()
    assert result.llf == pytest.approx(
        glmmx.glmm("y ~ site + (1 | line)", data).fit().llf, abs=1e-7
    )
    assert result.varcomp.loc["line: rho", "estimate"] == pytest.approx(1)
    assert np.isnan(result.varcomp.loc["line: rho", "se"])


@pytest.mark.parametrize("name", dense_terms.TERMS)
def test_no_variance_at_all(name):
    data = exact(np.zeros((12, 4)))
    with pytest.warns(SingularFitWarning, match="zero"):
        result = glmmx.glmm(f"y ~ site + {name}(0 + site | line)", data).fit()
    assert result.converged
    assert result.llf == pytest.approx(glmmx.glmm("y ~ site", data).fit().llf, abs=1e-7)
    assert "Singular fit" in result.summary().as_text()
    assert not result.cov_re["line"].to_numpy().any()
    table = result.varcomp.drop("Residual")
    assert table["se"].isna().all()
    assert table["estimate"].isna().equals(table["kind"] == "correlation")


@pytest.mark.parametrize("name", ["cs", "rr", "ar1"])
def test_a_start_without_variance_is_left(name):
    result = dense_terms.model(name).fit({"line": np.zeros((4, 4))})
    assert result.llf == pytest.approx(fitted(name).llf)


def test_a_fit_starts_from_its_own_table():
    result = dense_terms.model("hetar1").fit(fitted("hetar1").varcomp["estimate"])
    assert result.history["llf"].iloc[0] == pytest.approx(result.llf, abs=1e-6)


@pytest.mark.parametrize("name", ["rr", "fa"])
def test_one_loading_or_all_are_a_start(name):
    model, result = dense_terms.model(name), fitted(name)
    assert model.fit({"line: factor 1: site[A]": 0.5}).llf == pytest.approx(result.llf)
    first = model.fit(result.varcomp["estimate"]).history["llf"].iloc[0]
    assert first == pytest.approx(result.llf, abs=1e-6)


def test_the_loadings_of_a_contrast_keep_their_signs():
    result = fit(
        "rr(0 + site | line, d=1)",
        exact(2 * COMMON * [1, 1, -1, -1]).assign(x=lambda d: d.index % 7),
    )
    limits = result.varcomp_conf_int(method="bootstrap", n=20, seed=0, progress=False)[4:8]
    np.testing.assert_array_equal(
        np.sign(limits).T, [np.sign(result.loadings["line"]["factor 1"])] * 2
    )


def test_an_effect_that_goes_against_the_pattern_may_get_no_variance():
    effects = COMMON * [2.2, 2.2, -1.5, -1.5, -1.5] + np.random.default_rng(2).normal(
        0, 0.3, (30, 5)
    )
    model = glmmx.glmm("y ~ site + cs(0 + site | line)", exact(effects))
    camps = (
        np.outer(each, each) + 0.01 * np.diag(each) for each in ([2, 2, 0, 0, 0], [0, 0, 1, 1, 1])
    )
    assert quietly(model).llf >= max(quietly(model, {"line": each}).llf for each in camps) - 1e-6


def test_a_second_factor_beside_specific_variances_is_irregular():
    data = exact(COMMON + np.random.default_rng(3).normal(size=(30, 6))).assign(
        x=lambda d: d.index % 7
    )
    with pytest.warns(InferenceWarning, match="only a guide"):
        assert (
            fit("fa(0 + site | line, d=2)", data)
            .compare_lr_test(fit("fa(0 + site | line)", data))
            .df
            == 5
        )


def test_terms_that_are_scaled_alike_can_be_nested():
    options = {"re_scale": {"line": "~ w"}}
    assert (
        fit("homcs(0 + site | line)", **options).compare_lr_test(fit("(1 | line)", **options)).df
        == 1
    )


def test_specific_variances_need_replicates():
    data = frame("fa").drop_duplicates(["line", "site"])
    with pytest.warns(RankWarning, match="use rr"):
        result = glmmx.glmm("y ~ x + fa(0 + site | line)", data).fit()
    same = fit("rr(0 + site | line, d=1)", data, scale_formula="~ site")
    assert result.llf == pytest.approx(same.llf)
    assert result.aic == pytest.approx(same.aic)
    assert result.varcomp["estimate"].isna().tolist() == [True] * 4 + [False] * 4 + [True] * 5


def test_several_bars_share_a_group():
    data = frame("ar1").assign(copy=lambda d: d["line"])
    joined = fit("(0 + x | line) + ar1(0 + site | line)", data)
    apart = fit("(0 + x | copy) + ar1(0 + site | line)", data)
    assert joined.llf == pytest.approx(apart.llf)
    np.testing.assert_allclose(joined.cov_re["line"].iloc[1:, 1:], apart.cov_re["line"], rtol=1e-5)
    with pytest.warns(InferenceWarning, match="only a guide"):
        assert list(joined.ranova().index) == ["(0 + x | line)", "ar1(0 + site | line)"]


def test_quadrature_of_one_factor_is_that_of_a_scaled_intercept():
    data = frame("fa").query("site != 'D'")
    options = {"data": data, "family": "poisson"}
    factor = quietly(glmmx.glmm("count ~ rr(0 + site | line, d=1)", **options), method="agq")
    scaled = glmmx.glmm("count ~ (1 | line)", re_scale={"line": "~ site"}, **options)
    assert factor.llf == pytest.approx(scaled.fit(method="agq", n_points=7).llf, abs=1e-4)


@pytest.mark.parametrize(
    ("full", "restricted", "df", "kind"),
    [
        ("cs(0 + site | line)", "homcs(0 + site | line)", 3, "inside"),
        ("hetar1(0 + site | line)", "diag(0 + site | line)", 1, "inside"),
        ("toep(0 + site | line)", "ar1(0 + site | line)", 5, "inside"),
        ("toep(0 + site | line)", "homtoep(0 + site | line)", 3, "inside"),
        ("fa(0 + site | line)", "diag(0 + site | line)", 4, "irregular"),
        ("(0 + site | line)", "fa(0 + site | line)", 2, "inside"),
        ("fa(0 + site | line)", "(1 | line) + (1 | line:site)", 6, "inside"),
        ("fa(0 + site | line)", "rr(0 + site | line, d=1)", 4, "boundary"),
        ("homcs(0 + site | line)", "(1 | line)", 1, "boundary"),
        ("rr(0 + site | line, d=2)", "rr(0 + site | line, d=1)", 3, "irregular"),
        ("ar1(0 + site | line)", "1", 2, "irregular"),
    ],
)
def test_special_cases_are_recognised(full, restricted, df, kind):
    full, restricted = fit(full), fit(restricted)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = full.compare_lr_test(restricted)
    assert (test.df, test.statistic) == (df, pytest.approx(2 * (full.llf - restricted.llf)))
    assert ("mixture" in test.description) == (kind == "boundary")
    assert [each.category for each in caught] == [InferenceWarning] * (kind == "irregular")


@pytest.mark.parametrize(
    ("full", "restricted"),
    [
        ("cs", "ar1"),
        ("fa", "homcs"),
        ("fa", "cs"),
        ("hetar1", "homtoep"),
        ("rr", "homdiag"),
        ("diag", "ar1"),
    ],
)
def test_other_pairs_are_not_nested(full, restricted):
    with pytest.raises(ModelError, match="not nested"):
        fit(f"{full}(0 + site | line)").compare_lr_test(fit(f"{restricted}(0 + site | line)"))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("rr(0 + site | line, d=4)", "4 factors for 4 effects"),
        ("fa(0 + site | line, d=0)", "whole number of at least 1"),
        ("fa(0 + site | line, k=2)", "as in d=2"),
        ("cs(0 + site | line, d=2)", "a bar and nothing more"),
        ("ar1(site | line)", "has an intercept"),
        ("ar1(0 + site + x | line)", "several variables"),
        ("ar1(0 + x | line)", "single effect 'x'"),
        ("cs(0 + site || line)", "double bar"),
        ("fa(site)", "holds a bar"),
        ("x:cs(0 + site | line)", "can only be added"),
        ("ar1(0 + site | line) + diag(0 + site | line)", "a copy of the group's column"),
    ],
)
def test_bad_terms(term, message):
    with pytest.raises(FormulaError, match=message):
        glmmx.glmm(f"y ~ {term}", frame("fa"))


@pytest.mark.parametrize(
    "labels",
    [
        ["pre", "mid", "post", "end"],
        ["v1", "v2", "v3", "v10"],
        [0, 1, 2, 6],
        list("NESW"),
        list(pd.to_datetime(["2020-01", "2020-02", "2020-03", "2021-01"])),
    ],
)
def test_doubtful_steps_are_pointed_out(labels):
    data = frame("ar1").assign(site=lambda d: d["site"].map(dict(zip("ABCD", labels, strict=True))))
    with pytest.warns(DataWarning, match="equal steps"):
        glmmx.glmm("y ~ ar1(0 + C(site) | line)", data)
    data["site"] = pd.Categorical(data["site"], labels, ordered=True)
    result = glmmx.glmm("y ~ x + ar1(0 + site | line)", data, weights="w", offset="shift").fit()
    assert result.llf == pytest.approx(fitted("ar1").llf)

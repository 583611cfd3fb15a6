"""Variances that a design cannot tell apart are named, and are neither counted nor reported."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
from glmmx.exceptions import RankWarning, SingularFitWarning

SLEEP = glmmx.datasets.load("sleepstudy")
TWO = SLEEP[SLEEP["Days"].isin([0, 9])]


def study(seed, visits=4, n=40):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n), visits)
    eta = rng.normal(size=n)[g] * (1 + g % 2 / 2)
    columns = {"g": g, "twin": g, "t": np.tile(np.arange(visits), n), "arm": g % 2}
    columns |= {"x": rng.normal(size=len(g)), "y": eta + rng.normal(size=len(g))}
    return pd.DataFrame(columns).assign(count=rng.poisson(np.exp(1 + eta / 2)))


def fit(formula, data, *, reml=None, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = glmmx.glmm(formula, data, **options).fit(reml=reml)
    return result, [each.category for each in seen]


def lost(result):
    return result.varcomp.index[result.varcomp["estimate"].isna()].tolist()


def n_parameters(result):
    return round(result.aic / 2 + result.llf) - len(result.params)


@pytest.mark.parametrize("start", [None, {"Residual": 1.0}, {"Residual": 900.0, "Subject": [9, 9]}])
def test_before_and_after_is_the_paired_t_test_wherever_the_fit_stops(start):
    with pytest.warns(RankWarning, match="Subject: Intercept.*Residual"):
        result = glmmx.glmm("Reaction ~ Days + (Days | Subject)", TWO).fit(start)
    assert (result.converged, result.singular, n_parameters(result)) == (True, False, 3)
    assert result.varcomp[["estimate", "se", "sd_or_corr"]].isna().all(axis=None)
    assert result.varcomp_conf_int().isna().all(axis=None)
    wide = TWO.pivot(index="Subject", columns="Days", values="Reaction")
    paired = stats.ttest_rel(wide[9], wide[0])
    for ddf in (None, "kenward-roger"):
        row = result.coef_table(ddf).loc["Days"]
        assert_allclose(row[["statistic", "df"]], [paired.statistic, 17], rtol=1e-3)
    with pytest.warns(RankWarning, match="intraclass correlation is NaN"):
        assert np.isnan(result.icc())
    with pytest.warns(RankWarning, match="R² is NaN"):
        assert result.r2().isna().tolist() == [False, True]
    with pytest.warns(RankWarning, match="scale is one of many values"):
        assert result.scale > 0
    baseline = result.varcomp_function(lambda v: v["Subject: Intercept"] + v["Residual"])
    assert_allclose(
        baseline[["estimate", "se"]], wide[0].var() * np.array([1, (2 / 17) ** 0.5]), 1e-3
    )
    assert "not identified" in str(result.summary())


@pytest.mark.parametrize(
    ("random", "visits", "options", "names", "count"),
    [
        ("(0 + C(arm) | g)", 4, {}, ["g: C(arm)[0], C(arm)[1]"], 3),
        ("(arm | g)", 4, {}, ["g: arm", "g: Intercept, arm"], 3),
        ("(I(arm + 1e6) | g)", 4, {}, None, 3),
        ("(1 | g) + (1 | twin)", 4, {}, ["g", "twin"], 2),
        ("(0 + C(t) || g)", 2, {}, ["g: C(t)[0]", "g: C(t)[1]", "Residual"], 2),
        ("(1 | g)", 2, {"correlation": glmmx.AR1("t", "g")}, ["g", "Residual", "rho"], 2),
        ("(1 | g)", 2, {"re_scale": {"g": "~ C(t)"}, "scale_formula": "~ C(t)"}, None, 3),
    ],
)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), reml=st.booleans())
def test_the_design_decides(random, visits, options, names, count, seed, reml):
    result, seen = fit(f"y ~ x + {random}", study(seed, visits), reml=reml, **options)
    assert RankWarning in seen
    assert result.converged
    assert n_parameters(result) == count
    assert names is None or lost(result) == names
    assert np.isfinite(result.pvalues).all()


def test_what_is_identified_keeps_its_error():
    data = study(1)
    full, seen = fit("y ~ arm + (0 + C(arm) | g)", data)
    diagonal, small = fit("y ~ arm + (0 + C(arm) || g)", data)[0], fit("y ~ arm + (1 | g)", data)[0]
    assert seen == [RankWarning]
    columns = ["estimate", "se"]
    assert_allclose(full.varcomp[columns].dropna(), diagonal.varcomp[columns], rtol=1e-3)
    assert_allclose(full.compare_lr_test(small), diagonal.compare_lr_test(small), rtol=1e-4)
    samples = full.bootstrap(n=2, seed=0, progress=False).samples
    assert samples.isna().all().tolist() == [False] * 4 + [True, False]


def test_a_true_zero_on_a_ridge_is_still_singular():
    data = study(0)
    data["y"] -= data.groupby("g")["y"].transform("mean")
    assert SingularFitWarning in fit("y ~ 1 + (1 | g) + (1 | twin)", data)[1]


def test_compound_symmetry_is_inside_the_unstructured_model():
    data = glmmx.datasets.load("orthodont")
    full, _ = fit("distance ~ Sex * I(age - 11) + (0 + C(age) | Subject)", data)
    assert full.aic == pytest.approx(452.547, abs=0.01)  # nlme's gls, with corSymm and varIdent
    test = full.compare_lr_test(fit("distance ~ Sex * I(age - 11) + (1 | Subject)", data)[0])
    assert (test.df, test.pvalue) == (8, test.pvalue_chi2)


@pytest.mark.parametrize("random", ["(1 | g) + (0 + C(t) | g)", "(x + arm | g)"])
def test_the_same_redundant_random_part_is_nested(random):
    full, small = (fit(f"y ~ {each} + {random}", study(2), reml=False)[0] for each in "x1")
    test = full.compare_lr_test(small)
    assert_allclose([test.statistic, test.df], [2 * (full.llf - small.llf), 1], atol=1e-6)
    assert test.pvalue == test.pvalue_chi2
    assert full.compare_f_test(small).df == 1


def test_a_redundant_part_is_nested_in_a_larger_one():
    full = fit("y ~ 1 + (1 | g) + (0 + C(arm) | g) + (1 | t)", study(2))[0]
    test = full.compare_lr_test(fit("y ~ 1 + (arm | g)", study(2))[0])
    assert test.df == 1
    assert test.pvalue == pytest.approx(test.pvalue_chi2 / 2) or test.statistic < 1e-6


def test_generalised_models():
    data = study(3, visits=2, n=150)
    assert lost(fit("count ~ arm + (arm | g)", data, family="poisson")[0]) == [
        "g: arm",
        "g: Intercept, arm",
    ]
    assert not lost(fit("count ~ t + (t | g)", data, family="poisson")[0])  # the variance is known
    assert lost(fit("I(y > 0) ~ t + (t | g)", data, family="binomial")[0])


def test_a_known_variance_or_a_third_visit_identifies_the_rest():
    model = glmmx.glmm("Reaction ~ Days + (Days | Subject)", TWO)
    assert not lost(model.fit(scale=300.0))
    assert not lost(fit("Reaction ~ Days + (Days | Subject)", SLEEP.query("Days in (0, 4, 9)"))[0])


def test_what_needs_the_split_of_the_variances_warns():
    result = fit("Reaction ~ Days + (Days | Subject)", TWO)[0]
    for ask in (lambda: result.get_prediction(TWO).se_mean, result.get_influence):
        with pytest.warns(RankWarning, match="one of many values"):
            ask()
    assert np.isfinite(result.get_prediction(TWO, re=False).se_mean).all()

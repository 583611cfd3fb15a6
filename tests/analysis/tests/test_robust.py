import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
from dense_inference import TRIAL, Dense, R, assert_same_rows, fit, same, shared_fit
from glmmx.exceptions import InferenceWarning, ModelError

G, IDENTITY = same(TRIAL.g), np.eye(len(TRIAL))
LAGS = np.abs(np.subtract.outer(*[TRIAL.t.to_numpy()] * 2))
STRATUM = (TRIAL.c == "c2").to_numpy().astype(int)
HOTELLING = json.loads((Path(__file__).parents[2] / "reference" / "sandwich.json").read_text())
MIXED = "y ~ a + x + (1 | g)"


def test_least_squares_agrees_with_clubsandwich():
    result, expected = shared_fit("y ~ a + x"), R["robust"]["least_squares"]
    assert_allclose(
        result.get_robustcov_results("CR0", TRIAL.g).cov_params(), expected["CR0"], 1e-7
    )
    corrected = result.get_robustcov_results("CR2", TRIAL.g)
    assert_same_rows(corrected.coef_table()[["se", "df"]], expected["CR2"], 1e-7)
    test = corrected.f_test(np.eye(4)[1:3])
    assert_allclose([test.fvalue, test.df_denom], expected["joint"], rtol=1e-7)


def test_a_mixed_model_is_close_to_clubsandwich():
    result, expected = shared_fit(MIXED), R["robust"]["mixed"]
    assert_allclose(result.get_robustcov_results().cov_params(), expected["CR0"], rtol=1e-5)
    # Its CR2 takes another square root of the same correction.
    table = result.get_robustcov_results("CR2").coef_table()
    assert_same_rows(table[["se", "df"]], expected["CR2"], 0.01)


def assert_agrees(result, dense, clusters, groups=None):
    for kind in ("CR0", "CR2"):
        robust = result.get_robustcov_results(kind, groups)
        assert_allclose(robust.cov_params(), dense.sandwich(clusters, kind), rtol=1e-4, atol=1e-8)
    df = [dense.sandwich_df(clusters, row) for row in np.eye(len(dense.beta))]
    assert_allclose(robust.coef_table()["df"], df, rtol=1e-5)


def test_weights_strata_and_serial_correlation_agree_with_the_dense_formulas():
    result = fit(MIXED, weights="w", scale_formula="~ c", correlation=glmmx.AR1("t", "g"))

    def covariance(v):
        deviations = np.sqrt(v[1:3][STRATUM] / TRIAL.w.to_numpy())
        return G * (v[0] + np.outer(deviations, deviations) * v[3] ** LAGS)

    dense = Dense(TRIAL.y, result.model.exog, covariance, result.varcomp["estimate"])
    assert_agrees(result, dense, TRIAL.g)
    pairs = pd.factorize(TRIAL.g)[0] // 2
    assert_agrees(result, dense, pairs, pairs)


def test_a_linearised_fit_agrees_with_the_dense_formulas():
    result = fit("count ~ a + x + (1 | g)", family="poisson", method="schall")
    mean = result.fittedvalues.to_numpy()
    working, theta = np.log(mean) + (TRIAL["count"] - mean) / mean, result.varcomp["estimate"]
    dense = Dense(working, result.model.exog, lambda v: v[0] * G + np.diag(1 / mean), theta)
    assert_agrees(result, dense, TRIAL.g)


def test_cr2_is_unbiased_under_the_model():
    result = shared_fit(MIXED)
    theta = result.varcomp["estimate"]
    dense = Dense(TRIAL.y, result.model.exog, lambda v: v[0] * G + v[1] * IDENTITY, theta)
    assert_agrees(result, dense, TRIAL.g)
    weights = dense.sandwich_weights(TRIAL.g, "CR2")
    assert_allclose((weights @ dense.v @ weights.swapaxes(1, 2)).sum(axis=0), dense.phi, 1e-7)


def test_cr2_of_a_balanced_mean_is_the_t_test_of_the_group_means():
    data = glmmx.datasets.load("sleepstudy")
    table = fit("Reaction ~ 1 + (1 | Subject)", data).get_robustcov_results("CR2").coef_table()
    exact = stats.ttest_1samp(data.groupby("Subject")["Reaction"].mean(), 0)
    assert_allclose(table[["statistic", "df"]], [[exact.statistic, 17]])


def test_nested_groups_are_clustered_by_the_outermost():
    result = shared_fit("y ~ x + (1 | g/c)")
    robust = result.get_robustcov_results()
    assert_allclose(robust.bse, result.get_robustcov_results(groups=TRIAL.g).bse)
    assert "clustered by g." in robust.summary().as_text()
    assert (robust.cov_type, result.cov_type) == ("CR0", "nonrobust")
    assert_allclose(robust.anova().loc["x", "statistic"], robust.tvalues["x"] ** 2)


def test_groups_may_cover_the_rows_that_were_dropped():
    data = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index < 4))
    result = fit("y ~ x", data)
    assert_allclose(*(result.get_robustcov_results("CR2", g).bse for g in (data.g, data.g[4:])))


@pytest.mark.parametrize("kind", ["CR0", "CR2"])
@pytest.mark.parametrize("ddf", [None, "asymptotic"])
def test_an_effect_of_single_clusters_gets_no_p_value(kind, ddf):
    robust = fit("y ~ g").get_robustcov_results(kind, TRIAL.g)
    assert robust.bse.isna().all()
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert robust.coef_table(ddf)["pvalue"].isna().all()
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert np.isnan(robust.t_test("g[T.g02]", ddf=ddf).pvalue)
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert np.isnan(robust.wald_test("g[T.g02]", ddf=ddf).pvalue)


@pytest.mark.parametrize("kind", ["CR0", "CR2"])
def test_more_constraints_than_clusters_get_no_p_value(kind):
    robust = fit("y ~ h + (1 | a)").get_robustcov_results(kind)
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert robust.anova()["pvalue"].isna().all()


def test_likelihood_methods_say_that_they_ignore_the_sandwich():
    robust = shared_fit(MIXED, reml=False).get_robustcov_results()
    with pytest.warns(InferenceWarning, match="ignores the sandwich"):
        robust.compare_lr_test(shared_fit("y ~ x + (1 | g)", reml=False))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (TRIAL.h, "must not split a group"),
        (TRIAL.g.mask(TRIAL.index == 0), "no missing label"),
        (TRIAL.g.set_axis(TRIAL.index + 1), "index of groups differs"),
        ("g", "a label for each of the 120 rows"),
        (np.zeros(120), "at least two clusters"),
    ],
)
def test_unusable_groups_are_refused(groups, message):
    with pytest.raises(ModelError, match=message):
        shared_fit(MIXED).get_robustcov_results("CR0", groups)


def test_unsuitable_models_are_refused():
    with pytest.raises(ModelError, match="crossed or related"):
        shared_fit("y ~ x + (1 | g) + (1 | h)").get_robustcov_results()
    with pytest.raises(ModelError, match="method='schall'"):
        shared_fit("count ~ x + (1 | g)", family="poisson").get_robustcov_results()
    with pytest.raises(ModelError, match="omit ddf"):
        shared_fit(MIXED).get_robustcov_results().coef_table("kenward-roger")


@pytest.mark.parametrize("kind", ["CR0", "CR2"])
def test_a_contrast_that_one_cluster_determines_gets_no_test(kind):
    rare = (TRIAL.g == TRIAL.g[0]) & (TRIAL.index % 2 == 0)
    robust = fit("y ~ x + rare + (1 | g)", TRIAL.assign(rare=rare)).get_robustcov_results(kind)
    assert robust.bse.isna().to_dict() == {"Intercept": False, "rare[T.True]": True, "x": False}
    with pytest.warns(InferenceWarning, match="too few clusters"):
        assert robust.anova()["pvalue"].isna().to_dict() == {"x": False, "rare": True}
    with pytest.warns(InferenceWarning, match="1 predictions have no standard error"):
        errors = robust.get_prediction({"x": [0, 0], "rare": [False, True]}, re=False).se_mean
    assert np.isnan(errors).tolist() == [False, True]


def test_groups_are_matched_by_their_index():
    result = shared_fit(MIXED)
    assert_allclose(*(result.get_robustcov_results("CR2", g).bse for g in (TRIAL.g, TRIAL.g[::-1])))


@pytest.mark.parametrize("case", HOTELLING)
def test_joint_tests_agree_with_clubsandwichs_htz(case):
    robust = shared_fit(case["formula"]).get_robustcov_results("CR2")
    test = robust.f_test([f"{name} = 0" for name in case["coefficients"]])
    assert_allclose([test.fvalue, test.df_denom], case["test"], rtol=0.02)

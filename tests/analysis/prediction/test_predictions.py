import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmmx
import zoo
from glmmx.exceptions import (
    DataError,
    ModelError,
    RankWarning,
    SeparationWarning,
    UnseenLevelWarning,
)

R = json.loads((Path(__file__).parents[2] / "reference/postestimation.json").read_text())


@pytest.mark.parametrize("name", zoo.KINDS)
def test_some_rows_get_the_values_that_they_have_in_the_fit(name):
    result, rows = zoo.fitted(name), zoo.frame().iloc[[200, 3, 77]]
    for which in ("mean", "linear", "marginal"):
        whole = result.predict(which=which).loc[rows.index]
        assert_allclose(result.predict(rows, which=which), whole, 1e-9)
        assert_allclose(result.get_prediction(rows, which=which).predicted_mean, whole, 1e-9)
    means = result.predict()
    assert_allclose(means if means.ndim == 1 else means @ np.arange(4), result.fittedvalues, 1e-9)
    table = result.get_prediction(rows).summary_frame()
    pd.testing.assert_frame_equal(table, result.get_prediction().summary_frame().loc[rows.index])
    assert (table["mean_ci_lower"] < table["mean"]).all()
    assert (table["mean"] < table["mean_ci_upper"]).all()


@pytest.mark.parametrize("name", zoo.LINEAR)
def test_errors_are_those_of_hendersons_dense_inverse(name):
    result, (exog, z, *_), inverse = zoo.fitted(name), zoo.dense(name), zoo.joint_covariance(name)
    both = np.hstack([exog, z])
    assert_allclose(result.get_prediction().se_mean ** 2, np.diag(both @ inverse @ both.T), 1e-7)
    fixed = result.get_prediction(re=False)
    assert_allclose(fixed.predicted_mean, exog @ result.params, 1e-9, 1e-12)
    assert_allclose(fixed.se_mean**2, np.diag(exog @ result.cov_params().to_numpy() @ exog.T), 1e-7)


def test_relatives_without_records_and_pairs_that_never_met():
    result, inverse = zoo.fitted("pedigree"), zoo.joint_covariance("pedigree")
    animals, groups = result.random_effects["animal"].index, result.random_effects["g"].index
    new = pd.DataFrame({"x": 0.5, "env": "dry", "animal": animals, "g": groups[np.arange(70) % 20]})
    assert not new["animal"].isin(zoo.frame()["animal"]).all()
    both = np.hstack([np.tile([1, 0, 0, 0.5], (70, 1)), np.eye(70), np.eye(20)[np.arange(70) % 20]])
    estimates = np.concatenate(
        [result.params, *(e["Intercept"] for e in result.random_effects.values())]
    )
    found = result.get_prediction(new.astype({"animal": str}))
    assert_allclose(found.predicted_mean, both @ estimates, 1e-9)
    assert_allclose(found.se_mean**2, np.diag(both @ inverse @ both.T), 1e-7)


def test_some_groups_only():
    result, data = zoo.fitted("crossed"), zoo.frame()
    gain = result.predict(data.drop(columns="g"), re=["h"]) - result.predict(
        data[["x", "env"]], re=False
    )
    assert_allclose(gain, result.random_effects["h"]["Intercept"][data["h"]], 1e-9)
    with pytest.raises(ModelError, match="Unknown group in re 'H'. Did you mean 'h'"):
        result.predict(re="H")


@pytest.mark.parametrize("name", ["slopes", "strata"])
def test_an_unseen_group_has_no_effect_and_its_full_variance(name):
    result, new = zoo.fitted(name), zoo.frame().iloc[:6].assign(g="other")
    with pytest.warns(UnseenLevelWarning, match="'other' in 'g'"):
        unseen = result.get_prediction(new)
    fixed = result.get_prediction(new, re=False)
    assert_allclose(unseen.predicted_mean, fixed.predicted_mean)
    assert_allclose(unseen.se_mean**2, fixed.se_mean**2 + result.predict_variance(new)["g"])
    assert_allclose(unseen.conf_int(obs=True), fixed.conf_int(obs=True), 1e-7)


def test_without_random_terms_the_intervals_are_those_of_least_squares():
    data = zoo.frame()
    ours = glmmx.glmm("y ~ x + env", data, weights="size").fit().get_prediction(data[:5], weights=2)
    theirs = smf.wls("y ~ x + env", data, weights=data["size"]).fit()
    theirs = theirs.get_prediction(data[:5], weights=np.full(5, 2)).summary_frame(0.1)
    assert list(ours.summary_frame().columns) == list(theirs.columns)
    assert_allclose(ours.summary_frame(0.1), theirs, 1e-6)


def test_without_random_terms_the_intervals_are_those_of_a_glm():
    data = zoo.frame()
    ours = glmmx.glmm("count ~ x", data, family="poisson", exposure="size").fit()
    theirs = smf.glm("count ~ x", data, family=sm.families.Poisson(), exposure=data["size"]).fit()
    expected = theirs.get_prediction(data[:4], exposure=np.full(4, 7.0)).summary_frame()
    assert_allclose(
        ours.get_prediction(data[:4], exposure=7).summary_frame().iloc[:, :4], expected, 1e-5
    )


def test_a_sandwich_covariance_is_used():
    robust, exog = zoo.fitted("slopes").get_robustcov_results("CR2"), zoo.dense("slopes")[0]
    found, table = robust.get_prediction(zoo.frame()[:3], re=False), robust.t_test(exog[:3])
    assert_allclose(found.se_mean, table.sd, 1e-7)
    assert_allclose(found.conf_int(), table.conf_int(), 1e-7)


def test_errors_of_a_laplace_fit_agree_with_glmmtmb():
    data = glmmx.datasets.load("cbpp")
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    result, new = glmmx.glmm(formula, data, family="binomial").fit(), data.iloc[[0, 5, 29]]
    fixed, whole = result.get_prediction(new, re=False, which="linear"), result.get_prediction(new)
    assert_allclose(fixed.se_mean, R["cbpp"]["population"]["se.fit"], 1e-4)
    assert_allclose(whole.predicted_mean, R["cbpp"]["predicted"]["fit"], 1e-4)
    # glmmTMB adds the uncertainty of the variance, which is a few per cent here.
    assert_allclose(whole.se_mean, R["cbpp"]["predicted"]["se.fit"], 0.05)


def test_marginal_means_are_integrals_over_the_effects():
    result, row = zoo.fitted("binomial"), zoo.frame().iloc[[0]].drop(columns="g")
    eta, sd = result.predict(row, False, "linear").iloc[0], result.cov_re["g"].iloc[0, 0] ** 0.5
    exact = integrate.quad(lambda z: special.expit(eta + sd * z) * stats.norm.pdf(z), -9, 9)[0]
    assert result.predict(row, which="marginal").iloc[0] == pytest.approx(exact, rel=1e-8)
    assert_allclose(result.predict(re=["g"], which="marginal"), result.fittedvalues)


def test_the_error_of_a_marginal_mean_has_that_of_the_variance():
    result = glmmx.glmm("count ~ x + (1|g)", zoo.frame(), family="poisson").fit(method="schall")
    found, variance = result.get_prediction({"x": [0.0]}, which="marginal"), result.varcomp.loc["g"]
    mean = np.exp(result.params["Intercept"] + variance["estimate"] / 2)
    assert_allclose(found.predicted_mean, mean)
    assert_allclose(
        found.se_mean, mean * np.hypot(result.bse["Intercept"], variance["se"] / 2), 1e-6
    )


def test_ordinal_probabilities_follow_from_the_thresholds():
    result = zoo.fitted("ordinal")
    eta, chances = result.predict(which="linear").to_numpy(), result.predict()
    assert list(chances.columns) == ["poor", "fair", "good", "best"]
    below = special.expit(result.thresholds.to_numpy() - eta[:, None])
    assert_allclose(chances.cumsum(axis=1).iloc[:, :3], below, 1e-9)
    limits = result.get_prediction(re=False).conf_int(obs=True, alpha=0.5)
    assert set(limits.ravel()) == set(chances.columns)


def test_two_categories_have_the_errors_of_a_binomial_fit():
    data = zoo.frame().assign(ill=lambda d: (d["ill"] == "yes") * 1)
    ordinal, binomial = (
        glmmx.glmm("ill ~ x + (1|g)", data, family=f).fit() for f in ("ordinal", "binomial")
    )
    for which in ("mean", "marginal"):
        ours, theirs = (each.get_prediction(data[:9], which=which) for each in (ordinal, binomial))
        assert_allclose(ours.conf_int()[:, 1], theirs.conf_int(), 1e-4)


def test_missing_values_leave_gaps():
    result, new = zoo.fitted("poisson"), zoo.frame()[:4].set_axis(list("aabc"))
    whole = result.get_prediction(new).summary_frame()
    new["x"], new["g"] = (
        new["x"].mask([False, True, False, False]),
        new["g"].mask([False] * 3 + [True]),
    )
    gaps = result.get_prediction(new).summary_frame()
    assert list(gaps.index) == list("aabc")
    assert gaps.iloc[[1, 3]].isna().all(axis=None)
    assert_allclose(gaps.iloc[[0, 2]], whole.iloc[[0, 2]])


@pytest.mark.parametrize("name", ["strata", "wide", "ordinal", "binomial"])
def test_no_complete_row(name):
    result, new = zoo.fitted(name), zoo.frame()[:2]
    assert len(result.predict(new[:0], which="marginal")) == 0
    assert result.get_prediction(new.assign(x=np.nan)).summary_frame().isna().all(axis=None)


def test_an_offset_that_was_an_array_must_be_given_again():
    data = zoo.frame()
    result = glmmx.glmm("y ~ x + (1|g)", data, offset=data["size"].to_numpy()).fit()
    assert_allclose(result.predict(data, offset=data["size"]), result.fittedvalues)
    with pytest.raises(DataError, match="pass offset="):
        result.predict(data)
    with pytest.raises(ModelError, match="offset belongs to new data"):
        result.predict(offset=1)


def test_statsmodels_arguments():
    result, data = zoo.fitted("slopes"), zoo.frame()
    assert_allclose(result.predict(exog=data), result.fittedvalues)
    columns = pd.DataFrame(result.model.exog, columns=result.params.index).iloc[:, ::-1]
    assert_allclose(result.predict(columns, re=False, transform=False), result.predict(re=False))
    with pytest.raises(DataError, match="re=False"):
        result.predict(columns, transform=False)
    with pytest.raises(DataError, match="has 3 columns, but the model has 4"):
        result.predict(columns.iloc[:, 1:], re=False, transform=False)
    ordinal = zoo.fitted("ordinal")
    found = ordinal.predict(ordinal.model.exog, which="marginal", transform=False)
    assert_allclose(found, ordinal.predict(which="marginal"))


def test_a_model_made_from_arrays():
    result, (_, exog, random) = zoo.from_arrays(), zoo.arrays()
    new = {"exog": exog[:7], "g": random["g"][:7], "h": random["h"][:7]}
    assert_allclose(
        result.get_prediction(new).summary_frame(), result.get_prediction().summary_frame()[:7]
    )
    assert_allclose(result.predict(new), result.fittedvalues[:7])
    assert_allclose(result.predict(exog[0], re=False), exog[0] @ result.params)
    limits = result.get_prediction(exog[:7], re=False).conf_int(obs=True)
    assert_allclose(limits, result.get_prediction(re=False).conf_int(obs=True)[:7])
    with pytest.raises(DataError, match="The effects of 'g' need more than X"):
        result.predict(exog)


def test_a_row_in_an_empty_cell_warns():
    data = zoo.frame().assign(side=lambda d: d["x"] > 0)
    empty = data["side"] & (data["env"] == "wet")
    with pytest.warns(RankWarning):
        result = glmmx.glmm("y ~ env * side + (1|g)", data[~empty]).fit()
    assert_allclose(result.predict(data[~empty]), result.fittedvalues)
    with pytest.warns(RankWarning, match=f"{empty.sum()} of the rows"):
        result.predict(data)


def test_separated_rows_have_no_error():
    data = zoo.frame().assign(count=lambda d: d["count"] * (d["env"] != "wet"))
    with pytest.warns(SeparationWarning):
        found = zoo.fit("poisson", data).get_prediction().summary_frame()
    assert found.iloc[:, 1:].isna().eq(data["env"] == "wet", axis=0).all(axis=None)


def test_what_has_no_answer_is_refused():
    data = zoo.frame()
    quasi = glmmx.glmm("wild ~ x + (1|g)", data, family="poisson").fit(
        method="schall", scale="estimate"
    )
    assert quasi.get_prediction().summary_frame().shape[1] == 4
    with pytest.raises(ModelError, match="only a mean and a variance"):
        quasi.get_prediction().conf_int(obs=True)
    with pytest.raises(ModelError, match="use which='mean'"):
        zoo.fitted("poisson").get_prediction(which="linear").conf_int(obs=True)
    with pytest.raises(ModelError, match="Write alpha=0.1"):
        quasi.get_prediction().conf_int(0.1)
    inverse = glmmx.glmm("positive ~ (1|g)", data, family="gamma").fit()
    assert (np.diff(inverse.get_prediction().conf_int()) > 0).all()
    with pytest.raises(ModelError, match="does not exist"):
        inverse.predict(which="marginal")

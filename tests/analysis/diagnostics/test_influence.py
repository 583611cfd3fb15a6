import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
import zoo
from glmmx.exceptions import ModelError

R = json.loads((Path(__file__).parents[2] / "reference/postestimation.json").read_text())


def test_leverage_and_cooks_distance_agree_with_lme4():
    result = glmmx.glmm("Reaction ~ Days + (Days|Subject)", glmmx.datasets.load("sleepstudy")).fit()
    influence = result.get_influence()
    assert isinstance(influence.hat_matrix_diag, np.ndarray)
    assert_allclose(influence.hat_matrix_diag, R["sleep"]["leverage"], 1e-4)
    assert_allclose(influence.cooks_distance[0], R["sleep"]["cooks"], 1e-3, 1e-6)


def test_without_random_terms_they_are_those_of_statsmodels():
    data = zoo.frame()
    pairs = [
        (zoo.fitted("no_random"), smf.ols("y ~ x + env", data)),
        (
            glmmx.glmm("wild ~ x", data, family="poisson").fit(),
            smf.glm("wild ~ x", data, family=sm.families.Poisson()),
        ),
    ]
    for ours, model in pairs:
        theirs = model.fit().get_influence()
        assert_allclose(ours.get_influence().cooks_distance, theirs.cooks_distance, 1e-4, 1e-9)
        assert_allclose(ours.resid_standardized, theirs.resid_studentized, 1e-4, 1e-6)


@pytest.mark.parametrize("name", zoo.LINEAR)
def test_leverages_and_residuals_by_dense_formulas(name):
    result, (exog, z, _, residual) = zoo.fitted(name), zoo.dense(name)
    both = np.hstack([exog, z])
    spread = both @ zoo.joint_covariance(name) @ both.T
    assert_allclose(
        result.get_influence().hat_matrix_diag, np.diag(spread @ np.linalg.inv(residual)), 1e-7
    )
    assert_allclose(
        result.resid_standardized, result.resid / np.diag(residual - spread) ** 0.5, 1e-6
    )


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("slopes", "g"),
        ("strata", "g"),
        ("crossed", "g"),
        ("crossed", "h"),
        ("ar1", "g"),
        ("ar1", "h"),
        ("pedigree", "animal"),
        ("wide", "g"),
    ],
)
def test_a_groups_influence_is_that_of_leaving_it_out(name, group):
    result, (exog, z, prior, residual), data = zoo.fitted(name), zoo.dense(name), zoo.frame()
    table, y, v = (
        result.get_influence().by_group(group),
        result.model.endog,
        z @ prior @ z.T + residual,
    )
    assert table["nobs"].sum() == len(data)
    for level, row in table[:6].iterrows():
        rest = (data[group] != level).to_numpy()
        if np.linalg.matrix_rank(exog[rest]) < exog.shape[1]:
            assert row[1:].isna().all()
            continue
        weighted = np.linalg.solve(v[np.ix_(rest, rest)], exog[rest]).T
        change = result.params - np.linalg.solve(weighted @ exog[rest], weighted @ y[rest])
        assert_allclose(row.iloc[2:], change / result.bse, 1e-6, 1e-9)
        distance = change @ np.linalg.solve(result.cov_params(), change) / len(change)
        assert row["cooks_d"] == pytest.approx(distance)


def test_in_a_generalised_model_it_is_close_to_a_refit():
    result, data = zoo.fitted("poisson"), zoo.frame()
    table = result.get_influence().by_group()
    level, known = table["cooks_d"].idxmax(), {"g": result.cov_re["g"]}
    options = {"family": "poisson", "exposure": "size", "known_variance": known}
    without = glmmx.glmm(result.model.formula, data[data["g"] != level], **options).fit()
    assert table.loc[level].iloc[2:].abs().max() > 0.5
    assert_allclose(
        table.loc[level].iloc[2:], (result.params - without.params) / result.bse, atol=0.03
    )


def test_the_group_must_be_clear():
    with pytest.raises(ModelError, match="Name one of"):
        zoo.fitted("crossed").get_influence().by_group()
    influence = zoo.from_arrays().get_influence()
    assert influence.by_group("g").notna().all(axis=None)
    with pytest.raises(ModelError, match="one level of 'h' in each row"):
        influence.by_group("h")


@pytest.mark.parametrize("name", zoo.KINDS)
def test_every_kind_of_fit_has_residuals_and_influence(name):
    result = zoo.fitted(name)
    residuals = result.resid_quantile()
    assert residuals.index.equals(result.resid.index)
    assert residuals.equals(result.resid_quantile(0))
    assert np.corrcoef(residuals, result.resid_standardized)[0, 1] > 0.6
    assert np.isfinite(result.get_influence().summary_frame()).all(axis=None)


@pytest.mark.parametrize("name", ["slopes", "binomial", "poisson", "inverse_gaussian", "ordinal"])
def test_quantile_residuals_of_a_true_model_are_normal(name):
    result = zoo.fitted(name)
    draws = result.simulate(5, seed=1)
    pooled = np.concatenate([result.refit(draws[k]).resid_quantile(k) for k in draws])
    assert stats.kstest(pooled, "norm").pvalue > 0.01
    assert pooled.std() == pytest.approx(1, abs=0.035)


def test_quantile_residuals_show_overdispersion():
    wrong = glmmx.glmm("wild ~ x + env + (1|g)", zoo.frame(), family="poisson").fit()
    assert wrong.resid_quantile().std() > 1.3
    assert not wrong.resid_quantile(1).equals(wrong.resid_quantile(2))


def test_leverage_has_the_expected_weights():
    data = zoo.frame()
    family = sm.families.NegativeBinomial(alpha=0.5)
    result = glmmx.glmm("wild ~ x + env", data, family=family).fit()
    glm = sm.GLM(data["wild"], result.model.exog, family).fit(tol=1e-12)
    expected = glm.get_hat_matrix_diag(observed=False)
    assert_allclose(result.get_influence().hat_matrix_diag, expected, rtol=1e-5)


def test_ordinal_rows_of_one_design_have_one_leverage():
    data = zoo.frame()
    result = glmmx.glmm("grade ~ env", data, family="ordinal").fit()
    leverage = data.assign(h=result.get_influence().hat_matrix_diag).groupby("env")["h"]
    assert_allclose(leverage.max(), 1 / leverage.size())

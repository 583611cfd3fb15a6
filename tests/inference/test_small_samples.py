"""Kenward–Roger and Satterthwaite against R, dense formulas and exact theory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
from dense_inference import HOLED, TRIAL, Dense, R, assert_same_rows, fit, same, shared_fit
from glmmx.exceptions import InferenceWarning, ModelError
from pedigrees import random_pedigree, tabular

DDF = ["satterthwaite", "kenward-roger"]
TESTS = ["coef", "se", "df", "statistic", "pvalue"]
G, H, IDENTITY = same(TRIAL.g), same(TRIAL.h), np.eye(len(TRIAL))
LAGS = np.abs(np.subtract.outer(*[TRIAL.t.to_numpy()] * 2))
X, STRATUM = TRIAL.x.to_numpy(), (TRIAL.c == "c2").to_numpy().astype(int)


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("name", [name for name in R["cases"] if name != "polynomial"])
def test_coefficients_agree_with_lmertest_and_pbkrtest(name, ddf):
    case = R["cases"][name]
    result = fit(case["formula"], HOLED) if name == "empty_cell" else shared_fit(case["formula"])
    assert result.singular == (name == "boundary")
    assert_same_rows(result.coef_table(ddf)[TESTS], case[ddf]["coefficients"], 5e-4, 1e-6)


def test_satterthwaite_agrees_with_lmertest_by_ml_and_with_weights():
    by_ml = shared_fit("y ~ a * b + x + (1 | g)", reml=False)
    assert_same_rows(by_ml.coef_table()[TESTS], R["by_ml"], 1e-4)
    weighted = fit("y ~ a + b + x + (1 | g)", weights="w")
    assert_same_rows(weighted.coef_table()[TESTS], R["weighted"], 1e-4)


def outer(values):
    return np.outer(values, values)


def estimates(result):
    return result.varcomp["estimate"].to_numpy()


def assert_agrees(result, dense, *, satterthwaite=True, columns=slice(1, 4)):
    assert_allclose(result.params, dense.beta, rtol=1e-5, atol=1e-7)
    rows = np.eye(len(dense.beta))[columns]
    adjusted, statistic, df = dense.kenward_roger(rows)
    assert_allclose(result.cov_params(ddf="kenward-roger"), adjusted, rtol=1e-5, atol=1e-8)
    test = result.f_test(rows, ddf="kenward-roger")
    assert_allclose([test.fvalue, test.df_denom], [statistic, df], rtol=2e-5)
    each = [dense.kenward_roger(row[None])[2] for row in rows]
    assert_allclose(result.coef_table("kenward-roger")["df"][columns], each, rtol=2e-5)
    if satterthwaite:
        found = result.coef_table("satterthwaite")["df"][columns]
        assert_allclose(found, dense.satterthwaite(rows), rtol=1e-4)


STRUCTURES = {
    "weights": ({"weights": "w"}, lambda v: v[0] * G + v[1] * IDENTITY / TRIAL.w.to_numpy()),
    "residual strata": ({"scale_formula": "~ c"}, lambda v: v[0] * G + np.diag(v[1:][STRATUM])),
    "scaled effect": (
        {"re_scale": {"g": "~ c"}},
        lambda v: G * outer(np.sqrt(v[:2])[STRATUM]) + v[2] * IDENTITY,
    ),
    "log-linear": (
        {"scale_formula": "~ x"},
        lambda v: v[0] * G + v[1] * np.diag(np.exp(v[2] * X) / np.exp(v[2] * X).mean()),
    ),
    "AR(1)": ({"correlation": glmmx.AR1("t", "g")}, lambda v: G * (v[0] + v[1] * v[2] ** LAGS)),
    "AR(1), weights and strata": (
        {"correlation": glmmx.AR1("t", "g"), "weights": "w", "scale_formula": "~ c"},
        lambda v: G * (v[0] + outer(np.sqrt(v[1:3][STRATUM] / TRIAL.w.to_numpy())) * v[3] ** LAGS),
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_variance_structure_agrees_with_the_dense_formulas(name):
    options, covariance = STRUCTURES[name]
    result = fit("y ~ a + x + (1 | g)", **options)
    theta = estimates(result)
    assert_agrees(result, Dense(TRIAL.y, result.model.exog, covariance, theta))


def test_a_constant_ratio_agrees_with_the_dense_formulas():
    result = fit("y ~ a + x + (1 | g)", scale_formula="~ c", re_ratio={"g": "~ 1"})
    v = estimates(result)

    def covariance(theta):
        return (theta[0] * G + IDENTITY) * outer(np.sqrt(theta[1:])[STRATUM])

    assert_agrees(result, Dense(TRIAL.y, result.model.exog, covariance, [v[0] / v[2], *v[2:]]))


def test_known_variances_carry_no_uncertainty():
    result = fit("y ~ a + x + (1 | g) + (1 | h)", known_variance={"h": 0.5})
    theta = estimates(result)[[0, 2]]
    dense = Dense(TRIAL.y, result.model.exog, lambda v: v[0] * G + H / 2 + v[1] * IDENTITY, theta)
    assert_agrees(result, dense)
    certain = fit("y ~ a + x + (1 | g)", known_variance={"g": 1.0}, scale=2.0)
    for ddf in DDF:
        pd.testing.assert_frame_equal(certain.coef_table(ddf), certain.coef_table("asymptotic"))
        pd.testing.assert_frame_equal(certain.anova(ddf=ddf), certain.anova(ddf="asymptotic"))


def test_a_pedigree_agrees_with_the_dense_formulas():
    frame, rng = random_pedigree(140, 25), np.random.default_rng(1)
    related = tabular(frame).to_numpy()[20:, 20:]
    data = TRIAL.assign(id=frame["id"].to_numpy()[20:])
    data["y"] += 2 * np.linalg.cholesky(related) @ rng.normal(size=len(data))
    result = fit("y ~ a + x + (1 | id)", data, relmat={"id": glmmx.Pedigree(frame)})
    dense = Dense(
        data.y, result.model.exog, lambda v: v[0] * related + v[1] * IDENTITY, estimates(result)
    )
    assert_agrees(result, dense)


@pytest.mark.parametrize("options", [{}, {"scale_formula": "~ c"}], ids=["plain", "strata"])
def test_a_sparse_fixed_factor_agrees_with_the_dense_formulas(options):
    rng, n = np.random.default_rng(2), 280
    data = pd.DataFrame({"herd": np.arange(n) % 110, "g": rng.integers(12, size=n)})
    data = data.assign(x=rng.normal(size=n), c=rng.integers(2, size=n).astype(bool))
    data["y"] = rng.normal(size=12)[data.g] + rng.normal(size=n) * (1 + data.c)
    result = fit("y ~ C(herd) + x + (1 | g)", data, **options)
    assert result._fitted.spec.design.fixed.n_absorbed
    stratum = data.c.to_numpy() * len(options)

    def covariance(v):
        return v[0] * same(data.g) + np.diag(v[1:][stratum])

    dense = Dense(data.y, result.model.exog, covariance, estimates(result))
    assert_agrees(result, dense, columns=slice(-3, None))
    expected = dense.kenward_roger(np.eye(111)[1:110])[1:]
    found = result.anova(ddf="kenward-roger").loc["C(herd)", ["statistic", "df_denom"]]
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("scale", [None, "estimate"])
def test_a_linearised_fit_is_tested_on_its_working_model(scale):
    result = fit("count ~ a + x + (1 | g)", family="poisson", method="schall", scale=scale)
    mean = result.fittedvalues.to_numpy()

    def covariance(v):
        return v[0] * G + np.diag((v[1] if scale else 1) / mean)

    working = np.log(mean) + (TRIAL["count"] - mean) / mean
    assert_agrees(result, Dense(working, result.model.exog, covariance, estimates(result)))


def test_at_a_zero_variance_satterthwaite_is_that_of_the_reduced_model():
    result = shared_fit("y ~ a + b + (1 | g) + (1 | h) + (1 | w)")
    reduced = fit("y ~ a + b + (1 | g) + (1 | h)")
    assert_allclose(result.coef_table(), reduced.coef_table(), rtol=1e-4, atol=1e-7)


def test_kenward_roger_at_a_correlation_of_one_agrees_with_the_dense_formulas():
    data = TRIAL.assign(y=TRIAL.y + 0.3 * TRIAL.z)
    result, z = fit("y ~ a + z + (z | g)", data), TRIAL.z.to_numpy()
    assert result.singular

    def covariance(v):
        return G * (v[0] + v[1] * outer(z) + v[2] * np.add.outer(z, z)) + v[3] * IDENTITY

    def rank_one(v):
        return G * outer(v[0] + v[1] * z) + v[2] * IDENTITY

    v, x = estimates(result), result.model.exog
    assert_agrees(result, Dense(data.y, x, covariance, v), satterthwaite=False)
    on_face = Dense(data.y, x, rank_one, [v[0] ** 0.5, v[2] / v[0] ** 0.5, v[3]])
    assert_allclose(result.coef_table()["df"], on_face.satterthwaite(np.eye(4)), rtol=1e-3)


def test_a_stratum_without_variance_agrees_with_the_dense_formulas():
    effect = np.random.default_rng(3).normal(size=16)[pd.factorize(TRIAL.g)[0]]
    data = TRIAL.assign(y=TRIAL.z + effect * np.where(STRATUM, -0.3, 2))
    result = fit("y ~ a + x + (1 | g)", data, re_scale={"g": "~ c"})
    v = estimates(result)
    assert v[1] == 0

    def covariance(theta):
        return G * outer(theta[:2][STRATUM]) + theta[2] * IDENTITY

    dense = Dense(data.y, result.model.exog, covariance, [v[0] ** 0.5, 0, v[2]])
    assert_agrees(result, dense, satterthwaite=False)


@pytest.mark.parametrize("ddf", DDF)
def test_a_balanced_split_plot_has_the_exact_f_tests(ddf):
    oats = glmmx.datasets.load("oats")
    table = fit("yield ~ Variety * C(nitro) + (1 | Block/Variety)", oats).anova(ddf=ddf)

    def squares(*by):
        return (
            (oats.groupby(list(by))["yield"].transform("mean") - oats["yield"].mean()) ** 2
        ).sum()

    variety, nitro, plots = squares("Variety"), squares("nitro"), squares("Block", "Variety")
    both = squares("Variety", "nitro") - variety - nitro
    whole = (plots - squares("Block") - variety) / 10
    sub = (squares("Block", "Variety", "nitro") - plots - nitro - both) / 45
    expected = [[variety / 2 / whole, 2, 10], [nitro / 3 / sub, 3, 45], [both / 6 / sub, 6, 45]]
    found = table.loc[["Variety", "C(nitro)", "Variety:C(nitro)"]]
    assert_allclose(found.iloc[:, :3], expected, rtol=1e-5)
    assert_allclose(found["pvalue"], stats.f.sf(*np.transpose(expected)), rtol=1e-3)


@pytest.mark.parametrize("n_groups", [3, 4, 5, 6])
def test_kenward_roger_is_exact_with_very_few_error_df(n_groups):
    g = np.repeat(np.arange(n_groups + 1), 4)
    rng = np.random.default_rng(n_groups)
    data = pd.DataFrame(
        {"g": g, "a": np.minimum(g, 2), "y": 3 * g % 5 + rng.normal(size=len(g)) / 4}
    )
    means = data.groupby("g").mean()
    exact = stats.f_oneway(*(each for _, each in means.groupby("a")["y"]))
    found = fit("y ~ C(a) + (1 | g)", data).anova(ddf="kenward-roger").iloc[0]
    assert_allclose(found, [exact.statistic, 2, n_groups - 2, exact.pvalue], rtol=1e-4)


@pytest.mark.parametrize(("n", "size"), [(8, 2), (9, 3), (15, 4)])
def test_kenward_roger_is_hotellings_test(n, size):
    rng = np.random.default_rng(n)
    wide = 0.4 + rng.normal(size=(n, size)) @ (np.eye(size) + 0.3 * rng.normal(size=(size, size)))
    subject, trait = np.indices(wide.shape).reshape(2, -1)
    data = pd.DataFrame({"y": wide.ravel(), "subject": subject, "trait": trait})
    # With a small known residual, the subjects' covariance makes V unstructured.
    result = fit("y ~ 0 + C(trait) + (0 + C(trait) | subject)", data, scale=1e-3)
    mean = wide.mean(axis=0)
    statistic = n * mean @ np.linalg.solve(np.cov(wide.T), mean) * (n - size) / (size * (n - 1))
    test = result.f_test(np.eye(size), ddf="kenward-roger")
    assert_allclose([test.fvalue, test.df_denom], [statistic, n - size], rtol=1e-4)


@pytest.mark.parametrize("ddf", DDF)
def test_without_random_effects_the_tests_are_those_of_least_squares(ddf):
    assert_allclose(shared_fit("y ~ a + x").coef_table(ddf)["df"], len(TRIAL) - 4, rtol=1e-6)


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("change", ["y * 1e6", "y * 1e-6", "y + 1e6"])
def test_units_change_no_test(change, ddf):
    data = TRIAL.assign(y=TRIAL.eval(change), x=TRIAL.x * 1e6)
    formula, columns = "y ~ a * x + b + (x | g)", ["df", "statistic"]
    expected = shared_fit(formula).coef_table(ddf)[columns][1:]
    assert_allclose(fit(formula, data).coef_table(ddf)[columns][1:], expected, rtol=2e-4)


@pytest.mark.parametrize("ddf", [*DDF, "asymptotic"])
def test_an_effect_without_an_error_term_gets_no_p_value(ddf):
    result = fit("y ~ g + x + (1 | g)")
    with pytest.warns(InferenceWarning, match="too few groups"):
        table = result.anova(ddf=ddf)
    assert np.isnan(table.loc["g", "pvalue"])
    plain = fit("y ~ g + x").anova(ddf=ddf if ddf == "asymptotic" else None)
    assert_allclose(table.loc["x"], plain.loc["x"], rtol=1e-5)
    with pytest.warns(InferenceWarning, match="too few groups"):
        assert np.isnan(result.t_test("g[T.g02]", ddf=ddf).pvalue)


@pytest.mark.parametrize("ddf", DDF)
def test_variances_that_cannot_be_told_apart_act_as_their_sum(ddf):
    twice, once = fit("y ~ a + x + (1 | g) + (1 | C(g))"), shared_fit("y ~ a + x + (1 | g)")
    assert_allclose(twice.coef_table(ddf), once.coef_table(ddf), rtol=1e-4)


def test_a_method_that_does_not_apply_is_refused():
    with pytest.raises(ModelError, match="need a REML fit"):
        shared_fit("y ~ a * b + x + (1 | g)", reml=False).anova(ddf="kenward-roger")
    for ddf in DDF:
        with pytest.raises(ModelError, match="needs a linear mixed model"):
            shared_fit("count ~ x + (1 | g)", family="poisson").coef_table(ddf)
    with pytest.raises(ModelError, match="Did you mean 'satterthwaite'"):
        shared_fit("y ~ a + x").coef_table("satterwaite")

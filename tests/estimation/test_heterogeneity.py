from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dense_variance import (
    assert_dense_gradient,
    assert_dense_optimum,
    assert_matches_r,
    estimates,
    from_r,
    quietly,
    sparingly,
)
from glmmx import datasets, glmm
from glmmx.exceptions import ModelError, SingularFitWarning

NAMES = [
    "re_scale factor",
    "re_scale continuous",
    "re_scale additive",
    "re_scale twice",
    "re_scale slopes",
    "constant ratio",
    "log-linear ratio",
    "scale_formula weights",
    "scale_formula alone",
]
SIRE, RESIDUAL = {"re_scale": {"sire": "~ env"}}, {"scale_formula": "~ env"}
BOTH = SIRE | RESIDUAL
# Trottier (1998), sections 4.4.3.5 and 4.4.4.3: the means, then the sire and residual variances.
THESIS = [
    ({}, False, [399.12, 519.36, 575.34], [2383.89, 17062.49]),
    ({}, True, [399.29, 520.39, 577.55], [3668.42, 18214.49]),
    (RESIDUAL, False, [399.09, 515.42, 573.51], [1157.29, 3717.23, 18650.32, 36128.34]),
    (RESIDUAL, True, [399.25, 515.91, 575.15], [1730.24, 3878.56, 20041.79, 39566.60]),
    (SIRE, False, [398.54, 521.82, 583.59], [679.73, 3744.46, 5516.45, 16365.22]),
    (SIRE, True, [398.58, 522.19, 587.80], [987.60, 5452.92, 8895.20, 17447.40]),
    (BOTH, False, [398.78, 519.54, 589.47], [789.35, 3833.5, 5772.37, 3615.31, 17410.67, 34052.87]),
    (BOTH, True, [398.85, 520.00, 593.96], [1145.29, 5523.34, 9246.4, 3793.8, 18703.5, 36972.49]),
]


@pytest.mark.parametrize(("reml", "name"), sparingly(product([True, False], NAMES), 2))
def test_against_dense_formulas(name, reml):
    assert_dense_optimum(name, reml)
    assert_dense_gradient(name, reml)


@pytest.mark.parametrize("algorithm", ["ai", "scaled-em"])
@pytest.mark.parametrize(("options", "reml", "means", "variances"), THESIS)
def test_the_tables_of_the_thesis(options, reml, means, variances, algorithm):
    model = glmm("y ~ 0 + env + (1|sire)", datasets.load("sires"), **options)
    result = model.fit(reml=reml, algorithm=algorithm)
    assert_allclose(result.params, means, atol=0.011)
    assert_allclose(estimates(result), variances, rtol=1e-4)


def test_against_nlme():
    growth, sleep = datasets.load("orthodont"), datasets.load("sleepstudy")
    by_sex = glmm("distance ~ age + (age|Subject)", growth, scale_formula="~ Sex")
    by_day = glmm("Reaction ~ Days + (Days|Subject)", sleep, scale_formula="~ Days")
    assert_matches_r(by_sex.fit(), "by_sex")
    assert_matches_r(by_day.fit(reml=False), "by_day")


@pytest.mark.parametrize(
    ("family", "data", "formula", "covariate"),
    [
        ("negative_binomial", "epil", "y ~ lbase + (1|subject)", "trt"),
        ("gamma", "sleepstudy", "Reaction ~ Days + (1|Subject)", "Days"),
    ],
)
def test_dispersion_models_against_glmmtmb(family, data, formula, covariate):
    data = datasets.load(data)
    result = glmm(formula, data, family=family, link="log", scale_formula=f"~ {covariate}").fit()
    assert_matches_r(result, family)
    level, slope = from_r(family)["log_dispersion"]  # of the reciprocal
    expected = np.exp(-level - slope * pd.factorize(data[covariate], sort=True)[0])
    assert_allclose(result.predict_variance()["Residual"], expected, rtol=1e-3)


def environments(loadings, seed=1):
    """One effect for each of 20 groups, with a loading in each environment."""
    rng, rows = np.random.default_rng(seed), np.arange(240)
    data = pd.DataFrame({"g": rows // 12, "env": np.tile(list("abc"), 80), "s": rows // 3 % 2})
    effects = rng.normal(size=20)[data["g"]] * np.tile(loadings, 80)
    return data.assign(y=effects + rng.normal(size=240))


@pytest.mark.parametrize("algorithm", ["ai", "scaled-em"])
@pytest.mark.parametrize(
    ("loadings", "empty"), [([-0.4, 1, 2], "a"), ([1, -0.4, 2], "b"), ([-0.4, -0.4, 2], "ab")]
)
def test_a_stratum_without_variance_is_a_boundary(loadings, empty, algorithm):
    data, named = environments(loadings), [f"env={level}" for level in empty]
    with pytest.warns(SingularFitWarning, match=f"'g' is zero for {'; '.join(named)}.$"):
        result = glmm("y ~ env + (1|g)", data, re_scale={"g": "~ env"}).fit(algorithm=algorithm)
    assert result.converged
    assert result.singular
    table = result.varcomp.loc[[f"g [{name}]" for name in named]]
    assert (table["estimate"] == 0).all()
    assert table["se"].isna().all()
    sizes = np.sqrt(result.predict_variance()["g"])
    reduced = glmm("y ~ env + (0 + size|g)", data.assign(size=sizes)).fit()
    assert result.llf == pytest.approx(reduced.llf, abs=1e-7)
    assert_allclose(result.params, reduced.params, atol=1e-5)


@pytest.mark.parametrize("algorithm", ["ai", pytest.param("scaled-em", marks=pytest.mark.slow)])
def test_a_level_without_variance_in_an_additive_formula(algorithm):
    data = environments([-0.4, -0.4, 2])
    with pytest.warns(SingularFitWarning, match="'g' is zero for env=a; env=b.$"):
        result = glmm("y ~ env + (1|g)", data, re_scale={"g": "~ env + s"}).fit(algorithm=algorithm)
    alone = data.assign(c=1.0 * (data["env"] == "c"))
    reduced = glmm("y ~ env + (0 + c|g)", alone, re_scale={"g": "~ s"}).fit()
    assert result.converged
    assert result.llf == pytest.approx(reduced.llf, abs=1e-6)
    with_errors = result.varcomp["se"].dropna()
    assert list(with_errors.index[2:]) == ["Residual", "g: log slope of s"]
    assert_allclose(with_errors.iloc[:3], reduced.varcomp["se"], rtol=1e-3)


@pytest.mark.parametrize("algorithm", ["ai", "em"])
def test_a_stratum_without_residual_variance(algorithm):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(30, 1))
    y = effects * [1, 1.6, 1.6] + rng.normal(size=(30, 3)) * [0, 1, 1]
    data = pd.DataFrame({"y": y.ravel(), "g": np.arange(90) // 3, "env": list("abc") * 30})
    with pytest.warns(SingularFitWarning, match="residual is zero for env=a"):
        result = glmm("y ~ env + (1|g)", data, scale_formula="~ env").fit(algorithm=algorithm)
    assert result.converged
    # The first environment then shows the effects themselves.
    assert_allclose(
        estimates(result), [effects.var(ddof=1), *(y - effects).var(0, ddof=1)], 1e-4, 1e-6
    )


def test_the_best_set_of_strata_is_found():
    rng = np.random.default_rng(16)
    data, effects = environments([0, 0, 0]), np.repeat(rng.normal(size=20), 12)
    loadings = [1, -rng.uniform(0.7, 1.3), 0.7 * rng.normal()]
    data["y"] = effects * np.tile(loadings, 80) + rng.normal(size=240)
    result = quietly(glmm("y ~ env + (1|g)", data, re_scale={"g": "~ env"}))
    for level in "abc":
        alone = data.assign(only=1.0 * (data["env"] == level))
        assert result.llf > quietly(glmm("y ~ env + (0 + only|g)", alone)).llf - 1e-7


def test_strata_in_different_units_are_no_boundary():
    data = environments([0, 0, 0])
    data["y"] *= np.tile([1, 1e2, 1e5], 80)
    result = glmm("y ~ env", data, scale_formula="~ env").fit()
    assert_allclose(estimates(result), data.groupby("env")["y"].var(), rtol=1e-4)
    assert result.varcomp["se"].notna().all()


def test_a_variance_formula_always_has_an_intercept():
    data = environments([1, 1, 1]).assign(x=np.cos(np.arange(240.0)))
    full, bare = (
        glmm("y ~ env + (1|g)", data, scale_formula=formula).fit().varcomp
        for formula in ("~ env + x", "~ 0 + env + x")
    )
    assert_allclose(bare[["estimate", "se"]], full[["estimate", "se"]], rtol=1e-5)


@pytest.mark.parametrize("reml", [True, False])
def test_meta_analysis_solves_the_textbook_equation(reml):
    rng = np.random.default_rng(0)
    known = rng.uniform(0.05, 0.6, 15)
    y = rng.normal(0.4, np.sqrt(known + 0.5))
    data = pd.DataFrame({"y": y, "study": range(15), "w": 1 / known})
    result = glmm("y ~ 1 + (1|study)", data, weights="w").fit(scale=1, reml=reml)
    between = estimates(result)["study"]
    w = 1 / (known + between)
    mean = w @ y / w.sum()
    assert between == pytest.approx(w**2 @ ((y - mean) ** 2 - known) / (w @ w) + reml / w.sum())
    assert_allclose([result.params.iloc[0], result.bse.iloc[0]], [mean, w.sum() ** -0.5])
    assert_allclose(result.predict_variance()["Residual"], known)


def test_a_known_variance_against_dense_formulas():
    assert_dense_optimum("known variance", reml=True)


def test_a_known_matrix_is_held_and_has_no_error():
    given = pd.DataFrame([[30.0, 5], [5, 600]], *[["Days", "Intercept"]] * 2)
    data = datasets.load("sleepstudy")
    result = glmm("Reaction ~ Days + (Days|Subject)", data, known_variance={"Subject": given}).fit()
    assert_allclose(result.cov_re["Subject"], [[600, 5], [5, 30]])
    assert list(result.varcomp["se"].dropna().index) == ["Residual"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"re_scale": "~ env"}, "dict by group"),
        ({"re_scale": {"sir": "~ env"}}, "'sir', which is not a group"),
        ({"re_scale": {"sire": 1}}, "must be text"),
        (SIRE | {"re_ratio": {"sire": "~ 1"}}, "both re_scale and re_ratio"),
        (SIRE | {"known_variance": {"sire": 1}}, "both known and modelled"),
        ({"relmat": {"Residual": 1}}, r"fit\(scale"),
        ({"known_variance": {"sire": -1}}, "zero or more"),
        ({"known_variance": {"sire": np.nan}}, "zero or more"),
        ({"known_variance": {"sire": True}}, "the variance itself"),
        ({"known_variance": {"sire": [1, 2]}}, "a variance for each"),
        ({"correlation": "ar1"}, "glmmx.AR1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        glmm("y ~ env + (1|sire)", datasets.load("sires"), **options)

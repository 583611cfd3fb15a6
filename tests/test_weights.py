"""A frequency table gives what its records give; other weights are precisions or trials."""

import io
import warnings
from operator import attrgetter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmx
from glmmx.exceptions import InferenceWarning, ModelError, SingularFitWarning

NEW = pd.DataFrame({"x": [0, 2], "a": ["p", "q"], "g": [1, 2], "n": [7, 9], "size": [6, 6]})
CASES = {
    "poisson": ("count", {"family": "poisson"}, {}),
    "quadrature": ("count", {"family": "poisson"}, {"method": "agq", "n_points": 5}),
    "quasi": ("wild", {"family": "poisson"}, {"method": "pql", "scale": "estimate"}),
    "quasi by EM": (
        "wild",
        {"family": "poisson"},
        {"method": "pql", "scale": "estimate", "algorithm": "px-em"},
    ),
    "quasi by stratum": (
        "wild",
        {"family": "poisson", "scale_formula": "~ a"},
        {"method": "marginal", "scale": "estimate", "information": "expected"},
    ),
    "negative binomial": ("wild", {"family": "negative_binomial", "scale_formula": "~ a"}, {}),
    "linearised negative binomial": ("wild", {"family": "negative_binomial"}, {"method": "pql"}),
    "scaled effects": ("count", {"family": "poisson", "re_scale": {"g": "~ a"}}, {}),
    "labels": ("ill", {"family": "binomial"}, {}),
    "zeros and ones": ("I(1 * ill)", {"family": "binomial"}, {"method": "gar"}),
    "cbind": ("cbind(s, size - s)", {"family": "binomial"}, {}),
    "ordinal": ("grade", {"family": "ordinal"}, {}),
}
ATTRIBUTES = "params bse llf aic bic nobs df_resid scale deviance pearson_chi2"
RESULTS = {
    **{name: attrgetter(name) for name in ATTRIBUTES.split()},
    "alpha": lambda r: r.alpha or 0,
    "varcomp": lambda r: r.varcomp[["estimate", "se"]],
    "cov_re": lambda r: r.cov_re["g"],
    "effects": lambda r: [r.random_effects["g"], r.prediction_error_se["g"], r.reliabilities["g"]],
    "shares": lambda r: [r.icc(), *r.r2()],
    "overdispersion": lambda r: [*r.overdispersion(), r.overdispersion().ratio],
    "anova": lambda r: r.anova(),
    "kenward-roger": lambda r: r.coef_table("kenward-roger"),
    "sandwich": lambda r: r.get_robustcov_results("CR2").coef_table(),
    "means": lambda r: r.emmeans("a").table,
    "prediction": lambda r: r.get_prediction(NEW).summary_frame(),
    "influence": lambda r: r.get_influence().by_group(),
}
BY_ROW = {
    "residuals": lambda r: np.c_[r.resid, r.resid_pearson, r.resid_deviance, r.resid_standardized],
    "influence": lambda r: r.get_influence().summary_frame(),
    "interval": lambda r: r.get_prediction().conf_int(obs=True).astype(float),
}


def table_and_records(name, seed):
    rng, n = np.random.default_rng(seed), 500
    g, x, a = rng.integers(0, 8, n), rng.choice([0, 0, 1, 3], n), rng.choice(["p", "q"], n)
    eta = 0.2 * x - 0.3 + np.linspace(-0.9, 0.9, 8)[g]
    responses = {
        "count": rng.poisson(np.exp(eta)),
        "wild": rng.poisson(rng.gamma(1.5, np.exp(eta))),
        "ill": rng.random(n) < special.expit(eta),
        "s": rng.binomial(3, special.expit(eta)),
        "grade": np.digitize(eta + rng.logistic(size=n), [-1, 1]),
    }
    left, options, how = CASES[name]
    own = {key: each for key, each in responses.items() if key in left.replace("size", "")}
    table = pd.DataFrame({"g": g, "x": x, "a": a, "size": 3, **own}).value_counts()
    table = table.rename("n").reset_index()
    rows, formula = table.index.repeat(table["n"]), f"{left} ~ x + a + (1 | g)"
    counted = glmmx.glmm(formula, table, weights="n", **options).fit(**how)
    return counted, glmmx.glmm(formula, table.loc[rows], **options).fit(**how), rows


def answer(ask, result):
    try:
        return np.asarray(ask(result), dtype=float)
    except ModelError as error:
        return str(error)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_a_frequency_table_gives_what_its_records_give(name, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SingularFitWarning)
        counted, single, rows = table_and_records(name, seed)
    for what, ask in [*RESULTS.items(), *((f"row {k}", each) for k, each in BY_ROW.items())]:
        found, expected = answer(ask, counted), answer(ask, single)
        if isinstance(expected, str):
            assert found == expected
        else:
            found = found[rows] if what.startswith("row") else found
            assert_allclose(found, expected, rtol=2e-3, atol=2e-4, err_msg=what)


@pytest.mark.parametrize("name", ["poisson", "cbind", "ordinal"])
def test_the_bootstrap_of_a_table_is_that_of_its_records(name):
    counted, single, _ = table_and_records(name, 0)
    for statistic in (None, lambda r: [r.icc(), *r.emmeans("a").table["emmean"]]):
        found, expected = (r.bootstrap(statistic, 3, 1, progress=False) for r in (counted, single))
        assert_allclose(found.samples, expected.samples, rtol=1e-3, atol=1e-4)
    with pytest.raises(ModelError, match="repeat the rows"):
        counted.simulate()


def test_a_binary_table_is_simulated_as_proportions():
    counted = table_and_records("labels", 0)[0]
    draws, mean = counted.simulate(2000, seed=0, re=True), counted.fittedvalues
    sizes = np.bincount(table_and_records("labels", 0)[2])
    errors = (draws.to_numpy().T - mean.to_numpy()) / np.sqrt(mean * (1 - mean) / sizes).to_numpy()
    assert_allclose([errors.mean(), errors.var()], [0, 1], atol=0.02)
    assert counted.refit(draws[0]).converged


def test_a_table_is_saved_with_its_frequencies():
    counted = table_and_records("cbind", 0)[0]
    counted.save(file := io.BytesIO())
    loaded = glmmx.GLMMResults.load(io.BytesIO(file.getvalue()))
    assert (loaded.nobs, loaded.bic) == (500, counted.bic)
    assert "Records:" in str(loaded.summary())


def test_arrays_of_successes_and_failures_take_frequencies():
    counts, n = np.array([[1, 3], [2, 2], [4, 0]]), np.array([2, 5, 3])
    result = glmmx.GLMM(counts, family="binomial", weights=n).fit()
    assert_allclose(result.llf, n @ stats.binom.logpmf(counts[:, 0], 4, 24 / 40))


def test_the_records_of_a_table_are_not_clusters_of_a_row():
    data = {"y": [0, 1, 2, 3], "n": [5, 4, 2, 1]}
    result = glmmx.glmm("y ~ 1", data, family="poisson", weights="n").fit(method="pql")
    with pytest.raises(ModelError, match="its records, not its rows"):
        result.get_robustcov_results()


def test_fractional_frequencies_do_not_change_a_linearised_alpha():
    rng = np.random.default_rng(0)
    data = {"y": rng.negative_binomial(2, 0.3, 200)}
    found = [
        glmmx.glmm("y ~ 1", data, family="negative_binomial", weights=w).fit(method="pql").alpha
        for w in (1.0, 0.37)
    ]
    assert_allclose(*found, rtol=1e-6)


def test_precisions_belong_to_the_model():
    data, formula = glmmx.datasets.load("orthodont"), "distance ~ age + (1 | Subject)"
    plain = glmmx.glmm(formula, data).fit()
    weighted = glmmx.glmm(formula, data, weights=1 / data["age"]).fit()
    with pytest.warns(InferenceWarning, match="its weights"):
        assert glmmx.compare_models(plain, weighted)["aic"].tolist() == [plain.aic, weighted.aic]
    power = glmmx.glmm(formula, data, scale_formula="~ log(age)").fit()
    test = power.compare_lr_test(weighted)
    assert_allclose([test.statistic, test.df], [2 * (power.llf - weighted.llf), 1])


@pytest.mark.parametrize("new", [{"size": [200]}, {"size": [200], "incidence": [np.nan]}])
def test_the_trials_of_new_rows_do_not_need_their_successes(new):
    formula = "cbind(incidence, size - incidence) ~ 1 + (1 | herd)"
    result = glmmx.glmm(formula, glmmx.datasets.load("cbpp"), family="binomial").fit()
    expected = result.get_prediction({"herd": [1]}, weights=200).conf_int(obs=True)
    assert_allclose(result.get_prediction({"herd": [1], **new}).conf_int(obs=True), expected)
    with pytest.warns(InferenceWarning, match="number of trials of 1 new rows"):
        result.get_prediction({"herd": [1]}).conf_int(obs=True)


def test_a_bootstrapped_statistic_sees_the_same_rows_as_its_replicates():
    rng = np.random.default_rng(0)
    table = {"y": rng.poisson(2, 40), "x": rng.normal(size=40), "n": rng.integers(1, 4, 40)}
    result = glmmx.glmm("y ~ x", table, family="poisson", weights="n").fit()
    found = result.bootstrap(lambda each: len(each.resid), n=2, seed=0, progress=False)
    assert np.ravel(found.estimate).tolist() == [table["n"].sum()]
    assert np.ravel(found.samples).tolist() == [table["n"].sum()] * 2

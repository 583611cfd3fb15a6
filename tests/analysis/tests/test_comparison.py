import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmmx
from dense_inference import TRIAL, Dense, R, fit, maximum, same, shared_fit
from glmmx.exceptions import InferenceWarning, ModelError

pytestmark = pytest.mark.filterwarnings("ignore:Refitted by ML")

LARGE, SMALL = "y ~ a * b + x + (x | g)", "y ~ a + x + (x | g)"
FULL, REDUCED = "y ~ a + b + x + (1 | g)", "y ~ b + x + (1 | g)"
G, IDENTITY = same(TRIAL.g), np.eye(len(TRIAL))
TESTS = ["compare_lr_test", "compare_f_test", "compare_lm_test"]


def dense(result, theta, reml):
    return Dense(TRIAL.y, result.model.exog, lambda v: v[0] * G + v[1] * IDENTITY, theta, reml)


def test_reml_fits_are_refitted_by_ml_and_say_so():
    with pytest.warns(InferenceWarning, match="Refitted by ML.*different fixed effects"):
        test = shared_fit(LARGE).compare_lr_test(shared_fit(SMALL))
    statistic, df, pvalue = R["compare_lr"]["large"][5:]
    assert_allclose(test, [statistic, pvalue, df], rtol=1e-6)
    assert "refitted by ML" in repr(test)
    assert shared_fit(LARGE).reml


@pytest.mark.filterwarnings("error")
def test_reml_is_kept_for_the_same_fixed_effects_in_any_coding():
    full, restricted = shared_fit(SMALL), shared_fit("y ~ a + x + (1 | g)")
    recoded = fit("y ~ C(a, Helmert) + I(1000 * x + 5) + (1 | g)")
    for each in (restricted, recoded):
        assert_allclose(full.compare_lr_test(each).statistic, 2 * (full.llf - restricted.llf))


def test_reml_against_ml_is_by_ml():
    full, restricted = (shared_fit(each, reml=False) for each in (SMALL, "y ~ a + x + (1 | g)"))
    test = shared_fit(SMALL).compare_lr_test(restricted)
    assert_allclose(test.statistic, 2 * (full.llf - restricted.llf), rtol=1e-7)


def test_a_refit_does_not_inherit_a_limit_on_iterations():
    full = shared_fit(FULL)
    start = dict(full.varcomp["estimate"])
    quick = full.model.fit(start_params=start, algorithm="em", maxiter=3)
    assert quick.converged
    assert_allclose(*(each.compare_lr_test(shared_fit(REDUCED)) for each in (quick, full)), 1e-6)


def test_homogeneity_of_variances_is_bartletts_test():
    full, restricted = fit("y ~ b", scale_formula="~ b"), fit("y ~ b")
    samples = [each for _, each in TRIAL.groupby("b")["y"]]
    df = np.array([len(each) - 1 for each in samples])
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / 6
    test = full.compare_lr_test(restricted)
    assert_allclose([test.statistic / correction, test.df], [stats.bartlett(*samples)[0], 2], 1e-6)


@pytest.mark.parametrize("kind", ["a", "d"])
def test_welham_thompson_agrees_with_the_dense_likelihoods(kind):
    full, restricted = shared_fit(FULL), shared_fit(REDUCED)
    own, other = (restricted, full) if kind == "a" else (full, restricted)

    def crossed(logs):
        first, second = (dense(each, np.exp(logs), True) for each in (own, other))
        return first.loglike + (first.quadratic - second.quadratic) / 2

    expected = 2 * abs(maximum(crossed, [0.0, 1.0]) - own.llf)
    test = full.compare_lr_test(restricted, method=f"welham-thompson-{kind}")
    assert_allclose(test, [expected, stats.chi2.sf(expected, 2), 2], rtol=1e-6)
    by_ml = shared_fit(FULL, reml=False).compare_lr_test(restricted, f"welham-thompson-{kind}")
    assert_allclose(by_ml, test, rtol=1e-6)


def test_the_f_test_agrees_with_pbkrtest():
    test = shared_fit(LARGE).compare_f_test(shared_fit(SMALL), ddf="kenward-roger")
    assert_allclose([test.statistic, test.df, test.df_denom, test.pvalue], R["compare_f"], 1e-5)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_the_f_test_reads_the_restriction_from_the_columns(shift):
    data = TRIAL.assign(x=TRIAL.x + shift)
    full, restricted = (
        fit("y ~ x + z + t + (1 | g)", data),
        "y ~ I(x + z) + offset(t / 2) + (1 | g)",
    )
    test = full.compare_f_test(fit(restricted, data), "kenward-roger")
    direct = full.f_test("x = z, t = 0.5", ddf="kenward-roger")
    assert_allclose([test.statistic, test.df_denom], [direct.fvalue, direct.df_denom], rtol=1e-6)


def test_the_score_test_agrees_with_the_dense_formula():
    restricted = shared_fit(REDUCED, reml=False)
    model = dense(shared_fit(FULL), restricted.varcomp["estimate"], False)
    score = model.weighted.T @ (TRIAL.y - restricted.model.exog @ restricted.params)
    with pytest.warns(InferenceWarning, match="Refitted by ML"):
        test = shared_fit(FULL).compare_lm_test(shared_fit(REDUCED))
    assert_allclose([test.statistic, test.df], [score @ model.phi @ score, 2], rtol=1e-5)


def test_the_score_test_of_a_glm_agrees_with_statsmodels():
    full, restricted = (fit(f"count ~ {x}", family="poisson") for x in ("x + z + t", "x"))
    theirs = smf.glm("count ~ x", TRIAL, family=sm.families.Poisson()).fit()
    expected = theirs.score_test(exog_extra=TRIAL[["z", "t"]].to_numpy())[0]
    assert_allclose(full.compare_lm_test(restricted).statistic, expected, rtol=1e-5)


def test_the_score_test_uses_the_information_of_the_marginal_likelihood():
    # The working model's information is a tenth too large for binary records.
    options = {"family": "binomial", "method": "agq"}
    full, restricted = (fit(f"success ~ {x} + (1 | g)", **options) for x in ("x + z", "x"))
    nodes, weights = special.roots_hermitenorm(80)
    effects, members = restricted.varcomp["sd_or_corr"].iloc[0] * nodes, pd.get_dummies(TRIAL.g).T
    signs = 2 * TRIAL.success.to_numpy()[:, None] - 1

    def loglike(beta):
        logs = special.log_expit(signs * ((full.model.exog @ beta)[:, None] + effects))
        return np.log(np.exp(members.to_numpy(float) @ logs) @ weights).sum()

    at = np.append(restricted.params, 0.0)
    score = optimize.approx_fprime(at, loglike, 1e-7)
    expected = -score @ np.linalg.solve(sm.tools.numdiff.approx_hess(at, loglike), score)
    assert_allclose(full.compare_lm_test(restricted).statistic, expected, rtol=1e-3)


@pytest.mark.parametrize(("response", "family"), [("w", "ordinal"), ("count", "negative_binomial")])
def test_the_score_test_allows_for_the_parameters_of_the_family(response, family):
    options = {"family": family, "known_variance": {"g": 0.2}}
    below, restricted, above = (
        fit(f"{response} ~ x + (1 | g)", offset=step * TRIAL.z, **options)
        for step in (-0.01, 0, 0.01)
    )
    slope, bend = (above.llf - below.llf) / 2, 2 * restricted.llf - above.llf - below.llf
    test = fit(f"{response} ~ x + z + (1 | g)", **options).compare_lm_test(restricted)
    assert_allclose(test.statistic, slope**2 / bend, rtol=1e-3)


SHUFFLES = {
    "index kept": lambda data: data.sample(frac=1, random_state=0),
    "index reset": lambda data: data.sample(frac=1, random_state=0).reset_index(drop=True),
    "index repeated": lambda data: data.sort_values("x").set_index("h", drop=False),
}


@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_the_order_of_the_rows_does_not_matter(shuffle):
    data = TRIAL.assign(y=TRIAL.y.round().mask(TRIAL.index == 7))
    options = {"weights": "w", "re_scale": {"g": "~ c"}, "correlation": glmmx.AR1("t", "g")}
    full, restricted = fit(FULL, data, **options), fit(REDUCED, data, **options)
    shuffled = fit(REDUCED, SHUFFLES[shuffle](data), **options)
    for test in TESTS:
        assert_allclose(getattr(full, test)(shuffled), getattr(full, test)(restricted), rtol=1e-4)
    assert_allclose(*(glmmx.compare_models(full, each) for each in (shuffled, restricted)), 1e-4)


def test_rows_that_move_among_equal_responses_are_matched():
    data = TRIAL.sort_values("success", kind="stable")
    other = TRIAL.sort_values(["success", "z"]).reset_index(drop=True)
    full, *restricted = (
        fit(f"success ~ {x} + (1 | g)", rows, family="binomial")
        for x, rows in (("x + z", data), ("x", data), ("x", other))
    )
    assert_allclose(*map(full.compare_lr_test, restricted), rtol=1e-5)


def test_arrays_in_another_order_are_matched_by_their_index():
    def by_arrays(data, columns):
        z = pd.get_dummies(data.g).to_numpy(float)
        return glmmx.GLMM(data.y, data.assign(one=1.0)[columns], z + np.roll(z, 1, 1)).fit()

    full = by_arrays(TRIAL, ["one", "x"])
    tests = [full.compare_lr_test(by_arrays(rows, ["one"])) for rows in (TRIAL, TRIAL[::-1])]
    assert_allclose(*tests, rtol=1e-6)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TRIAL[1:], {}, "different rows: 120 and 119"),
        (TRIAL.assign(y=TRIAL.y * 2), {}, "differ in their rows, response or weights"),
        (TRIAL, {"weights": "w"}, "not nested: the full one does not include its weights"),
        (TRIAL.assign(y=TRIAL.y.to_numpy()[::-1]), {}, "differ in their rows, response or weights"),
    ],
)
def test_different_data_are_refused(test, data, options, message):
    with pytest.raises(ModelError, match=message):
        getattr(shared_fit(FULL), test)(fit(REDUCED, data, **options))


def test_different_rows_are_refused_although_the_responses_agree():
    data = TRIAL.sort_values("success", ignore_index=True)
    data = data.assign(z=data.z.mask(data.index == 0), t=data.t.mask(data.index == 1))
    full, restricted = (fit(f"success ~ {x}", data, family="binomial") for x in ("z + x", "t"))
    for compare in (full.compare_lr_test, lambda other: glmmx.compare_models(full, other)):
        with pytest.raises(ModelError, match="dropped different rows"):
            compare(restricted)


def test_linearised_fits_have_wald_tests_only():
    full, restricted = (
        fit(f"count ~ {x} + (1 | g)", family="poisson", method="schall") for x in ("x + z", "x")
    )
    for test in (full.compare_lr_test, full.compare_lm_test, glmmx.compare_models):
        with pytest.raises(ModelError, match="Wald tests.*method='laplace'"):
            test(restricted)
    assert_allclose(full.compare_f_test(restricted).statistic, full.tvalues["z"] ** 2)


def test_other_invalid_comparisons_are_refused():
    slopes, intercepts = shared_fit(SMALL), shared_fit("y ~ x + (1 | g)")
    for test in (slopes.compare_f_test, slopes.compare_lm_test):
        with pytest.raises(ModelError, match="same random effects"):
            test(intercepts)
    with pytest.raises(ModelError, match="same random effects"):
        slopes.compare_lr_test(intercepts, method="welham-thompson-d")
    with pytest.raises(ModelError, match="Expected the result"):
        slopes.compare_lr_test(intercepts.model)
    counts = shared_fit("count ~ x + (1 | g)", family="poisson")
    with pytest.raises(ModelError, match="different approximations"):
        counts.compare_lr_test(fit("count ~ 1 + (1 | g)", family="poisson", method="agq"))
    with pytest.raises(ModelError, match="linear mixed models only"):
        counts.compare_lr_test(counts, method="welham-thompson-a")
    with pytest.raises(ModelError, match="discrete and of a continuous"):
        glmmx.compare_models(counts, fit("count ~ x + (1 | g)"))
    with pytest.warns(sm.tools.sm_exceptions.ConvergenceWarning):
        unfinished = slopes.model.fit(maxiter=1)
    with pytest.raises(ModelError, match="has converged"):
        unfinished.compare_lr_test(intercepts)


def test_the_table_of_models_agrees_with_lme4():
    with pytest.warns(InferenceWarning, match="Refitted by ML"):
        table = glmmx.compare_models({"large": shared_fit(LARGE), "small": shared_fit(SMALL)})
    assert list(table.index) == ["small", "large"]
    for name, row in R["compare_lr"].items():
        expected = pd.to_numeric(row[:4] + row[5:], errors="coerce")
        columns = ["n_params", "aic", "bic", "llf", "statistic", "df", "pvalue"]
        assert_allclose(table.loc[name, columns], expected, rtol=1e-6)


def test_the_table_has_no_test_between_models_that_are_not_nested():
    fits = [shared_fit(f"y ~ x + {random}") for random in ("(1 | g)", "(1 | h)", "(x | h)")]
    with pytest.warns(InferenceWarning, match="No test of.*not nested"):
        table = glmmx.compare_models(fits)
    assert table["pvalue"].isna().tolist() == [True, True, False]
    assert_allclose(table["llf"], [each.llf for each in fits])


def test_a_result_unpacks_pickles_and_cannot_change():
    test = shared_fit(FULL).compare_f_test(shared_fit(REDUCED))
    again = pickle.loads(pickle.dumps(test))
    assert again == (test.statistic, test.pvalue, test.df)
    assert repr(again) == repr(test)
    with pytest.raises(AttributeError, match="cannot be changed"):
        test.pvalue = 0.0

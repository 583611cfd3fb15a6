"""Planned studies: the moments of their responses, and their power."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
import zoo
from glmmx.exceptions import DataError, DataWarning, InferenceWarning, ModelError

QUIET = {"seed": 1, "progress": False}
VARIANCES = {"subject": 1.0, "Residual": 1.0}


def trial(n_subjects=12):
    subject, time = np.divmod(np.arange(3 * n_subjects), 3)
    arm = np.where(subject < n_subjects / 2, "control", "drug")
    return pd.DataFrame({"subject": subject, "time": time, "arm": arm})


def study(variances=VARIANCES, **options):
    return glmmx.Study("y ~ arm + time + (1|subject)", trial(), [0, 1.5, 0.4], variances, **options)


def exact_power(n_subjects):
    """Both tests of a balanced design are F tests, one between and one within the subjects."""
    df = np.array([n_subjects - 2, 2 * n_subjects - 1])
    shifts = np.array([1.5**2 * n_subjects / 4 / (1 + 1 / 3), 0.4**2 * 2 * n_subjects])
    return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, shifts)


@pytest.mark.parametrize("n", [250, pytest.param(10_000, marks=pytest.mark.slow)])
def test_power_is_that_of_the_noncentral_f(n):
    table = study().power(n=n, along="subject", sizes=[8, 12, 24], **QUIET).table
    expected = np.transpose([exact_power(size) for size in (8, 12, 24)]).ravel()
    print(table.assign(exact=expected))
    assert (np.abs(table["power"] - expected) < 3 * np.sqrt(expected * (1 - expected) / n)).all()
    assert table["nobs"].tolist() == [24, 36, 72] * 2
    limits = stats.binomtest(round(n * table["power"].iloc[0]), n).proportion_ci()
    assert_allclose(table.iloc[0][["lower", "upper"]], limits)


def test_a_function_and_workers_give_the_same():
    own = study().power(lambda result: result.anova(), 30, **QUIET).table
    pd.testing.assert_frame_equal(study().power(n=30, n_jobs=2, **QUIET).table, own)
    assert study().power("arm[T.drug]", 30, **QUIET).table["power"].iloc[0] == own["power"]["arm"]


def test_failures_are_counted_against_the_power():
    def test(result):
        return 0.0 if result.params["time"] > 0.4 else np.nan

    with pytest.warns(InferenceWarning, match="count as not significant"):
        row = study().power(test, 20, **QUIET).table.iloc[0]
    assert 0 < row["power"] == 1 - row["n_failed"] / 20


def covariance_agrees(draws, expected):
    errors = np.sqrt((np.outer(*[np.diag(expected)] * 2) + expected**2) / draws.shape[1])
    assert (np.abs(np.cov(draws) - expected) < 4.5 * errors).all()


def test_responses_have_the_chosen_moments():
    design, matrix = trial(4), np.array([[1.0, -0.3], [-0.3, 0.5]])
    variances = {"subject": matrix, "rho": 0.6, "Residual": 2.0}
    planned = glmmx.Study(
        "log(y) ~ arm + (time|subject)",
        design,
        {"arm[S.control]": 2, "Intercept": 1},
        variances,
        correlation=glmmx.AR1("time", "subject"),
        contrasts="sum",
    )
    draws, z = planned.simulate(3000, 1).to_numpy(), np.vander(range(3), 2, True)
    own = z @ matrix @ z.T + 2 * 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    covariance_agrees(draws, np.kron(np.eye(4), own))
    assert_allclose(draws.mean(axis=1), np.repeat([3, -1], 6), atol=0.15)


@pytest.mark.parametrize(
    ("left", "options", "variances", "mean"),
    [
        ("y", {"family": "poisson", "exposure": np.full(36, 2.0)}, {}, 2 * np.exp(0.75)),
        ("y", {"family": "negative_binomial"}, {"alpha": 0.5}, np.exp(0.75)),
        (
            "y",
            {"family": "poisson", "zero_inflation": "~1", "zero_params": [0]},
            {},
            np.exp(0.75) / 2,
        ),
        ("y", {"family": "gamma", "link": "log"}, {"Residual": 0.2}, np.exp(0.75)),
        ("y", {"family": "binomial", "link": "probit"}, {}, stats.norm.cdf(0.5 / 1.5**0.5)),
        (
            "cbind(y, n - y)",
            {"family": "binomial", "link": "probit"},
            {},
            stats.norm.cdf(0.5 / 1.5**0.5),
        ),
    ],
)
def test_families(left, options, variances, mean):
    formula, variances = f"{left} ~ time + (1|subject)", {"subject": 0.5, **variances}
    planned = glmmx.Study(formula, trial().assign(n=7), [0.5, 0], variances, **options)
    assert_allclose(planned.simulate(600, 1).mean(axis=None), mean, 0.04)
    assert planned.power(n=3, along="subject", sizes=[40], **QUIET).table["nobs"].iloc[0] == 120


def test_an_ordinal_response():
    planned = glmmx.Study("y ~ time", trial(), [0.0], family="ordinal", thresholds=[-1, 1])
    shares = planned.simulate(300, 1).stack().value_counts(normalize=True).sort_index()
    assert_allclose(shares.cumsum()[[1, 2]], stats.logistic.cdf([-1, 1]), atol=0.015)


@pytest.mark.parametrize(
    ("variances", "options", "message"),
    [
        ({"subject": 1}, {}, "needs a value for 'Residual'"),
        ({"Residual": 1}, {}, "needs a value for 'subject'"),
        (VARIANCES, {"correlation": glmmx.AR1("time", "subject")}, "needs a value for 'rho'"),
        (VARIANCES, {"scale_formula": "~ arm"}, r"needs a value for 'Residual \[arm"),
        ({**VARIANCES, "item": 1}, {}, "key of variances 'item'"),
    ],
)
def test_no_parameter_is_made_up(variances, options, message):
    with pytest.raises(ModelError, match=message):
        study(variances, **options)


def test_what_a_design_lacks():
    with pytest.raises(ModelError, match=r"needs a number for 'arm\[T.drug\]'"):
        glmmx.Study("y ~ arm", trial(), {"Intercept": 1}, {"Residual": 1})
    with pytest.raises(DataError, match="number of trials"):
        glmmx.Study("cbind(s, f) ~ 1", trial(), [0], family="binomial")


@pytest.mark.parametrize("size", [4, 30])
def test_resizing_keeps_arms_and_nesting(size):
    design = trial(24).assign(room=lambda d: "r" + (d["subject"] // 2).astype(str))
    variances = {"room": 1, "subject": 1, "time": 1, "Residual": 1}
    formula = "y ~ arm + (1|room) + (1|subject) + (1|time)"
    seen = []

    def test(result):
        seen.append([*map(len, result.random_effects.values()), result.model.exog[:, 1].mean()])
        return 1.0

    glmmx.Study(formula, design, [0, 1], variances).power(
        test, 1, along="room", sizes=[size], **QUIET
    )
    assert seen == [[size, 2 * size, 3, 0.5]]


@pytest.mark.parametrize("name", ["slopes", "crossed", "strata", "pedigree", "ar1"])
def test_new_rows_of_a_fit_have_its_covariance(name):
    """The first rows again, with a new name for each level of g."""
    result, new = zoo.fitted(name), zoo.frame()[:30].assign(g=lambda d: "new " + d["g"])
    _, z, prior, residual = zoo.dense(name)
    draws = result.simulate(2000, 1, data=new)
    covariance_agrees(draws.to_numpy(), (z @ prior @ z.T + residual)[:30, :30])
    assert_allclose(draws.mean(axis=1), result.predict(new, re=False), atol=0.25)


@pytest.mark.parametrize(
    "structure",
    [
        glmmx.Unstructured("age", "Subject"),
        glmmx.CAR1("age", "Subject", by="Sex"),
        glmmx.Toeplitz("age", "Subject"),
    ],
)
def test_residual_structures_carry_over(structure):
    data = glmmx.datasets.load("orthodont")
    result = glmmx.glmm("distance ~ age", data, correlation=structure).fit()
    new = {"age": [12, 8, 10], "Subject": ["x"] * 3, "Sex": ["Male"] * 3}
    matrix = result.cov_resid["Male"] if structure.by else result.cov_resid
    expected = matrix.loc[new["age"], new["age"]].to_numpy()
    covariance_agrees(result.simulate(3000, 1, data=new).to_numpy(), expected)


def test_kept_effects_gaps_and_labels():
    new = zoo.frame()[:4].assign(x=[0.0, np.nan, 1.0, 2.0])
    result = zoo.fitted("poisson")
    draws = result.simulate(2000, 1, data=new, re=True)
    assert_allclose(draws.mean(axis=1), result.predict(new), 0.08)
    grades = zoo.fitted("ordinal").simulate(data=new)[0]
    assert grades.dtype == new["grade"].dtype
    assert grades.isna().tolist() == [False, True, False, False]


def test_a_pilot_keeps_its_coding_in_a_larger_design():
    pilot = glmmx.glmm("y ~ poly(x, 2) + (1|g)", zoo.frame()).fit()
    larger = pd.concat([zoo.frame().assign(g=lambda d, k=k: d["g"] + k) for k in "abc"])
    planned = glmmx.Study.from_result(pilot, larger.drop(columns="y"), {"Intercept": 10})
    expected = pilot.predict(larger, re=False) + 10 - pilot.params["Intercept"]
    assert_allclose(planned.simulate(1500, 1).mean(axis=1), expected, atol=0.2)
    assert planned.power(n=2, **QUIET).table["nobs"].iloc[0] == 720


def pilot(formula):
    data = trial(30).assign(arm=lambda d: pd.Categorical(d["arm"], ["drug", "control"]))
    y = np.random.default_rng(0).normal(size=90) + data["subject"] % 3
    return glmmx.glmm(formula, data.assign(y=y)).fit()


def test_a_new_design_has_the_reference_level_of_the_pilot():
    result, params = pilot("y ~ arm + (1|subject)"), {"arm[T.control]": 0.8}
    own, new = (
        glmmx.Study.from_result(result, data, params).power("arm[T.control]", 20, **QUIET).table
        for data in (None, trial(30))
    )
    assert_allclose(new, own)


def test_a_design_with_another_centre_is_warned_of():
    result = pilot("y ~ arm * center(time) + (1|subject)")
    glmmx.Study.from_result(result, trial(8)).power(n=2, **QUIET)
    later = glmmx.Study.from_result(result, trial(8).assign(time=lambda d: d["time"] + 2))
    with pytest.warns(InferenceWarning, match=r"centre.*center\(time\)"):
        later.power(n=2, **QUIET)


def test_a_sandwich_is_not_dropped_in_silence():
    with pytest.raises(ModelError, match="without its sandwich"):
        glmmx.Study.from_result(pilot("y ~ arm + (1|subject)").get_robustcov_results())


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ (0 + time|subject)", {}), ("y ~ 1", {"correlation": glmmx.CAR1("time", "subject")})],
)
def test_times_are_not_made_up(formula, options):
    data = trial().assign(y=lambda d: np.sin(d.index) + d["time"] * (d["subject"] % 4))
    planned = glmmx.Study.from_result(glmmx.glmm(formula, data, **options).fit())
    with pytest.raises(ModelError, match="values of 'time'"):
        planned.power("Intercept", along="time", sizes=[6], **QUIET)


def test_gaps_in_the_response_are_not_taken_for_dropout_in_silence():
    data = trial().assign(y=lambda d: np.where(d["time"] < 2, 1.0, np.nan))
    with pytest.warns(DataWarning, match="also the 12"):
        glmmx.Study.from_result(pilot("y ~ arm + (1|subject)"), data)

"""What a fit with a zero part, or with categories, gives afterwards."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmx
from further_families import FAMILIES, fitted, frame, model
from glmmx.exceptions import InferenceWarning, ModelError, RankWarning, UnseenLevelWarning
from glmmx.results.base import fitted_of
from pedigrees import random_pedigree

NEW = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "a": ["p", "q", "r"], "g": [0, 3, 7]})
X = np.array([[1, 0, 0, -1.0], [1, 1, 0, 0.5], [1, 0, 1, 2.0]])  # in the order of params


def delta(function, result, part="both"):
    """Return a function of the coefficients, and its standard errors."""
    at, covariance = result.coef_table(part=part)["coef"].to_numpy(), result.cov_params(part=part)
    slopes = np.array([function(at + s) - function(at - s) for s in 1e-6 * np.eye(len(at))]) / 2e-6
    return function(at), np.sqrt(
        np.einsum("a...,ab,b...->...", slopes, covariance.to_numpy(), slopes)
    )


def zip_parts(beta):
    return np.exp(X @ beta[:4]), special.expit(X[:, [0, 3]] @ beta[4:])


@pytest.mark.parametrize(
    ("name", "which", "formula"),
    [
        ("zip", "mean", lambda mean, chance: (1 - chance) * mean),
        ("zip", "zero", lambda mean, chance: chance + (1 - chance) * np.exp(-mean)),
        ("zip", "extra-zero", lambda mean, chance: chance),
        ("zip", "linear", lambda mean, chance: np.log(mean)),
        ("poisson_hurdle", "mean", lambda mean, chance: (1 - chance) * mean / -np.expm1(-mean)),
        ("poisson_hurdle", "conditional", lambda mean, chance: mean / -np.expm1(-mean)),
    ],
)
def test_predictions_by_the_delta_method(name, which, formula):
    found = fitted(name).get_prediction(NEW, False, which)
    expected = delta(lambda beta: formula(*zip_parts(beta)), fitted(name))
    assert_allclose([found.predicted_mean, found.se_mean], expected, rtol=1e-5)


def probabilities(beta, rows=X):
    return special.softmax(np.pad(rows @ beta.reshape(4, 2), ((0, 0), (1, 0))), axis=1)


def test_probabilities_of_categories_and_their_differences():
    result = fitted("multinomial")
    found = result.get_prediction(NEW, False)
    assert_allclose([found.predicted_mean, found.se_mean], delta(probabilities, result), rtol=1e-5)
    assert list(result.predict(NEW, which="linear")) == [1, 2]
    rows, means = X * [1, 1, 1, 0], result.emmeans("a", at={"x": 0}, which="mean")
    expected = delta(lambda beta: probabilities(beta, rows).T.ravel(), result)
    assert_allclose(means.table[["emmean", "se"]].T, expected, rtol=1e-5)
    expected = delta(lambda beta: -np.diff(probabilities(beta, rows)[:2], axis=0)[0], result)
    assert_allclose(
        means.pairs().xs("p - q", level="contrast")[["estimate", "se"]].T, expected, rtol=1e-5
    )
    logit = result.emmeans("a").pairs().loc[(2, "p - q")]
    assert logit["estimate"] == pytest.approx(-result.params["y[2]:a[T.q]"])


@pytest.mark.parametrize(
    "name", ["zinb", "nb_hurdle", "truncated_negative_binomial", "gamma_hurdle"]
)
def test_overall_means_are_predictions_of_the_cells(name):
    result = fitted(name)
    means, cells = (
        result.emmeans("a", at={"x": 0.5}, which="mean"),
        result.get_prediction(NEW.assign(x=0.5), False),
    )
    assert_allclose(
        means.table[["emmean", "se"]].T, [cells.predicted_mean, cells.se_mean], rtol=1e-5
    )
    assert means.pairs().loc["p / q", "estimate"] == pytest.approx(
        np.divide(*cells.predicted_mean[:2])
    )
    with pytest.raises(ModelError, match="not in the zero part|no zero part"):
        result.emmeans("a", part="zero")


def test_the_errors_of_the_effects_in_both_parts_are_joint():
    """Against the inverse of the dense Hessian in β and the effects, at the fitted variances."""
    result, data = fitted("zip"), frame("zip")
    fit, n = fitted_of(result).fit, len(data)
    z, x = np.kron(np.eye(2), np.eye(15)[data["g"]]), fit.problem.design.fixed.matrix
    second = fit.problem.family.kernel(fit.given, fit.eta)[2].reshape(2, 2, n)
    w = -np.block([[np.diag(each) for each in row] for row in second])
    given_beta = np.linalg.inv(
        z.T @ w @ z + np.diag(np.repeat(1 / result.varcomp["estimate"].to_numpy(), 15))
    )
    slopes = np.hstack([np.eye(n), -np.diag(special.expit(fit.eta[n:]))])  # of the log mean
    by_beta = slopes @ (x - z @ given_beta @ z.T @ w @ x)
    variances = (
        slopes @ z @ given_beta @ z.T @ slopes.T
        + by_beta @ result.cov_params(part="both").to_numpy() @ by_beta.T
    )
    found = result.get_prediction()
    assert_allclose(found.se_mean / found.predicted_mean, variances.diagonal() ** 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    "name", ["zinb", "nb_hurdle", "beta_hurdle", "truncated_poisson", "multinomial"]
)
def test_marginal_means_against_simulation(name):
    result = fitted(name)
    draws = result.simulate(1500, seed=1).to_numpy(dtype=float)
    expected = (draws == 2).mean() if name == "multinomial" else draws.mean()
    found = result.predict(which="marginal")
    assert (found[2] if name == "multinomial" else found).mean() == pytest.approx(
        expected, rel=0.012
    )


@pytest.mark.parametrize("name", ["zinb", "gamma_hurdle", "tweedie", "student_t", "beta"])
def test_intervals_hold_their_share_of_new_observations(name):
    result = fitted(name)
    limits = result.get_prediction(frame(name)[:60], re=False).conf_int(obs=True, alpha=0.2)
    draws = result.simulate(500, seed=2).to_numpy()[:60]
    assert 0.06 < (draws > limits[:, 1:]).mean() < 0.11
    assert (draws < limits[:, :1]).mean() < 0.11


def test_a_factor_stands_for_its_terms_in_both_parts():
    result = fitted("zip")
    assert_allclose(result.predict(NEW, re="g"), result.predict(NEW))
    assert_allclose(
        result.predict(NEW, "zero(g)", "conditional"), result.predict(NEW, False, "conditional")
    )
    with pytest.warns(UnseenLevelWarning):
        unseen = result.get_prediction(NEW.assign(g=99))
    assert (unseen.se_mean > 2 * result.get_prediction(NEW, False).se_mean).all()
    assert_allclose(result.predict_variance(NEW).iloc[0, :2], result.varcomp["estimate"])


def test_tests_take_the_part():
    result = fitted("zip")
    assert result.t_test("x = 0", part="zero").effect == pytest.approx(result.zero_params["x"])
    assert result.t_test([0, 1], part="zero").sd == pytest.approx(result.zero_bse["x"])
    both = result.coef_table(part="both")["coef"][["x", "zero(x)"]]
    expected = both @ np.linalg.solve(
        result.cov_params(part="both").loc[both.index, both.index], both
    )
    assert result.wald_test("x = 0, zero(x) = 0", part="both").statistic == pytest.approx(expected)
    assert list(result.anova(part="both").index) == ["x", "a", "zero(x)"]
    assert list(result.wald_test_terms(part="zero").table.index) == ["Intercept", "x"]
    assert "Zero inflation: logit of an extra zero" in str(result.summary())
    assert result.df_model == 4
    with pytest.raises(ModelError, match="no zero part"):
        fitted("beta").anova(part="zero")


def test_type_three_tests_of_categories_are_those_of_sum_coding():
    ours = model("multinomial", "a * b + (1 | g)").fit().anova()
    coded = model("multinomial", "C(a, Sum) * C(b, Sum) + (1 | g)").fit().wald_test_terms().table
    assert_allclose(ours["statistic"], np.ravel(coded["statistic"][1:].tolist()), rtol=1e-4)
    assert ours["df_num"].tolist() == [4, 2, 4]


def test_which_models_are_nested():
    plain, hurdle = (
        glmmx.glmm("y ~ x + a + (1 | g)", frame("zip"), family="poisson").fit(),
        fitted("poisson_hurdle"),
    )
    test = model("zip", zeros="~ 1").fit().compare_lr_test(plain)
    assert test.df == 1
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    with pytest.warns(InferenceWarning, match="no extra zeros to act on"):
        assert fitted("zip").compare_lr_test(plain).df == 3
    assert "at its limit" in fitted("nb_hurdle").compare_lr_test(hurdle).description
    for full, restricted in [
        (hurdle, plain),
        (fitted("zinb"), hurdle),
        (fitted("zinb1"), fitted("zinb")),
    ]:
        with pytest.raises(ModelError, match="not nested"):
            full.compare_lr_test(restricted)
    with pytest.raises(ModelError, match="any zero part in both"):
        model("zip", zeros="~ 1").fit().compare_f_test(plain)
    normal = glmmx.glmm("y ~ x + a + (1 | g)", frame("tweedie")).fit()
    with pytest.raises(ModelError, match="a probability and another a density"):
        glmmx.compare_models(fitted("tweedie"), normal)


@pytest.mark.parametrize("name", FAMILIES)
def test_saving_simulating_and_starting_again(name):
    result, file = fitted(name), io.BytesIO()
    result.save(file)
    loaded = glmmx.GLMMResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(*(each.simulate(2, 0) for each in (loaded, result)))
    start = {"params": result.params, **result.varcomp["estimate"]}
    start |= {} if result.zero_params is None else {"zero_params": result.zero_params}
    again = result.model.fit(start)
    assert again.n_iter <= 2
    assert again.llf == pytest.approx(result.llf, abs=1e-7)


@pytest.mark.parametrize(
    "name", ["zinb", "nb_hurdle", "gamma_hurdle", "beta_binomial", "tweedie", "multinomial"]
)
def test_quantile_residuals_are_normal_if_the_model_holds(name):
    assert stats.kstest(fitted(name).resid_quantile(), "norm").pvalue > 0.05


def test_the_bootstrap_and_many_responses_name_both_parts():
    result = fitted("zip")
    samples = result.bootstrap(n=2, seed=0, progress=False).samples
    table = result.model.fit_many(result.simulate(2, 0), progress=False).query("response == 1")
    assert list(samples)[4:] == ["zero(Intercept)", "zero(x)", "var(g)", "var(zero(g))"]
    assert table["kind"].tolist()[3:6] == ["fixed", "zero", "zero"]
    assert_allclose(samples.loc[1], table["estimate"], atol=2e-3)
    limits = result.conf_int(method="bootstrap", part="zero", n=2, seed=0, progress=False)
    assert_allclose(limits.mean(axis=1), samples.mean()[4:6])


@pytest.mark.parametrize(("name", "own"), [("student_t", "df"), ("tweedie", "power")])
def test_a_profile_of_the_own_parameter_is_that_of_fits_that_hold_it(name, own):
    result = model(name, "x + a").fit()
    for limit in result.varcomp_conf_int(method="profile").loc[own]:
        held = model(name, "x + a", family_params={own: limit}).fit()
        assert result.compare_lr_test(held).pvalue == pytest.approx(0.05, abs=1e-3)
    low, high = result.varcomp_conf_int().loc[own]
    assert low < result.family_params[own] < high


def test_a_missing_value_in_the_zero_part_costs_its_row():
    data = frame("zip")
    data.loc[data.index[:5], "e"] = np.nan
    result = model("zip", zeros="~ offset(e)", data=data).fit()
    assert result.llf == pytest.approx(model("zip", zeros="~ offset(e)", data=data[5:]).fit().llf)
    assert result.predict(data).isna().sum() == 5


def test_a_pedigree_serves_both_parts_and_a_dot_repeats_the_terms():
    data, pedigree = (
        frame("poisson_hurdle").eval("g = g + 11"),
        glmmx.Pedigree(random_pedigree(25, 6, seed=1)),
    )
    whole = model("poisson_hurdle", zeros="~ .", data=data, relmat={"g": pedigree}).fit()
    zeros = glmmx.glmm(
        "I(y == 0) ~ x + a + (1 | g)", data, family="binomial", relmat={"g": pedigree}
    ).fit()
    assert_allclose(whole.random_effects["zero(g)"], zeros.random_effects["g"], atol=1e-4)


def test_bars_over_categories():
    assert model("multinomial", "x + diag(1 | g)").fit().cov_re["g"].loc["y[1]", "y[2]"] == 0
    data = frame("multinomial")
    members = model("multinomial", "x + a + (1 | mm(g, k))", data=data.assign(k=data["g"])).fit()
    found, expected = (
        members.get_prediction(NEW.assign(k=NEW["g"])),
        fitted("multinomial").get_prediction(NEW),
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), atol=1e-4)
    with pytest.raises(ModelError, match="cannot take cs"):
        model("multinomial", "x + cs(0 + a | g)")


def test_a_level_with_only_zeros_is_an_empty_cell_of_a_hurdle():
    data = frame("poisson_hurdle").eval("y = y * (a != 'p')")
    with pytest.warns(RankWarning, match="in the rows that are not zero"):
        whole = model("poisson_hurdle", data=data).fit()
    rest = glmmx.glmm("y ~ x + a + (1 | g)", data[data["y"] > 0], family="truncated_poisson").fit()
    assert_allclose(whole.anova(2), rest.anova(2), rtol=1e-3)
    assert_allclose(whole.drop1().iloc[:, :2], rest.drop1().iloc[:, :2], atol=1e-5)
    with pytest.warns(InferenceWarning, match="not estimable"):
        assert whole.emmeans("a", which="mean").table["emmean"].isna().tolist() == [
            True,
            False,
            False,
        ]
    with pytest.warns(RankWarning, match="unlike any"):
        whole.predict()
    assert whole.refit(frame("poisson_hurdle")["y"]).llf == pytest.approx(
        fitted("poisson_hurdle").llf
    )
    with pytest.raises(ModelError, match="nothing tells its dispersion"):
        model("nb_hurdle", "x", data=data, scale_formula="~ a")


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.GLMMWarning")
@pytest.mark.parametrize("seed", range(6))
def test_levels_without_extra_zeros_have_equal_means_and_no_test(seed):
    rng, data = np.random.default_rng(seed), frame("zip")
    data["y"] = rng.poisson(3 * np.exp(rng.normal(0, 0.5, 15))[data["g"]]) + (data["a"] != "r")
    result = model("zip", "x + (1 | g)", "~ a", data=data).fit()
    equal = result.emmeans("a", which="mean").pairs().loc["p / q"]
    assert equal["estimate"] == 1
    assert np.isnan(equal["pvalue"])
    assert np.isfinite(result.get_prediction().summary_frame()).all(axis=None)


@pytest.mark.filterwarnings("ignore:Singular fit")
@pytest.mark.parametrize("seed", [1, 4])
def test_an_interval_near_the_log_series_limit(seed):
    y = np.random.default_rng(seed).logseries(0.9, 300) * (np.arange(300) % 4 > 0)
    result = glmmx.glmm("y ~ 1", {"y": y}, family="negative_binomial", hurdle="~ 1").fit()
    expected = np.quantile(result.simulate(100, 0), 0.975)
    assert result.get_prediction().conf_int(obs=True)[0, 1] == pytest.approx(expected, abs=2)

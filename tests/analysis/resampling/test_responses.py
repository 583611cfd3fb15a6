import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import DataError, InferenceWarning, ModelError


@pytest.mark.parametrize("name", ["slopes", "no_random", "strata", "ratio", "pedigree", "ar1"])
def test_simulated_responses_have_the_models_mean_and_covariance(name):
    result, (exog, z, prior, residual) = zoo.fitted(name), zoo.dense(name)
    errors = result.simulate(600, seed=3).to_numpy() - (exog @ result.params.to_numpy())[:, None]
    values, vectors = np.linalg.eigh(z @ prior @ z.T + residual)
    scores = vectors.T @ errors / values[:, None] ** 0.5
    # In each direction the mean square is a chi-square over its 600 degrees of freedom.
    assert np.abs((scores**2).mean(axis=1) - 1).max() < 4.5 * (2 / 600) ** 0.5
    assert (scores**2).mean() == pytest.approx(1, abs=0.012)


@pytest.mark.parametrize("name", ["poisson", "binomial", "negative_binomial", "gamma"])
def test_simulated_means_are_the_marginal_or_the_fitted_ones(name):
    result = zoo.fitted(name)
    for re, expected in ((False, result.predict(which="marginal")), (["g"], result.fittedvalues)):
        totals = result.simulate(400, seed=0, re=re).sum()
        assert abs(totals.mean() - expected.sum()) < 3.5 * totals.sem()


def test_categories_are_simulated_by_their_labels():
    result = zoo.fitted("ordinal")
    draws = result.simulate(300, seed=0)
    assert draws[0].dtype == zoo.frame()["grade"].dtype
    shares = pd.Series(draws.to_numpy().ravel()).value_counts(normalize=True)
    expected = result.predict(which="marginal").mean()
    assert_allclose(shares[expected.index], expected, atol=0.01)
    assert set(zoo.fitted("binary").simulate(seed=0)[0]) == {"no", "yes"}


def test_seeds():
    result = zoo.fitted("slopes")
    assert result.simulate(2, seed=5).equals(result.simulate(4, seed=5)[[0, 1]])
    assert not result.simulate().equals(result.simulate())
    first, second = (result.simulate(seed=np.random.default_rng(1)) for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize(
    ("formula", "options", "how", "message"),
    [
        ("count ~ (1|g)", {"weights": 0.5}, {}, "a weight of"),
        (
            "count ~ (1|g)",
            {},
            {"method": "schall", "scale": "estimate"},
            "only a mean and a variance",
        ),
        (
            "count ~ x",
            {"correlation": glmmx.AR1("time", "g")},
            {"method": "schall"},
            "working correlation",
        ),
    ],
)
def test_without_a_distribution_simulation_is_refused(formula, options, how, message):
    result = glmmx.glmm(formula, zoo.frame(), family="poisson", **options).fit(**how)
    for call in (result.simulate, result.bootstrap):
        with pytest.raises(ModelError, match=message):
            call()


@pytest.mark.parametrize(
    "name", ["strata", "pedigree", "ar1", "poisson", "binary", "gar", "ordinal"]
)
def test_a_refit_is_the_fit_of_a_new_model(name):
    result, data = zoo.fitted(name), zoo.frame()
    new, trials = result.simulate(seed=2)[0], data["s"] + data["f"]
    if name == "gar":
        data["s"], data["f"] = (new * trials).round(), (trials - new * trials).round()
        assert_allclose(result.refit(data[["s", "f"]]).params, result.refit(new).params)
    else:
        data[result.model.endog_names] = new
    again, fresh = result.refit(new.sort_index()), zoo.fit(name, data)
    pd.testing.assert_frame_equal(again.coef_table(), fresh.coef_table())
    assert_allclose(again.model.endog, fresh.model.endog)


def test_a_refit_keeps_the_estimator():
    model = zoo.fitted("slopes").model
    minque = model.fit({"g": [3.0, 0.1], "Residual": 1.0}, algorithm="minque")
    for result in (minque, model.fit().get_robustcov_results("CR2")):
        pd.testing.assert_frame_equal(result.refit(model.endog).coef_table(), result.coef_table())


def test_a_response_for_all_rows_or_for_those_used():
    data = zoo.frame()
    result = glmmx.glmm("y ~ x + (1|g)", data.assign(x=data["x"].mask(data["h"] == 0))).fit()
    used = data.loc[data["h"] != 0, "y"]
    for given in (
        data["y"],
        data["y"].sort_index(),
        data["y"].tolist(),
        used,
        used.to_numpy(),
        data[["y"]],
    ):
        assert_allclose(result.refit(given).params, result.params)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("slopes", lambda d: d["y"].to_numpy()[1:], "has length 239"),
        ("slopes", lambda d: d["y"].reset_index(drop=True), "does not match the index"),
        (
            "slopes",
            lambda d: d["y"].mask(d.index == 1007),
            "missing in 1 of the rows used, first in row 1007",
        ),
        ("slopes", lambda d: d["y"].mask(d.index == 1007, np.inf), "infinite in row 1007"),
        ("slopes", lambda d: d["env"], "holds text"),
        ("slopes", lambda d: "y", "a value for each row"),
        ("slopes", lambda d: d[["y", "x"]], "fit_many"),
        ("poisson", lambda d: d["y"], "must be zero or positive"),
        ("gar", lambda d: d[["s", "s"]], "add up to the model's trials"),
        ("binary", lambda d: d["env"], "'dry', which is not among"),
        (
            "ordinal",
            lambda d: d["grade"].mask(d["grade"] == "fair", "poor"),
            "no row in the category 'fair'",
        ),
    ],
)
def test_a_bad_response_is_named(name, change, message):
    with pytest.raises(DataError, match=message):
        zoo.fitted(name).refit(change(zoo.frame()))


def test_many_responses_give_the_tables_of_single_fits():
    data = zoo.frame()
    model = glmmx.glmm("y ~ x + (1|g)", data)
    responses = data[["trait", "positive"]].assign(flat=1.0, holes=data["y"].mask(data["h"] == 0))
    with pytest.warns(InferenceWarning, match="No fit of 'flat':"):
        table = model.fit_many(responses, reml=False, progress=False).set_index(
            ["response", "term"]
        )
    for name in ("trait", "positive", "holes"):
        single = glmmx.glmm(f"{name} ~ x + (1|g)", data.assign(**responses)).fit(reml=False)
        own = table.loc[name]
        assert (own["nobs"] == single.nobs).all()
        assert_allclose(own.loc[own["kind"] == "fixed", "estimate":"upper"], single.coef_table())
        assert_allclose(
            own.loc[["g", "Residual"], ["estimate", "se"]], single.varcomp[["estimate", "se"]]
        )
        assert_allclose(own["llf"], single.llf)
    assert "is constant" in table.loc["flat", "note"].item()
    with pytest.raises(ModelError, match="Did you mean 'reml'"):
        model.fit_many(responses, remll=True)


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
def test_many_responses_equal_single_fits_on_the_boundary_too():
    data, formula = glmmx.datasets.load("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    model = glmmx.glmm(formula, data)
    noise = np.random.default_rng(0).normal(size=(len(data), 6))
    responses = data[["Reaction"]].to_numpy() + noise * np.geomspace(10, 300, 6)
    table = model.fit_many(responses, progress=False)
    assert set(table["singular"]) == {False, True}
    for name, own in table.groupby("response"):
        single = glmmx.glmm(formula, data.assign(Reaction=responses[:, name])).fit()
        assert list(own["term"]) == [*single.params.index, *single.varcomp.index]
        assert_allclose(own.iloc[:2].loc[:, "estimate":"upper"], single.coef_table())
        assert_allclose(own.iloc[2:][["estimate", "se"]], single.varcomp[["estimate", "se"]])


def test_many_ordinal_responses():
    result = zoo.fitted("ordinal")
    table = result.model.fit_many({"again": zoo.frame()["grade"]}, progress=False)
    assert_allclose(table.loc[table["kind"] == "threshold", "estimate"], result.thresholds)

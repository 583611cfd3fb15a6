import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.datasets import load
from glmmx.exceptions import DataError, InferenceWarning, ModelError, RankWarning

R = json.loads((Path(__file__).parents[2] / "reference/postestimation.json").read_text())


def agree(table, expected, rtol=2e-4):
    order = ["estimate", "se", "df", "lower", "upper", "statistic", "pvalue"]
    table = table if "emmean" in table else table[order]
    assert_allclose(table, np.array(expected, dtype=float), rtol, 1e-6)


@pytest.fixture(scope="module")
def pups():
    return glmmx.glmm("weight ~ Treatment * sex + Lsize + (1|Litter)", load("ratpupweight")).fit()


@pytest.mark.parametrize("adjust", ["tukey", "holm", "bonferroni", "none"])
def test_means_and_pairs_agree_with_emmeans(pups, adjust):
    means = pups.emmeans("Treatment", ddf="kenward-roger")
    agree(means.table, R["pups"]["means"])
    agree(means.pairs(adjust), R["pups"][adjust])
    assert list(means.pairs(adjust).index) == ["Control - High", "Control - Low", "High - Low"]


def test_contrasts_in_any_form(pups):
    means = pups.emmeans("Treatment", ddf="kenward-roger")
    rows = [[1, -0.5, -0.5], [0, 1, 1]]
    frame = pd.DataFrame(rows, columns=["Control", "High", "Low"]).iloc[:, ::-1]
    for weights in (rows, np.array(rows), frame, {"a": rows[0], "b": {"Low": 1, "High": 1}}):
        agree(means.contrast(weights, "holm"), R["pups"]["custom"])
    assert_allclose(means.contrast({"Control": 1, "Low": -1}), means.pairs("none")[1:2])


def test_by_and_at(pups):
    means = pups.emmeans("Treatment", by="sex", at={"Lsize": 10})
    agree(means.table, R["by_sex"]["means"])
    agree(means.pairs(), R["by_sex"]["tukey"])
    assert means.pairs().index[3] == ("Male", "Control - High")


def test_two_factors_and_a_curve():
    oats = load("oats")
    result = glmmx.glmm("yield ~ Variety * C(nitro) + (1|Block/Variety)", oats).fit()
    means = result.emmeans(["Variety", "nitro"], ddf="kenward-roger")
    agree(means.table, R["oats"]["means"])
    agree(means.pairs(), R["oats"]["tukey"], 2e-3)
    result = glmmx.glmm("yield ~ Variety + poly(nitro, 2) + (1|Block/Variety)", oats).fit()
    agree(result.emmeans("nitro", at={"nitro": [0.1, 0.5]}).table, R["oats"]["curve"])


def test_probabilities_and_odds_ratios():
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    means = (
        glmmx.glmm(formula, load("cbpp"), family="binomial").fit().emmeans("period", which="mean")
    )
    agree(means.table, R["cbpp"]["means"])
    agree(means.pairs(), R["cbpp"]["tukey"], 1e-3)
    assert means.pairs().index[0] == "1 / 2"


@pytest.mark.parametrize("form", ["term", "column", "array"])
def test_rates_and_their_ratios(form):
    owls, formula = load("owls"), "SiblingNegotiation ~ FoodTreatment + SexParent + (1|Nest)"
    formula += " + offset(log(BroodSize))" * (form == "term")
    exposure = {"column": "BroodSize", "array": owls["BroodSize"]}.get(form)
    result = glmmx.glmm(formula, owls, family="poisson", exposure=exposure).fit()
    means = result.emmeans(
        "FoodTreatment", at={"exposure" if form == "array" else "BroodSize": 4}, which="mean"
    )
    agree(means.table, R["owls"]["means"])
    agree(means.pairs(), R["owls"]["tukey"])
    typical = result.emmeans("FoodTreatment", which="mean").table["emmean"]
    assert_allclose(typical, means.table["emmean"] * owls["BroodSize"].mean() / 4)


def test_latent_means_and_category_probabilities():
    result = glmmx.glmm("rating ~ temp + contact + (1|judge)", load("wine"), family="ordinal").fit()
    agree(result.emmeans("temp").table, R["wine"]["means"], 1e-3)
    agree(result.emmeans("temp").pairs(), R["wine"]["tukey"], 1e-3)
    table = result.emmeans(["temp", "contact"], which="mean").table
    assert table.index.names == ["temp", "contact", "rating"]
    agree(table[["emmean", "se"]], np.array(R["wine"]["probabilities"])[:, :2], 1e-3)


@pytest.mark.parametrize("name", zoo.KINDS)
def test_means_are_averages_of_predictions_over_the_grid(name):
    result, data = zoo.fitted(name), zoo.frame()
    grid = pd.merge(data[["env"]].drop_duplicates(), data[["herd"]].drop_duplicates(), how="cross")
    grid = grid.assign(x=data["x"].mean(), size=data["size"].mean())
    expected = result.predict(grid, re=False, which="linear").groupby(grid["env"]).mean()
    shift = 0 if result.thresholds is None else result.thresholds.mean()
    assert_allclose(result.emmeans("env").table["emmean"], expected - shift, 1e-8)


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abcde"), (300, 16))).add_prefix("f")
    result = glmmx.glmm("y ~ " + " + ".join(data), data.assign(y=rng.normal(size=300))).fit()
    params = result.params
    others = params[~params.index.str.startswith(("f0[", "Intercept"))].sum() / 5
    assert result.emmeans("f0").table["emmean"].iloc[0] == pytest.approx(
        params["Intercept"] + others
    )


def test_means_that_need_an_empty_cell_are_nan():
    data = zoo.frame().assign(side=lambda d: d["x"] > 0, two=lambda d: d["h"] % 2)
    data = data[~(data["side"] & (data["env"] == "wet"))]
    with pytest.warns(RankWarning):
        result = glmmx.glmm("y ~ env * side + two + (1|g)", data).fit()
    with pytest.warns(InferenceWarning, match="means are not estimable, and are NaN: 'wet'"):
        means = result.emmeans("env")
    assert means.table.isna().sum(axis=1).tolist() == [0, 0, 5]
    with pytest.warns(InferenceWarning, match="contrasts are not estimable"):
        assert_allclose(means.pairs()[:1], means.pairs("none")[:1])
    assert result.emmeans("env", at={"side": False}).table.notna().all(axis=None)
    with pytest.warns(InferenceWarning):
        means = result.emmeans("two")
    assert means.pairs()["estimate"].iloc[0] == pytest.approx(-result.params["two"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.emmeans("treatment"), "Did you mean 'Treatment'"),
        (lambda r: r.emmeans("Litter"), "is a random group"),
        (lambda r: r.emmeans("sex", by="sex"), "named twice"),
        (lambda r: r.emmeans("sex", at={"size": 1}), "Did you mean 'Lsize'"),
        (lambda r: r.emmeans("sex", at={"Lsize": []}), "distinct ones"),
        (lambda r: r.emmeans("sex", at={"Treatment": "Mid"}), "has not seen"),
        (lambda r: r.emmeans("Lsize").pairs(), "only one mean"),
        (lambda r: r.emmeans("sex").pairs("sidak"), "Unknown adjust"),
        (lambda r: r.emmeans("sex").contrast([1, 0, -1]), "must be 2 numbers"),
        (lambda r: r.emmeans("sex").contrast({"male": 1}), "the levels are 'Female', 'Male'"),
        (lambda r: r.emmeans("sex").contrast([1, -1], "tukey"), "is for pairs"),
        (lambda r: zoo.from_arrays().emmeans("x1"), "made from a formula"),
    ],
)
def test_errors_name_the_cause(pups, call, message):
    with pytest.raises((ModelError, DataError), match=message):
        call(pups)

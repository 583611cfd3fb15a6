"""Slopes, named contrasts, weights, nesting and letters, against emmeans (reference/report.R)."""

import itertools
import json
import pickle
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.datasets import load
from glmmx.exceptions import InferenceWarning, ModelError, RankWarning
from glmmx.postestimation.letters import compact_letters

R = json.loads((Path(__file__).parents[2] / "reference" / "report.json").read_text())
OATS = load("oats").drop(index=[0, 1, 6, 29])


@cache
def pups():
    formula = "weight ~ Treatment * sex + Treatment * Lsize + I(Lsize**2) + (1|Litter)"
    return glmmx.glmm(formula, load("ratpupweight")).fit()


@cache
def oats():
    return glmmx.glmm("yield ~ Variety * C(nitro) + (1|Block/Variety)", OATS).fit()


def agree(table, expected, rtol=1e-3, atol=1e-6):
    expected = np.array(expected, dtype=float)
    columns = [table.columns[0], "se", "df", "lower", "upper", "statistic", "pvalue"]
    assert_allclose(table[columns[: expected.shape[1]]], expected, rtol, atol)


def test_slopes_of_a_curve():
    slopes = pups().emtrends("Treatment", var="Lsize", at={"Lsize": 10})
    agree(slopes.table, R["pups"]["slopes"])
    agree(slopes.pairs(), R["pups"]["slope_pairs"])


def test_slopes_of_probabilities():
    formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    result = glmmx.glmm(formula, load("cbpp"), family="binomial").fit()
    agree(result.emtrends("period", "period", at={"period": [1, 3]}, which="mean").table, R["cbpp"])


@pytest.mark.parametrize("name", ["slopes", "poisson", "gar", "ordinal", "wide"])
def test_a_straight_line_has_its_coefficient_and_equal_slopes(name):
    result = zoo.fitted(name)
    expected = result.coef_table().loc["x", ["coef", "se", "df"]]
    assert_allclose(result.emtrends(var="x").table.iloc[0, :3], expected, 1e-6)
    pairs = result.emtrends("env", var="x").pairs()
    assert (pairs["estimate"] == 0).all()
    assert pairs["pvalue"].isna().all()


def test_what_has_no_slope():
    with pytest.raises(ModelError, match="is a factor"):
        oats().emtrends("Variety", var="nitro")
    result = glmmx.glmm("y ~ time + I(time > 3)", zoo.frame()).fit()
    with pytest.raises(ModelError, match="jumps"):
        result.emtrends(var="time", at={"time": 3})
    assert_allclose(result.emtrends(var="time").table["trend"], result.params["time"])


def test_proportional_weights():
    agree(pups().emmeans("Treatment", weights="proportional").table, R["pups"]["proportional"])
    some = pups().emmeans("sex", weights="proportional", at={"Treatment": ["High", "Low"]})
    agree(some.table, R["pups"]["by_size"])


def test_proportions_count_the_records_of_a_table():
    data = zoo.frame().assign(arm=lambda d: d["h"] < 3)
    models = [
        glmmx.glmm("count ~ env * arm", rows, family="poisson", weights=weights)
        for rows, weights in ((data, "size"), (data.loc[data.index.repeat(data["size"])], None))
    ]
    assert_allclose(*(m.fit().emmeans("env", weights="proportional").table for m in models), 1e-5)


def test_named_contrasts():
    by_sex = pups().emmeans("Treatment", by="sex")
    agree(by_sex.contrast("consecutive", "fdr"), R["pups"]["consecutive"])
    agree(oats().emmeans("nitro").contrast("polynomial"), R["oats"]["polynomial"])
    crossed = oats().emmeans(["Variety", "nitro"]).contrast(["control", "polynomial"])
    agree(crossed, R["oats"]["interaction"])
    assert crossed.index[1] == ("Marvellous - Golden Rain", "quadratic")


def test_dunnett_agrees_with_the_multivariate_t():
    """R's values have a Monte Carlo error of about 0.001, and whole degrees of freedom."""
    means = pups().emmeans("Treatment", weights="proportional")
    tables = (
        means.contrast("control", "dunnett", control="Low"),
        oats().emmeans("nitro", by="Variety").contrast("control", "dunnett"),
    )
    for table, expected in zip(tables, (R["pups"]["control"], R["oats"]["dunnett"]), strict=True):
        expected = np.array(expected)
        agree(table, expected[:, :3])
        assert_allclose(table["pvalue"], expected[:, 6], atol=0.002)
        assert_allclose(table["upper"] - table["estimate"], expected[:, 4] - expected[:, 0], 0.005)


def test_polynomials_follow_unequal_steps():
    data = zoo.frame().assign(dose=lambda d: 2.0 ** (d["h"] % 4))
    result = glmmx.glmm("y ~ dose + (1|g)", data).fit()
    table = result.emmeans("dose", at={"dose": [1, 2, 4, 8]}).contrast("polynomial")
    assert_allclose(table["estimate"].iloc[1:], 0, atol=1e-12)
    assert table["pvalue"].iloc[1:].isna().all()
    assert_allclose(table["statistic"].iloc[0], result.tvalues["dose"])


@pytest.mark.parametrize("left", R["undone"])
def test_a_transformed_response(left):
    result = glmmx.glmm(f"{left} ~ Variety + nitro + (1|Block/Variety)", OATS).fit()
    means = pickle.loads(pickle.dumps(result)).emmeans("Variety", which="original")
    agree(means.table, R["undone"][left]["means"])
    agree(means.pairs(), R["undone"][left]["pairs"])


def test_other_transformations_are_refused():
    def log(y):
        return 1 / y

    for left in ("I(1 / positive)", "log(positive)"):
        with pytest.raises(ModelError, match="undoes log"):
            glmmx.glmm(f"{left} ~ env", zoo.frame()).fit().emmeans("env", which="original")


@pytest.mark.parametrize(
    "right", ["Treatment + C(Litter)", "Treatment/C(Litter)", "Treatment/C(turn)"]
)
def test_nested_factors(right):
    data = load("ratpupweight")
    data["turn"] = data.groupby("Treatment")["Litter"].rank(method="dense")
    with pytest.warns(RankWarning):
        result = glmmx.glmm(f"weight ~ {right} + sex", data).fit()
    agree(result.emmeans("Treatment").table, R["nested"]["equal"])
    agree(result.emmeans("sex").table, R["nested"]["sex"])
    inner = result.emmeans("turn" if "turn" in right else "Litter", by="Treatment")
    agree(inner.table, R["nested"]["inner"])
    assert len(inner.pairs()) == 45 + 21 + 45
    shares = data.groupby(["Treatment", "Litter"]).size()
    expected = (shares * inner.table["emmean"].to_numpy()).groupby("Treatment").sum()
    found = result.emmeans(["Treatment", "sex"], weights="proportional").table["emmean"]
    assert_allclose(found.groupby("Treatment").mean(), expected / shares.groupby("Treatment").sum())


def test_letters_join_the_same_pairs_as_multcomps():
    found = oats().emmeans(["Variety", "nitro"]).letters()["letters"]
    for (a, b), (c, d) in zip(
        *(itertools.combinations(e, 2) for e in (found, R["oats"]["letters"])), strict=True
    ):
        assert set(a).isdisjoint(b) == set(c).isdisjoint(d)
    assert found.loc[("Marvellous", 0.6)].startswith("a")


@given(st.integers(1, 9), st.integers(0, 10**6))
def test_two_means_share_a_letter_just_if_they_do_not_differ(count, seed):
    rng = np.random.default_rng(seed)
    differs = rng.random(count * (count - 1) // 2) < rng.random()
    found = compact_letters(rng.normal(size=count), differs)
    assert all(found)
    assert [set(a).isdisjoint(b) for a, b in itertools.combinations(found, 2)] == differs.tolist()


def test_every_table_says_what_it_is():
    means = zoo.fitted("poisson").emmeans("env", which="mean")
    size = zoo.frame()["size"].mean()
    shared = ["Held: x = ", f"size = {size:.5g}", f"Offset: {np.log(size):.5g}", "typical group"]
    wanted = {
        "back-transformed from the log scale": means,
        "ratios of means of count": means.pairs().round(2),
        "Adjustment: Dunnett": means.contrast("control", "dunnett"),
        "share a letter": means.letters(),
    }
    for words, table in wanted.items():
        for text in (" ".join(repr(table).split()), table._repr_html_()):
            assert all(each in text for each in [words, *shared])
    assert "Averaged with equal weights over: sex (Female, Male)" in repr(
        pups().emmeans("Treatment")
    )
    assert type(np.exp(means.table)) is pd.DataFrame


def test_labels_stay_text():
    data = zoo.frame().assign(env=lambda d: "<b>\n" + d["env"], arm=lambda d: "<i>" + d["ill"])
    means = glmmx.glmm("y ~ env * arm", data).fit().emmeans("env")
    for table in (means, means.pairs(), means.letters(), means.contrast("polynomial")):
        assert "<b>" not in table._repr_html_()
        assert "<i>" not in table._repr_html_()


def test_the_means_of_a_wide_factor_need_no_square_matrix():
    rng, count = np.random.default_rng(0), 4000
    data = pd.DataFrame({"herd": np.arange(3 * count) % count, "y": rng.normal(size=3 * count)})
    result = glmmx.glmm("y ~ C(herd)", data).fit()
    tracemalloc.start()
    table = result.emmeans("herd").table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count**2 / 4
    assert_allclose(table["emmean"], data.groupby("herd")["y"].mean(), atol=1e-9)
    assert_allclose(table["se"], np.sqrt(result.scale / 3))


SPELLED = OATS.assign(dose=OATS["nitro"].map({0.0: "none", 0.2: "low", 0.4: "mid", 0.6: "high"}))
DOSES = ["none", "low", "mid", "high"]


@pytest.mark.parametrize("function", ["ordered", "C", "factor"])
@pytest.mark.parametrize(
    ("factors", "kind"),
    [
        *(("dose", kind) for kind in ("polynomial", "consecutive", "control")),
        (["Variety", "dose"], ["control", "polynomial"]),
        (["dose", "Variety"], "consecutive"),
    ],
)
def test_contrasts_follow_the_order_in_the_formula(function, factors, kind):
    declared = SPELLED.assign(dose=pd.Categorical(SPELLED["dose"], DOSES))
    expected, found = (
        glmmx.glmm(f"yield ~ Variety * {term} + (1|Block)", data).fit().emmeans(factors)
        for term, data in (("dose", declared), (f"{function}(dose, levels={DOSES})", SPELLED))
    )
    listed = found.table.index.unique("dose").tolist()
    assert listed == (DOSES if function == "ordered" else sorted(DOSES))
    expected, found = expected.contrast(kind), found.contrast(kind)
    assert found.index.equals(expected.index)
    assert_allclose(found, expected, 1e-4, 1e-6)


def test_polynomial_contrasts_say_how_they_space_the_levels():
    data = SPELLED.assign(kilos=100 * SPELLED["nitro"] ** 2)
    for term, name, words in (("C(kilos)", "kilos", "their values"), ("dose", "dose", "equal")):
        result = glmmx.glmm(f"yield ~ {term} + (1|Block)", data).fit()
        assert words in result.emmeans(name).contrast("polynomial").attrs["notes"][1]


def test_the_zero_part_does_not_speak_of_the_offset_of_the_mean():
    options = {"family": "poisson", "exposure": "size", "zero_inflation": "~env"}
    result = glmmx.glmm("count ~ env + x", zoo.frame(), **options).fit()
    assert "Offset" in repr(result.emmeans("env"))
    notes = repr(result.emmeans("env", part="zero"))
    assert "Offset" not in notes
    assert "Held" not in notes


@pytest.mark.parametrize("term", ["relevel(dose, 'none')", "C(dose, Treatment('none'))"])
def test_the_control_is_the_reference_level(term):
    result = glmmx.glmm(f"yield ~ {term} + (1|Block)", SPELLED).fit()
    found = result.emmeans("dose").contrast("control")
    assert found.index.tolist() == ["high - none", "low - none", "mid - none"]
    assert_allclose(found["estimate"], result.params.iloc[1:])


def test_a_list_of_weights_warns_if_the_formula_has_another_order():
    result = glmmx.glmm(f"yield ~ C(dose, levels={DOSES}) + (1|Block)", SPELLED).fit()
    with pytest.warns(InferenceWarning, match="rows of the table, 'high', 'low'"):
        listed = result.emmeans("dose").contrast([1, -1, 0, 0])
    assert_allclose(listed, result.emmeans("dose").contrast({"high": 1, "low": -1}))
    pytest.importorskip("matplotlib")
    ticks = result.plot_emmeans("dose").axes[0].get_xticklabels()
    assert [each.get_text() for each in ticks] == DOSES

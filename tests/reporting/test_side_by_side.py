"""Tables for a paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.datasets import load
from glmmx.exceptions import ModelError


def fit(right, **options):
    return glmmx.glmm(f"Reaction ~ {right}", load("sleepstudy")).fit(**options)


def cells(table):
    return [[cell.data for cell in row] for row in table.tables[0]]


def test_it_has_the_published_numbers():
    table = glmmx.summary_col(fit("Days + (1|Subject)"), fit("Days + (Days|Subject)"), stars=True)
    rows = cells(table)
    assert rows[3:5] == [["Days", "10.5***", "10.5***"], ["", "(0.804)", "(1.55)"]]
    by_label = {label: own for label, *own in rows}
    assert by_label["var(Subject: Intercept)"] == ["1378.2", "612.1"]
    assert by_label["var(Subject: Days)"] == ["", "35.1"]
    assert by_label["N"] == ["180", "180"]
    assert by_label["Groups: Subject"] == ["18", "18"]
    assert by_label["AIC"] == ["1794.5", "1755.6"]
    assert "REML criteria" not in table.as_text()
    assert table.as_latex().count(r"\midrule") == 4


def test_it_says_when_criteria_do_not_compare():
    assert (
        "REML criteria"
        in glmmx.summary_col(fit("Days + (1|Subject)"), fit("(1|Subject)")).as_text()
    )
    names = ["poisson", "ordinal", "wide", "gar", "strata"]
    text = glmmx.summary_col({name: zoo.fitted(name) for name in names}, intervals=True).as_text()
    assert "cannot be compared" in text
    assert "109 coefficients" in text


def test_labels_stay_text():
    data = zoo.frame().assign(env=lambda d: "<b>&_$" + d["env"])
    result = glmmx.glmm("y ~ env", data).fit()
    for table in (glmmx.summary_col({"=<i>": result}), result.get_margeff().summary()):
        assert "<b>" not in table.as_html()
        assert "<i>" not in table.as_html()
        assert r"\&\_\$" in table.as_latex()
        assert ",=<i>" not in table.as_csv()


@pytest.mark.parametrize(("name", "word"), [("poisson", "rate ratio"), ("ordinal", "odds ratio")])
def test_exponentiated_coefficients(name, word):
    plain, found = (zoo.fitted(name).coef_table(exponentiate=each) for each in (False, True))
    assert_allclose(found[["coef", "lower", "upper"]], np.exp(plain[["coef", "lower", "upper"]]))
    assert_allclose(found[["se", "pvalue"]].T, [plain["se"] * found["coef"], plain["pvalue"]])
    assert word in repr(found)


def test_ratios_need_a_log_scale():
    logs = [glmmx.glmm(f"{f}(positive) ~ x", zoo.frame()).fit() for f in ("np.log", "log10")]
    assert_allclose(*(each.coef_table(exponentiate=True) for each in logs))
    for name in ("slopes", "binary"):
        with pytest.raises(ModelError, match="no such meaning"):
            zoo.fitted(name).coef_table(exponentiate=True)


def test_partial_eta_squared_is_the_ratio_of_sums_of_squares():
    data = load("oats")
    result = glmmx.glmm("yield ~ Variety * C(nitro) + (1|Block/Variety)", data).fit()
    # The published analysis of variance of the oats: nitrogen 20020.5, and its error 7968.7.
    found = result.anova(effect_size=True)["partial_eta_sq"]["C(nitro)"]
    assert_allclose(found, 20020.5 / (20020.5 + 7968.7), 1e-4)
    with pytest.raises(ModelError, match="finite degrees of freedom"):
        zoo.fitted("poisson").anova(effect_size=True)


def test_ranking_models_that_are_not_nested():
    rights = {"root": "sqrt(Days) + (1|Subject)", "line": "Days + (Days|Subject)"}
    table = glmmx.compare_models({k: fit(each) for k, each in rights.items()}, rank="aicc")
    aicc = np.array([fit(rights[k], reml=False).aic for k in ("line", "root")]) + np.array(
        [84 / 173, 40 / 175]
    )
    assert table.index.tolist() == ["line", "root"]
    assert_allclose(table["aicc"], aicc)
    assert_allclose(
        table["weight"], np.exp(-table["delta"] / 2) / np.exp(-(aicc - aicc[0]) / 2).sum(), 1e-4
    )
    assert "Refitted by ML" in repr(table)

"""A wide fixed factor without its square matrix, against the same model with it."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import glmmx
from glmmx.analysis.tests import term_hypotheses
from glmmx.design import fixed
from glmmx.exceptions import SeparationWarning

RIGHT = "x + env + C(herd) + (1|sire)"


@cache
def frame(n_rows=3200, n_herds=160):
    rng = np.random.default_rng(0)
    herd, sire = rng.permutation(n_rows) % n_herds, rng.integers(40, size=n_rows)
    x, env = rng.normal(size=n_rows), rng.choice(list("uvw"), n_rows)
    eta = 0.3 * x + 0.3 * rng.normal(size=n_herds)[herd] + 0.5 * rng.normal(size=40)[sire]
    y = eta + rng.normal(size=n_rows)
    data = pd.DataFrame({"y": y, "x": x + 5, "env": env, "herd": herd, "sire": sire})
    data["count"] = rng.poisson(np.exp(eta + 1) * rng.gamma(3, 1 / 3, n_rows))
    data["s"], data["grade"] = rng.binomial(5, special.expit(eta)), np.digitize(y, [-0.7, 0.7])
    data["fewer"] = rng.poisson(np.exp(eta + 1.5)) * (rng.random(n_rows) < 0.8)
    turn = data.groupby("herd").cumcount()
    data["kind"] = turn.where(turn < 3, data["grade"])  # so that no herd lacks one
    return data.assign(region=herd % 4, w=1.0 + sire % 2)


def answers(result):
    loaded, data = pickle.loads(pickle.dumps(result)), frame()
    means = result.emmeans("env", which="mean").table
    found = [result.coef_table().iloc[:, :3], result.varcomp[["estimate", "se"]], means.iloc[:, :2]]
    found += [loaded.get_prediction(data[:3]).se_mean, result.cov_params(), result.llf]
    found += [result.t_test(np.eye(len(result.params))[5:7]).sd, result.anova().iloc[:2, :2]]
    return [*found, result.get_prediction().se_mean]


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("y", "gaussian", {}),
        ("count", "negative_binomial", {}),
        ("cbind(s, 5 - s)", "binomial", {"method": "agq", "n_points": 3}),
        ("cbind(s, 5 - s)", "binomial", {"method": "schall"}),
        ("grade", "ordinal", {}),
        ("grade", "ordinal", {"method": "schall"}),
        ("kind", "multinomial", {}),
        ("fewer", "poisson", {"zero_inflation": "~ x"}),
        ("fewer", "poisson", {"hurdle": "~ x + (1|sire)"}),
    ],
)
def test_every_answer_is_that_of_the_square_matrix(response, family, options, monkeypatch):
    zeros = {k: v for k, v in options.items() if k in ("zero_inflation", "hurdle")}

    def fit():
        model = glmmx.glmm(f"{response} ~ {RIGHT}", frame(), family=family, weights="w", **zeros)
        return answers(model.fit(**{k: v for k, v in options.items() if k not in zeros}))

    square = fit()
    monkeypatch.setattr(fixed, "_MOST_SQUARED", 100)
    for found, expected in zip(fit(), square, strict=True):
        assert_allclose(found, expected, rtol=1e-3, atol=2e-5)


def test_a_separated_level_is_named(monkeypatch):
    monkeypatch.setattr(fixed, "_MOST_SQUARED", 100)
    data = frame().assign(count=lambda d: d["count"] * (d["herd"] != 7))
    with pytest.warns(SeparationWarning, match="herd"):
        result = glmmx.glmm(f"count ~ {RIGHT}", data, family="poisson").fit()
    assert list(result.bse.index[result.bse.isna()]) == ["C(herd)[T.7]"]


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.GLMMWarning")
@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize(
    "right", ["x * env + C(herd)", "C(region) + C(herd) + env + x", "env * C(herd)", "x * C(herd)"]
)
def test_terms_are_tested_as_in_the_whole_space(right, typ, monkeypatch):
    monkeypatch.setattr(fixed, "_MOST_SQUARED", 100)
    result = glmmx.glmm(f"y ~ {right} + (1|sire)", frame()).fit()
    whole = result.anova(typ)
    monkeypatch.setattr(term_hypotheses, "MOST_ROWS", 100)
    found = result.anova(typ)
    assert_allclose(found.iloc[:, :2], whole.iloc[:, :2], rtol=1e-7)
    assert_allclose(found["df_denom"], whole["df_denom"], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.GLMMWarning")
@pytest.mark.parametrize("typ", [1, 2, 3])
def test_empty_cells_leave_the_same_f(typ, monkeypatch):
    monkeypatch.setattr(fixed, "_MOST_SQUARED", 100)
    result = glmmx.glmm("y ~ env * C(herd) + (1|sire)", frame()[:1000]).fit()
    whole = result.anova(typ)
    monkeypatch.setattr(term_hypotheses, "MOST_ROWS", 100)
    assert_allclose(result.anova(typ).iloc[:, :2], whole.iloc[:, :2], rtol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_likelihood_has_the_same_wald_and_score_tests(family, monkeypatch):
    def tests():
        full, small = (
            glmmx.glmm(f"count ~ {right}", frame(), family=family).fit()
            for right in (RIGHT, "env + C(herd) + (1|sire)")
        )
        return [*full.anova()["statistic"], full.compare_lm_test(small).statistic]

    square = tests()
    monkeypatch.setattr(fixed, "_MOST_SQUARED", 100)
    monkeypatch.setattr(term_hypotheses, "MOST_ROWS", 100)
    assert_allclose(tests(), square, rtol=1e-3)


def test_a_wide_term_has_the_textbook_f_test_and_no_square_matrix():
    data = frame(16_000, 4000)
    tracemalloc.start()
    result = glmmx.glmm("y ~ C(herd)", data).fit()
    test = result.anova().iloc[0]
    mixed = glmmx.glmm(f"y ~ {RIGHT}", data).fit()
    text, _ = mixed.summary().as_text(), (mixed.coef_table(), mixed.emmeans("env").pairs())
    ratio = mixed.compare_f_test(glmmx.glmm("y ~ env + C(herd) + (1|sire)", data).fit())
    glmmx.glmm(f"count ~ {RIGHT}", data.assign(count=data["count"] + 1), family="poisson").fit().bse  # noqa: B018
    herds = mixed.compare_f_test(glmmx.glmm("y ~ x + env + (1|sire)", data).fit())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 2
    expected = stats.f_oneway(*data.sort_values("herd")["y"].to_numpy().reshape(4000, -1))
    assert_allclose(test, [expected.statistic, 3999, 12_000, expected.pvalue], rtol=1e-4)
    assert_allclose(ratio.statistic, mixed.tvalues["x"] ** 2)
    assert_allclose(herds.statistic, mixed.anova().loc["C(herd)", "statistic"])
    assert "C(herd) (3,999 coefficients)" in text
    assert len(text.splitlines()) < 40


@pytest.mark.parametrize("factor", ["relevel(herd, 7)", "C(herd, Treatment(7))"])
def test_a_wide_factor_takes_any_reference_level(factor):
    data = frame()
    found = glmmx.glmm(f"y ~ {factor}", data).fit().params
    means = data.groupby("herd")["y"].mean()
    assert_allclose(found, [means[7], *(means.drop(7) - means[7])], atol=1e-10)
    assert found.index[8] == f"{factor}[T.8]"

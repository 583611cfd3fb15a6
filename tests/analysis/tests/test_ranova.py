import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
from dense_inference import TRIAL, R, fit, shared_fit
from glmmx.exceptions import ModelError


@pytest.mark.parametrize("formula", R["ranova"])
def test_ranova_agrees_with_lmertest(formula):
    table = shared_fit(formula).ranova()
    expected = {name.replace("c:g", "g:c"): row for name, row in R["ranova"][formula].items()}
    assert set(table.index) == set(expected)
    for name, (statistic, df, pvalue) in expected.items():
        row = table.loc[name]
        assert_allclose(
            row[["statistic", "df", "pvalue_chi2"]], [statistic, df, pvalue], 1e-5, 1e-7
        )
        fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0
        assert_allclose(row["pvalue"], (pvalue + fewer) / 2 if statistic else 1, rtol=1e-4)


DATA = TRIAL.assign(
    band=pd.cut(TRIAL.z, [0, 3, 5]), odd=TRIAL.b.map({"b1": "p", "b2": "[q]", "b3": "r:s]"})
)


@pytest.mark.parametrize(
    ("random", "reductions"),
    [
        ("(x + z | g)", {"x in (x + z | g)": "(z | g)", "z in (x + z | g)": "(x | g)"}),
        ("(x * c | g)", {"x:c in (x * c | g)": "(x + c | g)"}),
        ("(x || g)", {"Intercept in (x || g)": "(0 + x | g)", "x in (x || g)": "(1 | g)"}),
        ("(1 | g) + (0 + x | g)", {"(1 | g)": "(0 + x | g)", "(0 + x | g)": "(1 | g)"}),
        ("(0 + c | g)", {"c in (0 + c | g)": "(1 | g)"}),
        ("(band | g)", {"band in (band | g)": "(1 | g)"}),
        ("(odd | g)", {"odd in (odd | g)": "(1 | g)"}),
        ("(poly(x, 2) | g)", {"poly(x, 2) in (poly(x, 2) | g)": "(1 | g)"}),
    ],
)
def test_each_row_is_the_test_against_its_reduced_model(random, reductions):
    full = fit(f"y ~ x + {random}", DATA)
    table = full.ranova()
    assert set(table.index) == set(reductions)
    for label, reduced in reductions.items():
        test = full.compare_lr_test(fit(f"y ~ x + {reduced}", DATA))
        assert_allclose(table.loc[label, ["statistic", "pvalue", "df"]], test, rtol=1e-4, atol=1e-6)


def test_the_rest_of_the_variance_model_stays():
    options = {"scale_formula": "~ c", "correlation": glmmx.AR1("t", "g"), "weights": "w"}
    known = {"known_variance": {"h": 0.5}}
    full = fit("y ~ x + (1 | g) + (1 | h)", re_scale={"g": "~ c"}, **known, **options)
    restricted = fit("y ~ x + (1 | h)", **known, **options)
    table = full.ranova()
    assert list(table.index) == ["(1 | g)"]
    assert_allclose(table.iloc[0, :2], [2 * (full.llf - restricted.llf), 2], rtol=1e-6)


def test_a_generalised_model_is_tested_against_its_glm():
    full = shared_fit("count ~ x + (1 | g)", family="poisson")
    glm = fit("count ~ x", family="poisson")
    assert_allclose(full.ranova()["statistic"], 2 * (full.llf - glm.llf))
    with pytest.raises(ModelError, match="needs a likelihood"):
        full.model.fit(method="schall").ranova()


def test_without_random_terms_the_table_is_empty():
    assert np.shape(shared_fit("y ~ a + x").ranova()) == (0, 4)

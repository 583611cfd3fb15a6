"""Likelihood ratios between residual structures."""

import warnings
from functools import cache

import pytest
from scipy import stats

import glmmx
from dense_structures import case
from dense_variance import quietly
from glmmx.exceptions import ModelError

DATA = case("AR1", "alone").data.assign(y=lambda d: d["y"] + d["g"] % 3)
MODELS = {
    "none": {},
    "intercept": {"formula": "y ~ x + (1|g)"},
    "cs": {"correlation": glmmx.CompoundSymmetry("g")},
    "csh": {"correlation": glmmx.CompoundSymmetry("g"), "scale_formula": "~ visit"},
    "ar1": {"correlation": glmmx.AR1("t", "g")},
    "ar1 by": {"correlation": glmmx.AR1("t", "g", by="arm")},
    "arma": {"correlation": glmmx.ARMA("t", "g", 1, 1)},
    "ma": {"correlation": glmmx.ARMA("t", "g", q=1)},
    "toeplitz": {"correlation": glmmx.Toeplitz("visit", "g")},
    "ante": {"correlation": glmmx.Antedependence("visit", "g")},
    "free": {"correlation": glmmx.Unstructured("visit", "g")},
    "free by": {"correlation": glmmx.Unstructured("visit", "g", by="arm")},
    "slopes": {"formula": "y ~ x + (t|g)"},
    "grid": {"correlation": glmmx.AR1xAR1("row", "t", "field")},
}


@cache
def fit(name):
    return quietly(glmmx.glmm(**{"formula": "y ~ x", "data": DATA, **MODELS[name]}))


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("none", "cs", 1),
        ("none", "free", 14),
        ("intercept", "free", 13),
        ("slopes", "free", 11),
        ("cs", "csh", 4),
        ("cs", "toeplitz", 3),
        ("csh", "free", 9),
        ("ar1", "arma", 1),
        ("ma", "arma", 1),
        ("ar1", "ante", 3),
        ("ar1", "toeplitz", 3),
        ("ar1", "ar1 by", 2),
        ("ar1", "grid", 1),
        ("arma", "toeplitz", 2),
        ("ante", "free", 10),
        ("ar1 by", "free by", 26),
        ("free", "free by", 15),
    ],
)
def test_a_special_case_has_the_plain_chi_square(small, large, df):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        test = fit(large).compare_lr_test(fit(small))
    statistic = 2 * (fit(large).llf - fit(small).llf)
    assert statistic > -1e-8
    assert (test.statistic, test.df) == pytest.approx((statistic, df))
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, df))


@pytest.mark.parametrize(
    ("small", "large"),
    [("cs", "arma"), ("cs", "ante"), ("ar1", "csh"), ("ar1 by", "free"), ("grid", "free")],
)
def test_others_are_not_nested(small, large):
    with pytest.raises(ModelError, match="not nested"):
        fit(large).compare_lr_test(fit(small))

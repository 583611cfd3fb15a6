"""Variance formulas and residual structures in a model of arrays give the fit of the formula."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import DataError, ModelError

DATA = zoo.frame()[:120].assign(visit=np.arange(120) % 3, series=np.arange(120) // 3)
DATA.loc[DATA.index[[4, 9]], "env"] = None
X, Z = DATA.assign(Intercept=1.0)[["Intercept", "x"]], pd.get_dummies(DATA["g"]).astype(float)
OPTIONS = [
    {"re_scale": {"g": "~ env"}, "scale_formula": "~ np.abs(x)", "signed": ["g"]},
    {"scale_formula": "~ env", "re_ratio": {"g": "power"}},
    {"correlation": glmmx.AR1(groups="g"), "scale_formula": "~ env"},
    {"correlation": glmmx.Unstructured("visit", groups="series")},
    {"correlation": glmmx.KnownCovariance(0.3 ** np.abs(np.subtract.outer(*[np.arange(120)] * 2)))},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_the_fit_and_all_that_follows(options):
    ours = glmmx.GLMM(
        DATA["y"], X, {"g": Z}, data=DATA[::-1], weights=DATA["size"], **options
    ).fit()
    theirs = glmmx.glmm("y ~ x + (1 | g)", DATA, weights="size", **options).fit()
    pd.testing.assert_frame_equal(ours.varcomp, theirs.varcomp, rtol=1e-3)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    new = {"exog": X[:8], "g": Z[:8], "data": DATA[:8]}
    found, expected = (
        ours.get_prediction(new, weights=1),
        theirs.get_prediction(DATA[:8], weights=1),
    )
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-3)
    other = (2 * DATA["y"] + DATA["x"]).mask(np.isin(np.arange(120), [4, 9, 30]))
    tables = (
        each.model.fit_many({"t": other}, progress=False)["estimate"] for each in (ours, theirs)
    )
    assert_allclose(*tables, rtol=1e-2, atol=1e-4)
    ours.save(file := io.BytesIO())
    assert str(glmmx.GLMMResults.load(io.BytesIO(file.getvalue())).summary()) == str(ours.summary())


def test_what_is_lacking_is_named():
    with pytest.raises(DataError, match="data has 5 rows"):
        glmmx.GLMM(DATA["y"], X, data=DATA[:5], scale_formula="~ env")
    with pytest.raises(ValueError, match="env.*data="):
        glmmx.GLMM(DATA["y"], X, scale_formula="~ env")
    with pytest.raises(ModelError, match="'data': frame"):
        glmmx.GLMM(DATA["y"], X, data=DATA, scale_formula="~ env").fit().get_prediction(X)


def test_new_data_in_another_order_are_refused():
    result = glmmx.GLMM(DATA["y"], X, {"g": Z}, data=DATA, re_scale={"g": "~ env"}).fit()
    with pytest.raises(DataError, match="indexes of exog and data differ"):
        result.predict({"exog": X[:4], "g": Z[:4], "data": DATA[:4][::-1]})

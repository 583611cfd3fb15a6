"""Slopes of terms that bend sharply, or end, within a step of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import ModelError

DATA = zoo.frame()


@pytest.mark.parametrize("orders", [2, 5, 7, 9])
def test_the_slope_of_a_log_is_exact_over_many_orders_of_magnitude(orders):
    data = DATA.assign(mass=np.logspace(-2, orders - 2, len(DATA)))
    result = glmmx.glmm("y ~ log(mass) + (1|g)", data).fit()
    b, se = result.params.iloc[1], result.bse.iloc[1]
    found = result.get_margeff()
    assert_allclose(found.margeff, b * (1 / data["mass"]).mean(), 1e-6)
    assert_allclose(found.margeff_se, se * (1 / data["mass"]).mean(), 1e-6)
    ends = data["mass"].iloc[[0, -1]].to_numpy()
    table = result.emtrends("mass", var="mass", at={"mass": ends}).table
    assert_allclose(table["trend"], b / ends, 1e-6)


def test_a_spline_has_slopes_up_to_its_outer_knots():
    spline, cubic = (
        glmmx.glmm(f"y ~ {term} + (1|g)", DATA).fit() for term in ("bs(x, df=3)", "poly(x, 3)")
    )
    assert_allclose(spline.get_margeff().margeff, cubic.get_margeff().margeff, 1e-4)
    at = {"x": [DATA["x"].min(), 0.0, DATA["x"].max()]}
    ours, theirs = (each.emtrends("x", var="x", at=at).table for each in (spline, cubic))
    assert_allclose(ours[["trend", "se"]], theirs[["trend", "se"]], 1e-3)


def test_a_root_has_no_slope_at_zero():
    result = glmmx.glmm("y ~ sqrt(t) + (1|g)", DATA.assign(t=np.arange(len(DATA)))).fit()
    with pytest.raises(ModelError, match="no finite slope"):
        result.get_margeff()
    with pytest.raises(ModelError, match="no finite slope"):
        result.emtrends(var="t", at={"t": 0})
    found = result.emtrends(var="t", at={"t": 4}).table["trend"]
    assert_allclose(found, result.params.iloc[1] / 4, 1e-6)


@pytest.mark.parametrize("term", ["I(t**2)", "I(t**3)", "np.maximum(t - 1, 0)", "log(t + 1)"])
def test_terms_that_are_flat_or_bent_at_an_end_are_not_refused(term):
    result = glmmx.glmm(f"y ~ {term} + (1|g)", DATA.assign(t=np.arange(len(DATA)) % 3)[1:]).fit()
    assert np.isfinite(result.get_margeff().margeff).all()

"""A factor that the formula makes gives the means of the same factor as a column."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from glmmx.exceptions import ModelError

DATA = zoo.frame()
DATA["arm"] = DATA["h"] % 2 == 0


def fit(fixed, **columns):
    return glmmx.glmm(f"y ~ {fixed} + (1 | g)", DATA.assign(**columns)).fit()


@pytest.mark.parametrize("rest", ["", " + time"])
@pytest.mark.parametrize(
    ("made", "column"),
    [
        ("C(time > 3)", DATA["time"] > 3),
        ("I(time > 3)", DATA["time"] > 3),
        ("I(1 * (time > 3))", 1 * (DATA["time"] > 3)),
        ("I(time > 3 * x)", DATA["time"] > 3 * DATA["x"]),
        ("pd.qcut(time, 3)", pd.qcut(DATA["time"], 3)),
        ("I(env == 'wet')", DATA["env"] == "wet"),
    ],
)
def test_it_is_averaged_over(made, column, rest):
    found, expected = fit(f"arm * {made}{rest}"), fit(f"arm * made{rest}", made=column)
    assert_allclose(found.emmeans("arm").table, expected.emmeans("arm").table, rtol=1e-6)
    own, other = found.emmeans("arm", by=made), expected.emmeans("arm", by="made")
    assert_allclose(own.pairs(), other.pairs(), rtol=1e-6)


def test_a_value_of_its_column_chooses_the_level():
    found, expected = fit("arm * C(time > 3)"), fit("arm * late", late=DATA["time"] > 3)
    late = expected.emmeans("arm", at={"late": True}).table
    assert_allclose(found.emmeans("arm", at={"time": 8}).table, late, rtol=1e-6)
    assert_allclose(found.emmeans("arm", at={"C(time > 3)": True}).table, late, rtol=1e-6)
    with pytest.raises(ModelError, match="also depends on 'x'"):
        fit("arm + I(time > 3 * x)").emmeans("arm", at={"time": 8})


def test_a_factor_of_the_model_sets_the_one_that_groups_it():
    with pytest.warns(glmmx.exceptions.RankWarning, match="Dropped"):
        found = fit("env + arm * I(env == 'wet')")
    means = found.emmeans(["arm", "env"]).table["emmean"].groupby("arm").mean()
    assert_allclose(found.emmeans("arm").table["emmean"], means)


def test_a_factor_is_not_averaged_over_in_one_term_and_held_in_another():
    data = zoo.frame()
    result = glmmx.glmm("y ~ env * (I(time > 3) + I((time > 3) * x))", data).fit()
    with pytest.raises(ModelError, match="Set 'time' with at="):
        result.emmeans("env")
    new = {"env": ["dry"] * 2, "time": [0, 7], "x": [data["x"].mean()] * 2}
    means = result.emmeans("env", at={"time": [0, 7]}).table
    assert means.loc["dry", "emmean"] == pytest.approx(result.predict(new).mean())

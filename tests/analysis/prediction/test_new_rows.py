import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dense_variance import CASES, estimates, fitted, quietly
from glmmx import glmm


@pytest.mark.parametrize(
    "name",
    ["re_scale twice", "re_scale slopes", "log-linear ratio", "scale_formula weights"],
)
def test_the_variances_of_a_row_add_up_to_the_diagonal_of_v(name):
    case, result = CASES[name], fitted(name)
    table = result.predict_variance()
    assert table.index.equals(case.data.index)
    assert_allclose(table.sum(axis=1), case.dense(estimates(result), True).V.diagonal())
    assert_allclose(result.predict_variance(case.data.iloc[[5]]), table.iloc[[5]])


def test_new_rows_need_only_the_covariates_of_the_variances():
    result = fitted("re_scale continuous")
    table = result.predict_variance(pd.DataFrame({"x": [0, 10, np.nan]}, index=list("pqr")))
    slope = estimates(result)["g: log slope of x"]
    assert table.loc["q", "g"] / table.loc["p", "g"] == pytest.approx(np.exp(10 * slope))
    assert table.loc["r"].isna().all()


def test_a_stratum_without_variance_predicts_exactly_zero():
    data = CASES["re_scale factor"].data
    data = data.assign(y=data["y"].where(data["env"] != "a", -data["y"] / 2))
    result = quietly(glmm("y ~ x * env + (1|g)", data, re_scale={"g": "~ env"}))
    predicted = result.predict_variance({"env": list("abc")})["g"]
    assert predicted[0] == 0
    assert_allclose(predicted, estimates(result).iloc[:3])

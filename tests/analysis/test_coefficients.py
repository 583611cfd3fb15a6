import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from dense_inference import TRIAL, fit, shared_fit
from glmmx.exceptions import ModelError, SeparationWarning

MIXED = "y ~ a + x + (1 | g)"


def test_the_attributes_are_the_default_table():
    result = shared_fit(MIXED)
    table = result.coef_table("satterthwaite")
    found = [result.params, result.bse, result.tvalues, result.pvalues, *result.conf_int().T.values]
    assert_allclose(np.transpose(found), table.drop(columns="df"))
    assert result.use_t


def test_degrees_of_freedom_are_worked_out_only_when_needed():
    result = fit(MIXED)
    assert np.isfinite(result.tvalues).all()
    assert "satterthwaite" not in result._fitted._references


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger", "asymptotic"])
def test_intervals_match_the_errors_and_degrees_of_freedom(ddf):
    result = shared_fit(MIXED)
    table = result.coef_table(ddf)
    assert_allclose(table["se"] ** 2, np.diag(result.cov_params(ddf=ddf)))
    expected = stats.t.interval(0.9, table["df"].clip(upper=1e12), table["coef"], table["se"])
    assert_allclose(result.conf_int(0.1, ddf=ddf), np.transpose(expected))
    assert f"{table['se'].iloc[1]:.3f}"[:-1] in result.summary(ddf).as_text()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"column": [1, 3]},
        {"column": 2},
        {"r_matrix": np.eye(4)[1:]},
        {"r_matrix": np.eye(4)[:2], "other": np.ones((2, 4))},
    ],
)
def test_cov_params_agrees_with_statsmodels(options):
    expected = smf.ols("y ~ a + x", TRIAL).fit()._results.cov_params(**options)
    assert_allclose(shared_fit("y ~ a + x").cov_params(**options), expected, rtol=1e-7)


def test_cov_params_takes_names_and_refuses_a_scale():
    result = shared_fit(MIXED)
    assert_allclose(result.cov_params(column="x"), result.bse["x"] ** 2)
    with pytest.raises(ModelError, match="not proportional"):
        result.cov_params(scale=2.0)


def test_separated_coefficients_get_no_p_value():
    data = TRIAL.assign(success=TRIAL.success.where(TRIAL.b != "b1", 0))
    with pytest.warns(SeparationWarning):
        result = fit("success ~ b + x + (1 | g)", data, family="binomial")
    assert result.pvalues.isna().tolist() == [True, True, True, False]
    assert result.cov_params().notna().to_numpy().sum() == 1
    rest = fit("success ~ b + x + (1 | g)", data[data.b != "b1"], family="binomial")
    difference = result.t_test("b[T.b3] - b[T.b2]")
    assert_allclose(difference.pvalue, rest.pvalues["b[T.b3]"], rtol=1e-3)

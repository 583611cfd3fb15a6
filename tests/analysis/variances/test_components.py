import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dense_variance import CASES, by_stratum, estimates, fitted
from glmmx import datasets, glmm
from glmmx.analysis.variances.components import Components
from glmmx.exceptions import ModelError

DATA = CASES["re_scale factor"].data


def strata(formula, data=DATA):
    table = glmm("y ~ x", data, scale_formula=formula).fit().varcomp
    return list(table.loc[table["kind"] == "variance", "stratum"])


def test_the_table_of_a_term_with_slopes():
    result = fitted("crossed slopes")
    table, G = result.varcomp, result.cov_re["g"].to_numpy()
    assert list(table.index) == ["g: Intercept", "g: x", "g: Intercept, x", "h", "Residual"]
    assert list(table["kind"]) == ["variance", "variance", "covariance", "variance", "variance"]
    assert_allclose(table["estimate"].iloc[:3], [G[0, 0], G[1, 1], G[0, 1]])
    deviations = np.sqrt(G.diagonal())
    assert_allclose(table["sd_or_corr"].iloc[:3], [*deviations, G[0, 1] / deviations.prod()])


def test_cov_re_and_scale_are_averages_over_the_rows():
    result = fitted("constant ratio")
    v, env = estimates(result), DATA["env"]
    assert result.cov_re["g"].iloc[0, 0] == pytest.approx(by_stratum(v, "g", env).mean())
    assert result.scale == pytest.approx(by_stratum(v, "Residual", env).mean())


def test_strata_are_named_by_their_covariates_in_order():
    assert strata("~ env * s") == [f"env={env}, s={s}" for env in "abc" for s in "uv"]
    assert strata("~ x") == ["average"]
    assert strata("~ C(k)", DATA.assign(k=DATA["s"].map({"u": 10.0, "v": 2.5}))) == [
        "k=2.5",
        "k=10",
    ]
    assert strata("~ k", DATA.assign(k=DATA["s"].map({"u": "1", "v": "v1.0"}))) == ["k=1", "k=v1.0"]
    ordered = pd.Categorical(DATA["env"], list("cabz"))
    assert strata("~ env", DATA.assign(env=ordered)) == ["env=c", "env=a", "env=b"]


def test_a_stratum_with_many_values_is_named_by_all_of_them():
    assert strata("~ I(g > 4)") == ["g=0 to 4", "g=5 to 11"]
    assert strata("~ I(env == 'b')") == ["env=a/c", "env=b"]


def test_names_stay_distinct_when_values_print_alike():
    names = strata("~ C(k)", DATA.assign(k=1 + 1e-9 * (DATA["s"] == "u")))
    assert len(set(names)) == 2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_errors_follow_the_unit_of_the_response(unit):
    case = CASES["re_scale slopes"]
    data = case.data.assign(y=unit * case.data["y"])
    table = glmm("y ~ x + env + (x|g)", data, **case.options).fit().varcomp
    columns = ["estimate", "se"]
    assert_allclose(table[columns] / unit**2, fitted("re_scale slopes").varcomp[columns], 1e-4)


def test_a_function_of_components_has_the_delta_method_error():
    result = fitted("re_scale factor")
    dense = CASES["re_scale factor"].dense(estimates(result), reml=True)
    v = estimates(result)[dense.labels]
    total = v["g [env=c]"] + v["Residual"]
    slopes = pd.Series({"g [env=c]": v["Residual"], "Residual": -v["g [env=c]"]}) / total**2
    slopes = slopes.reindex(v.index, fill_value=0).to_numpy()
    found = result.varcomp_function(lambda v: v["g [env=c]"] / (v["g [env=c]"] + v["Residual"]))
    assert found["estimate"] == pytest.approx(v["g [env=c]"] / total)
    variance = slopes @ np.linalg.solve(dense.information("observed"), slopes)
    assert found["se"] ** 2 == pytest.approx(variance, rel=1e-5)
    with pytest.raises(ModelError, match="env=a"):
        result.varcomp_function(lambda v: v["g"])


@pytest.mark.parametrize("terms", ["(t + u | g) + (1 | h)", "(1 | h) + (t | g) + (0 + u | g)"])
@pytest.mark.parametrize("scale", [None, 0.8])
def test_exact_slopes_give_the_errors_of_differences(terms, scale):
    rng, g, h = np.random.default_rng(3), np.arange(400) % 25, np.arange(400) % 8
    t, u, noise = rng.normal(size=(3, 400))
    by_g = (rng.normal(size=(25, 3))[g] * np.c_[np.ones(400), t, u]).sum(axis=1)
    y = by_g + rng.normal(size=8)[h] + noise
    data = pd.DataFrame({"y": y, "t": 10 * t + 5, "u": u / 7, "g": g, "h": h})
    result = glmm(f"y ~ t + {terms}", data).fit(scale=scale)
    components = Components(result._fitted)
    errors = np.sqrt(components.covariance_of(components.values).diagonal())
    assert_allclose(result.varcomp["se"], np.where(errors > 0, errors, np.nan), rtol=1e-8)


def test_a_model_without_variance_parameters_has_an_empty_table():
    result = glmm("y ~ trt", datasets.load("epil"), family="poisson").fit()
    assert result.varcomp.empty
    assert list(result.history.columns) == ["step", "llf"]

"""The table of estimates across methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmx
from glmmx.exceptions import ModelError
from simulated import frame


def model(family, link, random="(1|g)"):
    return glmmx.glmm(
        f"y ~ x + {random}", frame(family, link), family=family, link=link, weights="w"
    )


def test_each_column_is_that_method_s_fit():
    gamma = model("gamma", "log")
    table = glmmx.compare_methods(gamma, n_points=3)
    assert list(table) == ["schall", "marginal", "gar", "mql", "laplace", "agq"]
    assert list(table.index) == ["Intercept", "x", "var(g)", "Residual", "llf"]
    for method in table:
        result = gamma.fit(method=method, n_points=3 if method == "agq" else None)
        assert_allclose(table[method], [*result.params, *result.varcomp["estimate"], result.llf])


def test_methods_that_do_not_apply_are_left_out_with_their_reason():
    crossed = model("binomial", "cloglog", "(1|g) + (1|h)")
    table = glmmx.compare_methods(crossed)
    assert list(table) == ["schall", "mql", "laplace"]
    assert list(table.attrs["refused"]) == ["marginal", "gar", "agq"]
    with pytest.raises(ModelError, match="single grouping factor"):
        glmmx.compare_methods(crossed, ["laplace", "agq"])


@pytest.mark.filterwarnings("ignore:gar. GAR holds")
def test_an_ordinal_table_has_thresholds():
    table = glmmx.compare_methods(model("ordinal", "logit"))
    assert list(table) == ["schall", "gar", "mql", "laplace", "agq"]
    assert list(table.index) == ["x", "0|1", "1|2", "2|3", "var(g)", "llf"]


def test_a_failed_fit_warns_and_gives_no_numbers():
    with pytest.warns(ConvergenceWarning, match="^gar: "):
        table = glmmx.compare_methods(model("poisson", "log"), "gar", maxiter=1)
    assert np.isnan(table["gar"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"remel": True}, "reml"),
        ({"tol": -1}, "No method applies. tol"),
        ({"methods": ["x"]}, "'x'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        glmmx.compare_methods(model("poisson", "log"), **options)


def test_a_result_is_not_a_model():
    with pytest.raises(ModelError, match="takes a model"):
        glmmx.compare_methods(model("poisson", "log").fit())

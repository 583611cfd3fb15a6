"""The statsmodels pair: all that it inherits works, or says what to use instead."""

import inspect

import numpy as np
import pandas as pd
import pytest
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import zoo
from glmmx import GLMM, GLMMResults


def public(kind):
    return sorted(name for name in dir(kind) if not name.startswith("_"))


@pytest.fixture(params=["slopes", "poisson"])
def result(request):
    return zoo.fitted(request.param)


def test_inherited_methods_of_the_results(result, tmp_path):
    arguments = {
        "f_test": ["x = 0"],
        "t_test": ["x = 0"],
        "wald_test": ["x = 0"],
        "t_test_pairwise": ["env"],
        "save": [tmp_path / "fit"],
        "load": [tmp_path / "fit"],
    }
    for name in public(LikelihoodModelResults)[::-1]:  # so that save comes before load
        assert inspect.getattr_static(GLMMResults, name) is not inspect.getattr_static(
            LikelihoodModelResults, name
        )
        member = getattr(result, name)
        if name in ("initialize", "remove_data"):
            with pytest.raises(NotImplementedError, match="Use "):
                member()
        elif callable(member):
            assert member(*arguments.get(name, [])) is not None or name == "save"
        else:
            assert np.isfinite(member).all(axis=None)
    with pytest.raises(NotImplementedError, match="Use "):
        result.save(tmp_path / "small", remove_data=True)


def test_inherited_methods_of_the_model(result):
    model, refused = result.model, {"hessian", "information", "loglike", "predict", "score"}
    for name in refused:
        with pytest.raises(NotImplementedError, match=r"Use fit\(\)"):
            getattr(model, name)(result.params)
    working = {
        "fit": model.fit().params.equals(result.params),
        "from_formula": model.from_formula("y ~ x", zoo.frame()).exog_names == ["Intercept", "x"],
        "initialize": model.initialize() is None,
        "endog_names": model.endog_names in ("y", "count"),
        "exog_names": model.exog_names == list(result.params.index),
    }
    assert all(working.values())
    assert set(public(LikelihoodModel)) <= refused | set(working)


@pytest.mark.parametrize("kind", [GLMM, GLMMResults])
def test_every_public_name_is_documented(kind):
    assert [name for name in public(kind) if not inspect.getattr_static(kind, name).__doc__] == []


@pytest.mark.parametrize("name", ["slopes", "ordinal", "saem"])
def test_attributes_cannot_be_changed(name):
    result = zoo.fitted(name)
    for attribute in public(GLMMResults):
        if isinstance(inspect.getattr_static(GLMMResults, attribute), property):
            value = getattr(result, attribute)
            with pytest.raises(AttributeError):
                setattr(result, attribute, value)
            if isinstance(value, pd.Series):
                value.iloc[0] = 1e9
                assert getattr(result, attribute).iloc[0] != 1e9


def test_monte_carlo_errors():
    result = zoo.fitted("saem")
    shares = result.monte_carlo_se / pd.concat([result.bse, result.varcomp["se"]])
    assert shares.between(0, 0.2, "right").all()
    assert zoo.fitted("binomial").monte_carlo_se is None


@pytest.mark.parametrize(
    ("method", "column"), [("get_prediction", "mean_se"), ("get_influence", "cooks_d")]
)
def test_a_notebook_shows_the_summary_frame(result, method, column):
    assert f"<th>{column}</th>" in getattr(result, method)()._repr_html_()

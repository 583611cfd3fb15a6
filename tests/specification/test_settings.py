"""The options of ``fit``: their defaults, and the combinations that are refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import NegativeBinomial

import glmmx
from glmmx.exceptions import DataError, DataWarning, ModelError, RankWarning
from glmmx.families import resolve_family
from simulated import frame


def model(family, random="(1|g)", **options):
    data = frame(family, resolve_family(family).link.name).assign(row=range(72))
    return glmmx.glmm(f"y ~ x + {random}", data, family=family, weights="w", **options)


@pytest.mark.parametrize(
    ("family", "asked", "method", "reml"),
    [
        ("gaussian", None, "exact", True),
        ("gaussian", "gar", "exact", True),
        ("gaussian", "agq", "exact", True),
        ("poisson", None, "laplace", False),
        ("poisson", "AGQ", "agq", False),
        ("poisson", "pql", "schall", True),
        ("poisson", "conditional", "schall", True),
    ],
)
def test_defaults_and_aliases(family, asked, method, reml):
    result = model(family).fit(method=asked)
    assert (result.method, result.reml) == (method, reml)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"method": "shall"}, "schall"),
        ("poisson", {"method": "REML"}, "reml=True"),
        ("poisson", {"method": "exact"}, "exact"),
        ("poisson", {"reml": True}, "no REML form.*schall"),
        ("poisson", {"scale": "estimate"}, "has no scale"),
        ("poisson", {"algorithm": "em"}, "linear or working model"),
        ("poisson", {"n_points": 5}, "agq"),
        ("poisson", {"method": "agq", "n_points": 0}, "n_points"),
        ("poisson", {"method": "agq", "n_points": 500}, "too many"),
        ("negative_binomial", {"method": "schall", "scale": "estimate"}, "alpha from a free scale"),
        ("ordinal", {"method": "marginal"}, "covariance of the categories"),
        ("gaussian", {"algorithm": "bfgs"}, "bfgs"),
        ("gaussian", {"information": "fisher"}, "fisher"),
        ("gaussian", {"accelerate": True}, "accelerate applies"),
        ("gaussian", {"reml": "yes"}, "True or False"),
        ("gaussian", {"scale": -1}, "positive number"),
        ("gaussian", {"scale": True}, "positive number"),
        ("gaussian", {"maxiter": 2.5}, "maxiter"),
        ("gaussian", {"tol": np.nan}, "tol"),
        ("gaussian", {"max_iter": 5}, "maxiter"),
        ("gaussian", {"family": "poisson"}, r"argument of glmm\(\)"),
        ("gaussian", {"start_params": "gar"}, "method='gar'"),
        ("gaussian", {"start_params": [1.0]}, "2 numbers"),
        ("gaussian", {"start_params": {"h": 1.0}}, "'h'"),
        ("gaussian", {"start_params": {"g": -1.0}}, "zero or more"),
        ("gaussian", {"start_params": {"Residual": 0}}, "positive number"),
        ("gamma", {"start_params": [-1.0, 0.0]}, "outside the family's range"),
    ],
)
def test_options_that_are_refused(family, options, message):
    with pytest.raises(ModelError, match=message):
        model(family).fit(**options)


@pytest.mark.parametrize(
    ("family", "arguments", "options", "message"),
    [
        ("poisson", {"random": "(1|g) + (1|h)"}, {"method": "agq"}, "single grouping factor"),
        ("poisson", {"random": "(x * t|g)"}, {"method": "agq"}, "at most three"),
        ("poisson", {"correlation": glmmx.AR1(groups="g")}, {}, "correlated residuals.*schall"),
        ("poisson", {"scale_formula": "~ env"}, {}, "no dispersion"),
        ("poisson", {"scale_formula": "~ env"}, {"method": "schall"}, "scale='estimate'"),
        ("gaussian", {"scale_formula": "~ env"}, {"scale": 1.0}, "both known and modelled"),
        ("gaussian", {"random": "(1|row)"}, {}, "as many levels as there are rows"),
        ("gaussian", {"known_variance": {"h": 1.0}}, {}, "not a group"),
        ("gaussian", {"groups": "g"}, {}, "in the formula"),
    ],
)
def test_models_that_are_refused(family, arguments, options, message):
    with pytest.raises(ModelError, match=message):
        model(family, **arguments).fit(**options)


@pytest.mark.parametrize(
    ("family", "value"),
    [("poisson", -1), ("binomial", 2), ("gamma", 0), ("exponential", -3), ("inverse_gaussian", 0)],
)
def test_an_impossible_response_is_named(family, value):
    data = frame(family, "log")
    data.loc[7, "y"] = value
    with pytest.raises(DataError, match=f"'y'.*is {value} in row 7"):
        glmmx.glmm("y ~ (1|g)", data, family=family)


def test_doubtful_data_warn():
    data = frame("binomial", "logit").assign(row=range(72))
    with pytest.warns(DataWarning, match="trials as weights"):
        glmmx.glmm("y ~ (1|g)", data, family="binomial")
    with pytest.warns(RankWarning, match="level for each row"):
        glmmx.glmm("y ~ (1|row)", data.round(), family="binomial")


@pytest.mark.parametrize("method", ["laplace", "schall"])
def test_the_start_does_not_matter(method):
    counts = model("poisson")
    expected = counts.fit(method=method)
    for start in ([4.0, -2.0], [-6.0, 0.0], {"g": 50.0, "params": expected.params[::-1]}):
        result = counts.fit(start, method)
        assert_allclose(result.params, expected.params, atol=1e-5)
        assert_allclose(result.cov_re["g"], expected.cov_re["g"], rtol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "gar"])
def test_values_held_at_their_estimates_give_the_same_fit(method):
    free, data = model("negative_binomial").fit(method=method), frame("negative_binomial", "log")
    family = NegativeBinomial(alpha=free.alpha)
    held = glmmx.glmm("y ~ x + (1|g)", data, family=family, weights="w", known_variance=free.cov_re)
    result = held.fit(method=method)
    assert_allclose(result.params, free.params, atol=1e-5)
    assert result.alpha == free.alpha
    assert result.varcomp["se"].isna().all()

"""Marginal effects, against statsmodels and against differences of predictions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import glmmx
import zoo

DATA = zoo.frame().assign(sick=lambda d: 1 * (d["ill"] == "yes"), arm=lambda d: d["h"] % 2)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        *(("env + x + arm", {"at": at}) for at in ("overall", "mean", "median", "zero", "all")),
        *(("x + size", {"method": each}) for each in ("eyex", "dyex", "eydx")),
        ("x + arm", {"dummy": True}),
        ("x + time", {"count": True}),
    ],
)
def test_without_random_effects_they_are_those_of_statsmodels(right, options):
    expected = smf.logit(f"sick ~ {right}", DATA).fit(disp=0).get_margeff(**options)
    found = glmmx.glmm(f"sick ~ {right}", DATA, family="binomial").fit().get_margeff(**options)
    assert_allclose(found.margeff, expected.margeff, 1e-5)
    if options != {"at": "all"}:
        ours, theirs = found.summary_frame(), expected.summary_frame()
        assert ours.index.equals(theirs.index)
        assert_allclose(ours, theirs, 1e-4, 1e-7)


def test_categories_are_those_of_statsmodels():
    data = DATA.assign(kind=DATA["grade"].cat.codes)
    expected = smf.mnlogit("kind ~ x + time", data).fit(disp=0).get_margeff()
    found = glmmx.glmm("kind ~ x + time", data, family="multinomial").fit().get_margeff()
    assert_allclose(found.margeff, expected.margeff, 1e-4)
    assert_allclose(found.margeff_se, expected.margeff_se, 1e-4)


@pytest.mark.parametrize("which", ["marginal", "mean"])
@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("count", {"family": "poisson", "exposure": "size"}),
        ("wild", {"family": "negative_binomial", "hurdle": "~ x"}),
        ("grade", {"family": "ordinal"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Singular")
def test_an_effect_is_that_of_the_whole_variable(left, options, which):
    result = glmmx.glmm(f"{left} ~ env * x + I(x**2) + (x|g)", DATA, **options).fit()

    def mean(**changed):
        return result.predict(DATA.assign(**changed), re=False, which=which).mean()

    expected = [mean(env=level) - mean(env="dry") for level in ("mid", "wet")]
    expected.append((mean(x=DATA["x"] + 1e-5) - mean(x=DATA["x"] - 1e-5)) / 2e-5)
    assert_allclose(result.get_margeff(dummy=True, which=which).margeff, expected, 1e-5)


def test_the_error_includes_that_of_the_variance():
    """With a log link the effect is b exp(v/2) times the mean of exp(a + bx)."""
    result = glmmx.glmm("count ~ x + (1|g)", DATA, family="poisson").fit()
    (a, b), v, x = result.params, result.varcomp["estimate"].iloc[0], DATA["x"]
    means = np.exp(a + b * x + v / 2)
    slopes = [b * means.mean(), (means * (1 + b * x)).mean()]
    fit, found = result._fitted.fit, result.get_margeff()
    by_beta = fit.problem.design.fixed.functions(np.array([slopes]))[0]
    jacobian = np.append(by_beta, [b * means.mean() / 2 * v / fit.theta[0], 0.0])
    assert_allclose(found.margeff, b * means.mean(), 1e-6)
    assert_allclose(found.margeff_cov, fit.covariance_of(jacobian[None]), 1e-4)


def test_a_linear_model_has_its_coefficients():
    for result in (zoo.fitted("slopes"), zoo.from_arrays()):
        found = result.get_margeff().summary_frame()
        expected = result.coef_table().drop(columns="df").loc[found.index]
        assert_allclose(found, expected, 1e-5)


def test_the_reference_level_is_the_formulas():
    result = glmmx.glmm("y ~ relevel(env, 'wet')", DATA).fit()
    found = result.get_margeff(dummy=True).summary_frame()["dy/dx"]
    assert_allclose(found, result.params[found.index])

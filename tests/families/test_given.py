"""The user's own links and variance functions, against statsmodels' GLM and the named families."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.genmod.families import links, varfuncs

import glmmx
import zoo
from glmmx.exceptions import ModelError

DATA = zoo.frame().eval("share = (s + 0.5) / (s + f + 1)")


class Squared(varfuncs.VarianceFunction):
    """Wedderburn's variance for proportions."""

    def __call__(self, mean):
        return (mean * (1 - mean)) ** 2


class OwnLog(links.Link):
    def __call__(self, mean):
        return np.log(mean)

    def inverse(self, eta):
        return np.exp(eta)

    def deriv(self, mean):
        return 1 / mean


def with_variance(variance, link):
    family = sm.families.Binomial(link, check_link=False)
    family.variance = variance
    return family


@pytest.mark.filterwarnings("ignore:The Power link")
@pytest.mark.parametrize(
    ("left", "variance", "link"),
    [
        ("share", Squared(), links.Logit()),
        ("share", Squared(), links.Cauchy()),
        ("share", varfuncs.Power(2.5), links.Power(0.5)),
    ],
)
def test_without_random_terms_it_is_statsmodels_glm(left, variance, link):
    formula, family = f"{left} ~ x + env", with_variance(variance, link)
    theirs = sm.GLM.from_formula(formula, DATA, family=family, var_weights=DATA["size"]).fit(
        scale="X2", tol=1e-12, tol_criterion="params"
    )
    for options in ({"family": variance, "link": link}, {"family": family}):
        ours = glmmx.glmm(formula, DATA, weights="size", **options).fit()
        assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)
        assert ours.scale == pytest.approx(theirs.scale, rel=1e-6)


@pytest.mark.parametrize("method", ["schall", "gar", "mql"])
@pytest.mark.parametrize(
    ("left", "variance", "family", "link"),
    [
        ("wild", varfuncs.mu, "poisson", "log"),
        ("positive", lambda mean: mean**2, "gamma", "log"),
        ("I(s / (s + f))", varfuncs.binary, "binomial", "logit"),
    ],
)
@pytest.mark.filterwarnings("ignore:The response.*not whole")
def test_a_named_familys_variance_gives_its_fit(left, variance, family, link, method):
    ours, named = (
        glmmx.glmm(f"{left} ~ x + (1 | g)", DATA, family=each, link=link).fit(
            method=method, scale="estimate"
        )
        for each in (variance, family)
    )
    assert_allclose(
        ours.coef_table("kenward-roger"), named.coef_table("kenward-roger"), rtol=1e-4, atol=1e-9
    )
    assert_allclose(ours.resid_deviance, named.resid_deviance, atol=1e-5)
    assert_allclose(ours.predict(which="marginal"), named.predict(which="marginal"), rtol=1e-5)


@pytest.mark.parametrize("method", ["laplace", "agq", "schall"])
def test_an_own_link_serves_a_named_family(method):
    ours, named = (
        glmmx.glmm("wild ~ x + (1 | g)", DATA, family="negative_binomial", link=link).fit(
            method=method
        )
        for link in (OwnLog(), "log")
    )
    assert_allclose(ours.coef_table(), named.coef_table(), rtol=1e-4, atol=1e-9)
    assert_allclose(
        *(each.get_prediction(which="marginal").summary_frame() for each in (ours, named)),
        rtol=1e-4,
    )


def test_they_are_saved_and_say_what_they_lack():
    model = glmmx.glmm("share ~ x + (1 | g)", DATA, family=Squared(), link=links.Cauchy())
    result, file = model.fit(), io.BytesIO()
    result.save(file)
    assert str(glmmx.GLMMResults.load(io.BytesIO(file.getvalue())).summary()) == str(
        result.summary()
    )
    for call in (lambda: model.fit(method="laplace"), result.simulate, result.resid_quantile):
        with pytest.raises(ModelError, match="a variance function gives none"):
            call()
    other = glmmx.glmm(
        "share ~ 1 + (1 | g)", DATA, family=varfuncs.binary, link=links.Cauchy()
    ).fit()
    with pytest.raises(ModelError, match="its family or link"):
        result.compare_f_test(other)


def test_a_link_whose_methods_disagree_is_refused():
    class Wrong(OwnLog):
        def deriv(self, mean):
            return mean

    with pytest.raises(ModelError, match="disagree"):
        glmmx.glmm("wild ~ x", DATA, family="poisson", link=Wrong())


class ForcedChoice(links.Link):
    """A mean from a half to one."""

    def __call__(self, mean):
        return special.logit(2 * mean - 1)

    def inverse(self, eta):
        return (1 + special.expit(eta)) / 2

    def deriv(self, mean):
        return 1 / ((2 * mean - 1) * (1 - mean))


def test_a_link_may_have_a_narrower_range_than_the_response():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    y = rng.binomial(1, ForcedChoice().inverse(0.5 + x))
    result = glmmx.glmm("y ~ x", {"y": y, "x": x}, family="binomial", link=ForcedChoice()).fit()
    best = optimize.minimize(
        lambda b: -stats.bernoulli.logpmf(y, ForcedChoice().inverse(b[0] + b[1] * x)).sum(), [0, 1]
    )
    assert_allclose([*result.params, result.llf], [*best.x, -best.fun], atol=1e-4)


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", links.CDFLink()), (varfuncs.binary, "logit")]
)
def test_no_share_is_taken_of_an_unknown_latent_variance(family, link):
    result = glmmx.glmm(
        "I(s / (s + f)) ~ x + (1 | g)",
        DATA.eval("n = s + f"),
        family=family,
        link=link,
        weights="n",
    ).fit()
    for share in (result.icc, result.r2):
        with pytest.raises(ModelError, match="no latent residual variance"):
            share()

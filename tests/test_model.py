"""Whole fits: agreement with statsmodels' GLM, goodness of fit, and failure."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dense
import glmmx
from glmmx.exceptions import ModelError
from simulated import frame

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

LINKS = {"cloglog": "CLogLog", "inverse": "InversePower", "inverse_squared": "InverseSquared"}


@pytest.mark.parametrize(
    ("name", "link"),
    [
        *(("binomial", link) for link in ("logit", "probit", "cloglog", "log")),
        *(("poisson", link) for link in ("log", "identity", "sqrt")),
        *(("gamma", link) for link in ("inverse", "log", "identity")),
        ("inverse_gaussian", "inverse_squared"),
        ("gaussian", "log"),
        ("negative_binomial", "log"),
    ],
)
def test_with_no_random_term_it_is_statsmodels_glm(name, link):
    kind = getattr(sm.families, name.title().replace("_", ""))
    theirs = getattr(sm.families.links, LINKS.get(link, link.title()))()
    family = kind(theirs, **({"alpha": 0.3} if name == "negative_binomial" else {}))
    data = frame(name, link).eval("o = t / 50")
    model = glmmx.glmm("y ~ x", data, family=family, weights="w", offset="o")
    meaning = "freq_weights" if name in ("poisson", "negative_binomial") else "var_weights"
    glm = sm.GLM(data["y"], model.exog, family, offset=data["o"], **{meaning: data["w"]})
    expected = glm.fit(tol=1e-12)

    for method in ("schall", "mql"):
        result = model.fit(method=method)
        for each in ("params", "bse", "scale", "deviance", "pearson_chi2", "fittedvalues"):
            assert_allclose(getattr(result, each), getattr(expected, each), rtol=1e-5)
        assert_allclose(result.resid_pearson, expected.resid_pearson, atol=1e-5)
        assert_allclose(result.resid_deviance, expected.resid_deviance, atol=1e-5)

    def likelihood(scale):
        y, mean, weights = (np.asarray(v) for v in (data["y"], expected.mu, data["w"]))
        return dense.log_density(name, y, mean, weights, scale, alpha=0.3).sum()

    result = model.fit()  # with the maximum-likelihood dispersion and the observed information
    assert_allclose(result.params, expected.params, rtol=1e-5)
    assert_allclose(result.llf, likelihood(result.scale), rtol=1e-9)
    assert likelihood(result.scale) >= max(likelihood(result.scale * k) for k in (0.999, 1.001))
    hessian = glm.hessian(expected.params, scale=result.scale, observed=True)
    assert_allclose(result.cov_params(), np.linalg.inv(-hessian), rtol=1e-3)


def test_estimated_alpha_is_statsmodels_negative_binomial():
    data = frame("negative_binomial", "log")
    model = glmmx.glmm("y ~ x", data, family="negative_binomial", exposure="w")
    result = model.fit()
    expected = sm.NegativeBinomial(data["y"], model.exog, exposure=data["w"]).fit(gtol=1e-8, disp=0)
    assert_allclose([*result.params, result.alpha], expected.params, rtol=1e-5)
    assert_allclose([*result.bse, result.varcomp["se"]["alpha"]], expected.bse, rtol=1e-4)
    assert_allclose([result.llf, result.aic], [expected.llf, expected.aic], rtol=1e-9)


def test_an_ordinal_fit_is_statsmodels_ordered_model():
    data = frame("ordinal", "probit")
    result = glmmx.glmm("y ~ x", data, family="ordinal", link="probit").fit()
    ordered = OrderedModel(data["y"], data[["x"]])
    expected = ordered.fit(method="newton", disp=0)
    cuts = ordered.transform_threshold_params(expected.params.to_numpy())[1:-1]
    assert_allclose([*result.params, *result.thresholds], [expected.params["x"], *cuts], atol=1e-5)
    assert_allclose(result.bse, expected.bse["x"], rtol=1e-4)
    assert_allclose(result.llf, expected.llf, rtol=1e-9)


def test_deviance_pearson_and_overdispersion_of_a_mixed_model():
    data = frame("negative_binomial", "log")
    model = glmmx.glmm("y ~ x + (1|g)", data, family="poisson")
    result = model.fit()
    y, mean = data["y"].to_numpy(), result.fittedvalues.to_numpy()
    saturated = stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean)
    assert_allclose(result.deviance, 2 * saturated.sum())
    assert_allclose(result.pearson_chi2, np.sum((y - mean) ** 2 / mean))

    g = result.cov_re["g"].iloc[0, 0] * np.eye(8)
    working = dense.linear_model(y, model.exog, dense.z_matrix(data["g"]), g, 1 / mean, reml=True)
    df, test = working.p.diagonal() @ (1 / mean), result.overdispersion()
    assert_allclose([test.df, test.ratio], [df, result.pearson_chi2 / df])
    assert_allclose(test.pvalue, stats.chi2.sf(result.pearson_chi2, df))
    assert test.pvalue < 0.001
    assert_allclose(model.fit(method="schall", scale="estimate").scale, test.ratio, rtol=0.05)


@pytest.mark.parametrize(("family", "message"), [("binomial", "Single binary"), ("gamma", "scale")])
def test_overdispersion_is_refused_where_it_has_no_meaning(family, message):
    data = frame(family, "log")
    data = data.assign(y=data["y"] > 0.3) if family == "binomial" else data
    with pytest.raises(ModelError, match=message):
        glmmx.glmm("y ~ x", data, family=family).fit().overdispersion()


@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", None), *(("gamma", m) for m in ("laplace", "agq", "gar"))]
)
def test_a_failed_fit_warns_and_says_so(family, method, capsys):
    data = frame(family, "identity")
    model = glmmx.glmm("y ~ x + (1|g)", data, family=family, link="identity", weights="w")
    with pytest.warns(ConvergenceWarning, match="limit of 1 iteration"):
        result = model.fit(method=method, maxiter=1, disp=True)
    assert not result.converged
    assert result.n_iter == 1
    assert "limit of 1 iteration" in capsys.readouterr().out
    summary = result.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert "did not converge" in text


@pytest.mark.parametrize("method", ["laplace", "schall", "gar"])
@pytest.mark.parametrize("link", ["identity", "inverse"])
def test_the_unit_of_a_gamma_response_does_not_matter(link, method):
    data = frame("gamma", link)
    models = (
        glmmx.glmm("y ~ x + (1|g)", data.assign(y=unit * data["y"]), family="gamma", link=link)
        for unit in (1, 1e-7, 1e7)
    )
    expected, *others = (model.fit(method=method) for model in models)
    for result in others:
        assert_allclose(result.tvalues, expected.tvalues, rtol=1e-4)
        assert_allclose(result.scale, expected.scale, rtol=1e-5)


def test_statsmodels_interface():
    data = frame("gaussian", "identity")
    model = glmmx.GLMM.from_formula("y ~ x + (1|g)", data, subset=data["h"] > 0)
    assert isinstance(model, LikelihoodModel)
    assert (model.endog_names, model.exog_names) == ("y", ["Intercept", "x"])
    assert_allclose(model.endog, data.loc[data["h"] > 0, "y"])
    for name in ("loglike", "score", "hessian", "information", "predict"):
        with pytest.raises(NotImplementedError, match="Use fit"):
            getattr(model, name)([0, 0])

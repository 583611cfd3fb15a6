"""Linearisations of ordered categories, against dense equations in the cumulative indicators."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import glmmx
import zoo
from glmmx.exceptions import ModelError, SeparationWarning

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
SHRINK = {"logit": (16 * np.sqrt(3) / (15 * np.pi)) ** 2, "probit": 1.0}
DATA = zoo.frame()[:96].assign(shift=lambda d: d["size"] / 7)


def working_model(result, link, method):
    """Return z, X, Z and R with a row for each indicator of y ≤ k. X has the thresholds last."""
    cuts, variance, x = (
        result.thresholds.to_numpy(),
        result.cov_re["g"].iloc[0, 0],
        DATA["x"].to_numpy(),
    )
    members = pd.get_dummies(DATA["g"]).to_numpy(float)
    eta = result.params["x"] * x + DATA["shift"].to_numpy()
    eta = eta + (method == "schall") * members @ result.random_effects["g"].to_numpy()[:, 0]
    m = (1 + SHRINK[link] * variance) ** -0.5 if method == "gar" else 1.0
    limits = cuts - eta[:, None]
    means, slopes = LAWS[link].cdf(m * limits), m * LAWS[link].pdf(m * limits)
    rests = LAWS[link].sf(m * limits)
    seen = DATA["grade"].cat.codes.to_numpy()[:, None] <= np.arange(3)
    blocks = [
        (
            np.minimum.outer(mean, mean) * np.minimum.outer(rest, rest) / np.outer(slope, slope)
            - (method == "gar") * variance
        )
        / n
        for mean, rest, slope, n in zip(means, rests, slopes, DATA["size"], strict=True)
    ]
    response = limits + np.where(seen, rests, -means) / slopes + DATA[["shift"]].to_numpy()
    exog = np.column_stack([-x.repeat(3), np.tile(np.eye(3), (len(x), 1))])
    return response.ravel(), exog, -members.repeat(3, axis=0), linalg.block_diag(*blocks)


@pytest.mark.filterwarnings("ignore:GAR holds")
@pytest.mark.parametrize(
    ("link", "method", "reml"),
    [
        ("logit", "schall", True),
        ("cloglog", "schall", False),
        ("probit", "gar", True),
        ("logit", "gar", False),
        ("probit", "mql", True),
    ],
)
def test_the_fit_solves_its_own_dense_working_model(link, method, reml):
    options = {"family": "ordinal", "link": link, "weights": "size", "offset": "shift"}
    result = glmmx.glmm("grade ~ x + (1 | g)", DATA, **options).fit(method=method, reml=reml)
    response, exog, z, residual = working_model(result, link, method)

    def solve(variance):
        inverse = np.linalg.inv(variance * z @ z.T + residual)
        covariance = np.linalg.inv(exog.T @ inverse @ exog)
        beta = covariance @ exog.T @ inverse @ response
        rest = response - exog @ beta
        deviance = (
            rest @ inverse @ rest
            - np.linalg.slogdet(inverse)[1]
            - reml * np.linalg.slogdet(covariance)[1]
        )
        return deviance, beta, covariance, variance * z.T @ inverse @ rest

    variance = optimize.minimize_scalar(
        lambda v: solve(v)[0], bounds=(0.01, 9), options={"xatol": 1e-7}
    ).x
    _, beta, covariance, effects = solve(variance)
    assert result.cov_re["g"].iloc[0, 0] == pytest.approx(variance, rel=1e-4)
    assert_allclose([*result.params, *result.thresholds], beta, atol=1e-5)
    assert_allclose(result.random_effects["g"]["Intercept"], effects, atol=1e-4)
    table = result.model.fit_many({"y": DATA["grade"]}, method=method, reml=reml, progress=False)
    bend = np.diff([solve(variance + step)[0] for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
    assert_allclose(table["se"], np.sqrt([*covariance.diagonal(), 2 / bend]), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:GAR holds")
@pytest.mark.parametrize("method", ["schall", "gar", "mql"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_categories_are_the_binomial(link, method):
    data = zoo.frame().eval("y = 1 * (ill == 'yes')")
    ordinal, binomial = (
        glmmx.glmm("y ~ x + env + (1 | g)", data, family=family, link=link).fit(method=method)
        for family in ("ordinal", "binomial")
    )
    assert_allclose(ordinal.coef_table(), binomial.coef_table()[1:], rtol=1e-4)
    assert_allclose(
        ordinal.varcomp[["estimate", "se"]], binomial.varcomp[["estimate", "se"]], rtol=1e-4
    )
    assert_allclose(ordinal.prediction_error_se["g"], binomial.prediction_error_se["g"], rtol=1e-4)
    assert_allclose(
        ordinal.get_prediction().se_mean[:, 1], binomial.get_prediction().se_mean, rtol=1e-3
    )


def test_without_random_terms_it_is_maximum_likelihood():
    ours = glmmx.glmm("grade ~ x", DATA, family="ordinal", link="probit").fit(method="schall")
    model = OrderedModel(DATA["grade"], DATA[["x"]])
    theirs = model.fit(method="newton", disp=0).params
    assert_allclose(
        [*ours.params, *ours.thresholds],
        [theirs["x"], *model.transform_threshold_params(theirs)[1:-1]],
        atol=1e-4,
    )


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.GLMMWarning")
def test_it_combines_with_relatives_strata_and_a_wide_factor():
    options = {"relmat": {"animal": glmmx.Pedigree(zoo.PEDIGREE)}, "re_scale": {"g": "~ env"}}
    data = zoo.frame().assign(wide=np.arange(240) % 57)
    model = glmmx.glmm(
        "grade ~ x + C(wide) + (1 | g) + (1 | animal)", data, family="ordinal", **options
    )
    result, file = model.fit(method="schall"), io.BytesIO()
    result.save(file)
    assert result.converged
    assert str(glmmx.GLMMResults.load(io.BytesIO(file.getvalue())).summary()) == str(
        result.summary()
    )


def test_separation_is_named_and_what_has_no_meaning_is_refused():
    data = DATA.assign(top=(DATA["grade"] == "best") & (DATA["x"] > 0))
    model = glmmx.glmm("grade ~ top + (1 | g)", data, family="ordinal")
    with pytest.warns(SeparationWarning, match="top"):
        result = model.fit(method="schall")
    assert result.converged
    for call, message in [
        (lambda: model.fit(method="marginal"), "covariance of the categories"),
        (lambda: model.fit(method="schall", scale="estimate"), "no residual of its own"),
        (lambda: result.coef_table(ddf="kenward-roger"), "no ddf"),
        (result.get_robustcov_results, "no sandwich"),
    ]:
        with pytest.raises(ModelError, match=message):
            call()

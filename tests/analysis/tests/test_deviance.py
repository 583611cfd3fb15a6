"""F tests of deviances, and the residuals built on them, against statsmodels' GLM."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
import zoo
from glmmx.exceptions import ModelError

DATA = zoo.frame()
CASES = [
    ("wild", sm.families.Poisson(), {"method": "schall", "scale": "estimate"}),
    ("wild", sm.families.Poisson(), {}),
    ("s + f", sm.families.Binomial(), {"method": "schall", "scale": "estimate"}),
    ("positive", sm.families.Gamma(sm.families.links.Log()), {}),
    ("y", sm.families.Gaussian(), {}),
]


@pytest.mark.parametrize(("left", "family", "how"), CASES)
def test_the_f_test_of_deviances(left, family, how):
    formulas = f"{left} ~ x + env", f"{left} ~ x"
    full, small = (
        sm.GLM.from_formula(each, DATA, family=family).fit(tol=1e-12) for each in formulas
    )
    expected = (small.deviance - full.deviance) / 2 / (full.pearson_chi2 / full.df_resid)
    ours, restricted = (glmmx.glmm(each, DATA, family=family).fit(**how) for each in formulas)
    test = ours.compare_f_test(restricted, test="deviance")
    assert_allclose(
        [*test, test.df_denom], [expected, stats.f.sf(expected, 2, 236), 2, 236], rtol=1e-5
    )
    assert_allclose(ours.drop1("deviance").loc["env"], [expected, 2, 236, test.pvalue], rtol=1e-5)


@pytest.mark.parametrize(("left", "family"), [case[:2] for case in CASES[1:]])
def test_standardised_deviance_and_likelihood_residuals(left, family):
    theirs = sm.GLM.from_formula(f"{left} ~ x + env", DATA, family=family).fit(tol=1e-12)
    ours = glmmx.glmm(f"{left} ~ x + env", DATA, family=family).fit(method="schall")
    leverage = theirs.get_hat_matrix_diag(observed=False)
    deviance, pearson = (
        each / np.sqrt(theirs.scale * (1 - leverage))
        for each in (theirs.resid_deviance, theirs.resid_pearson)
    )
    assert_allclose(ours.resid_deviance_standardized, deviance, atol=1e-5)
    assert_allclose(
        ours.resid_likelihood,
        np.sign(deviance) * np.sqrt((1 - leverage) * deviance**2 + leverage * pearson**2),
        atol=1e-5,
    )


def test_a_likelihood_residual_is_about_the_fall_in_deviance_without_its_row():
    whole, rest = (
        glmmx.glmm("wild ~ x + env", each, family="poisson").fit()
        for each in (DATA[:30], DATA[1:30])
    )
    assert whole.resid_likelihood.iloc[0] ** 2 == pytest.approx(
        whole.deviance - rest.deviance, rel=0.03
    )


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("wild ~ x + (1 | g)", "poisson", "no random"),
        ("ill ~ x", "binomial", "no dispersion"),
        ("wild ~ x", "nbinom1", "its alpha"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises(ModelError, match=message):
        glmmx.glmm(formula, DATA, family=family).fit().drop1("deviance")

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dense_variance import CASES, A, estimates, fitted
from glmmx import datasets, glmm
from glmmx.exceptions import ModelError


@pytest.mark.parametrize("name", ["crossed slopes", "re_scale twice", "pedigree slopes"])
def test_icc_and_r2_share_out_the_diagonal_of_v(name):
    case, result = CASES[name], fitted(name)
    total = case.dense(estimates(result), True).V.diagonal().mean()
    fixed = (result.model.exog @ result.params.to_numpy()).var(ddof=1)
    assert result.icc() == pytest.approx(1 - result.scale / total)
    assert_allclose(result.r2(), np.array([fixed, fixed + total - result.scale]) / (fixed + total))
    assert sum(map(result.icc, result.cov_re)) == pytest.approx(result.icc())


def test_r2_does_not_depend_on_the_unit_of_a_relationship_matrix():
    data = CASES["pedigree slopes"].data
    result = glmm("y ~ x + env + (x|id)", data, relmat={"id": 100 * A}).fit()
    assert_allclose(result.r2(), fitted("pedigree slopes").r2(), rtol=1e-5)


def test_heritability_is_that_of_the_base_population():
    result = fitted("pedigree permanent")
    dense = CASES["pedigree permanent"].dense(estimates(result), True)
    share = dense.x[0] / dense.x.sum()
    slopes = (np.eye(3)[0] - share) / dense.x.sum()
    se = np.sqrt(slopes @ np.linalg.solve(dense.information("observed"), slopes))
    assert_allclose(result.heritability(), [share, se], rtol=1e-5)


@pytest.mark.parametrize(
    ("link", "latent"), [("logit", np.pi**2 / 3), ("probit", 1), ("cloglog", np.pi**2 / 6)]
)
def test_a_binomial_share_is_on_the_latent_scale(link, latent):
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    result = glmm(formula, datasets.load("cbpp"), family="binomial", link=link).fit()
    herd, se = result.varcomp.loc["herd", ["estimate", "se"]]
    assert result.icc() == pytest.approx(herd / (herd + latent))
    assert result.heritability("herd")["se"] == pytest.approx(se * latent / (herd + latent) ** 2)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_use_the_lognormal_approximation(family):
    data = datasets.load("epil")
    result = glmm("y ~ lbase + (1|subject)", data, family=family).fit()
    subject, rest = estimates(result)["subject"], 1 / data["y"].mean() + (result.alpha or 0)
    assert result.icc() == pytest.approx(subject / (subject + np.log1p(rest)))


def test_groups_must_be_named_rightly():
    with pytest.raises(ModelError, match="Name the genetic group"):
        fitted("crossed slopes").heritability()
    with pytest.raises(ModelError, match="without random terms"):
        fitted("scale_formula alone").heritability()
    with pytest.raises(ModelError, match="'gg'"):
        fitted("crossed slopes").icc("gg")

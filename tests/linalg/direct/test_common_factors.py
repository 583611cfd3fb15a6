"""The factorisation by sites gives what the general one does."""

import numpy as np
import pytest

import dense_terms
import glmmx
from dense_variance import quietly
from glmmx.covariance import Covariances
from glmmx.estimation import computing
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.linalg import SitePattern

DATA = dense_terms.frame("fa").query("line <= 16")
DATA = DATA.assign(block=np.arange(len(DATA)) % 5, order=DATA.groupby("site").cumcount())
DATA = DATA.assign(row=DATA["order"] // 4, col=DATA["order"] % 4)
G = dense_terms.KINSHIP.iloc[:20, :20] + 0.1


def both(monkeypatch, formula, **options):
    for is_worthwhile in (True, False):
        monkeypatch.setattr(SitePattern, "is_worthwhile", is_worthwhile)
        model = glmmx.glmm(formula, DATA, relmat={"line": G}, **options)
        assert isinstance(model._spec.design.joint.pattern, SitePattern) == is_worthwhile
        yield model


@pytest.mark.parametrize("n_zeros", [0, 1, 3, 4])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | block) + fa(0 + site | line, d=2)", {"weights": "w"}),
        ("y ~ x + fa(0 + site | line) + (x | block)", {"re_scale": {"line": "~ w"}}),
        ("y ~ x + fa(0 + site | line)", {"correlation": glmmx.AR1xAR1("row", "col", "site", True)}),
        ("y ~ x + diag(0 + site | line)", {}),
    ],
)
def test_the_gradient_is_exact_also_at_zero(monkeypatch, formula, options, n_zeros):
    points = []
    for model in both(monkeypatch, formula, **options):
        spec = model._spec
        layout, k = spec.design.covariance, spec.groups.index("line")
        theta = layout.homogeneous([0.5] * len(spec.terms), 1.0)
        theta[layout.blocks[k]] = layout.terms[k].structure.draw(np.random.default_rng(0))
        theta[layout.blocks[k]][-4:][:n_zeros] = 0.0
        with computing():
            point = GaussianLikelihood(spec.problem.linear_model(), reml=True, scale=None).at(theta)
            covariances = point.posterior.level_covariances()[k].ravel()
            points.append(np.r_[point.value, point.gradient, point.solution.effects, covariances])
        rotation = Covariances(layout, theta).rotation(k)
        np.testing.assert_allclose(rotation @ rotation.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(*points, atol=1e-8)


def test_a_generalised_fit_and_its_predictions(monkeypatch):
    formula = "count ~ x + rr(0 + site | line, d=1) + (1 | block)"
    ours, theirs = map(quietly, both(monkeypatch, formula, family="poisson"))
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    new = DATA.head(9).assign(line=np.arange(9) + 12)
    np.testing.assert_allclose(
        ours.get_prediction(new).se_mean, theirs.get_prediction(new).se_mean, rtol=1e-4
    )
    assert ours.resid_quantile().std() == pytest.approx(1, abs=0.3)


def test_whitening_undoes_the_backward_solve(monkeypatch):
    model, _ = both(monkeypatch, "y ~ (1 | block) + diag(0 + site | line)")
    factor = quietly(model)._fitted.fit.solution.factor
    noise = np.random.default_rng(0).normal(size=(factor.pattern.n_unknowns, 2))
    np.testing.assert_allclose(factor.whiten(factor.backward(noise.copy())), noise, atol=1e-9)


def test_residuals_across_sites_take_the_general_path(monkeypatch):
    monkeypatch.setattr(SitePattern, "is_worthwhile", True)
    across = glmmx.CompoundSymmetry("block")
    model = glmmx.glmm("y ~ fa(0 + site | line)", DATA, relmat={"line": G}, correlation=across)
    assert not isinstance(model._spec.design.joint.pattern, SitePattern)

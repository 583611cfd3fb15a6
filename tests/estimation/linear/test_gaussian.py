"""The gradient of the linear model's likelihood, and its boundaries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
from glmmx.estimation import computing
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linear.henderson import LinearModel
from glmmx.exceptions import SingularFitWarning
from gradients import PLACES, check_gradient, theta_at
from pedigrees import random_pedigree
from simulated import frame

MODELS = {
    "slopes": ("x + (x + t|g) + (1|h)", {}),
    "diagonal": ("x + (x||g) + (x|h)", {}),
    "absorbed": ("x + C(herd) + (x|g) + (1|h)", {}),
    "related": ("x + (x|g)", {"relmat": {"g": glmmx.Pedigree(random_pedigree(10, 4))}}),
    "scaled": (
        "x + (x|g) + (1|h)",
        {"re_scale": {"g": "~ env", "h": "~ t"}, "scale_formula": "~ t"},
    ),
    "ratio": ("x + (x|g)", {"re_ratio": {"g": "~ t"}, "scale_formula": "~ env"}),
    "serial": ("x + (x|g)", {"correlation": glmmx.AR1(groups="h"), "scale_formula": "~ env"}),
}


@pytest.mark.parametrize("reml", [True, False], ids=["reml", "ml"])
@pytest.mark.parametrize("name", MODELS)
def test_gradient(name, reml):
    terms, options = MODELS[name]
    data = frame("gaussian", "identity", n_rows=240 if name == "absorbed" else 72)
    data = data.assign(g=data["g"] + 1, herd=data.index % 105)
    problem = glmmx.glmm(f"y ~ {terms}", data, weights="w", **options)._spec.problem
    model, rng = problem.design.covariance, np.random.default_rng(0)
    with computing():
        linear = LinearModel(problem.design, problem.y, problem.weights)
        likelihood = GaussianLikelihood(linear, reml=reml, scale=None)
        for place in PLACES:
            point = likelihood.at(theta_at(model, place, 0.5, 0.7, rng))
            check_gradient(point, model, 0, 1.0, step=2e-5)


def test_a_true_zero_is_reached_exactly():
    data = glmmx.datasets.load("dyestuff2")
    with pytest.warns(SingularFitWarning, match="Batch"):
        result = glmmx.glmm("Yield ~ (1|Batch)", data).fit()
    assert result.converged
    assert result.cov_re["Batch"].iloc[0, 0] == 0
    assert_allclose(result.scale, data["Yield"].var(), rtol=1e-8)


def test_a_false_zero_is_left():
    model = glmmx.glmm("Reaction ~ Days + (Days|Subject)", glmmx.datasets.load("sleepstudy"))
    expected = model.fit().cov_re["Subject"]
    for start in (np.zeros((2, 2)), [[100, -10], [-10, 1]]):
        assert_allclose(model.fit({"Subject": start}).cov_re["Subject"], expected, rtol=1e-4)

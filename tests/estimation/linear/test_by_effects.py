"""Closed second derivatives, against differences and a balanced layout's mean squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
from glmmx.estimation import computing
from glmmx.estimation.linear import by_effects
from glmmx.estimation.linear.gaussian import GaussianLikelihood
from glmmx.estimation.linear.henderson import LinearModel
from glmmx.optimise import differentiate, frame_at, observed_information
from gradients import PLACES, theta_at
from pedigrees import random_pedigree
from simulated import frame

MODELS = {
    "slopes": ("x + (x + t|g) + (x||h)", {}),
    "absorbed": ("x + C(herd) + (x|g) + (1|h)", {}),
    "related": ("x + (x|g) + (1|h)", {"relmat": {"g": glmmx.Pedigree(random_pedigree(10, 4))}}),
    "curved": ("x + cs(0 + env|g) + (1|h)", {}),
}


@pytest.mark.parametrize("reml", [True, False], ids=["reml", "ml"])
@pytest.mark.parametrize("name", MODELS)
def test_they_are_the_differences(name, reml):
    terms, options = MODELS[name]
    data = frame("gaussian", "identity", n_rows=240)
    data = data.assign(g=data["g"] + 1, herd=data.index % 105)
    problem = glmmx.glmm(f"y ~ {terms}", data, weights="w", **options)._spec.problem
    model, rng = problem.design.covariance, np.random.default_rng(0)
    assert by_effects.traces_are_cheap(problem.design)
    linear = LinearModel(problem.design, problem.y, problem.weights)
    likelihood = GaussianLikelihood(linear, reml=reml, scale=None)
    for place in PLACES[:1] if model.curved else PLACES:
        with computing():
            point = likelihood.at(theta_at(model, place, 0.5, 0.7, rng))
            axes = frame_at(point)
            slopes = differentiate(
                lambda x: likelihood.at(x).gradient, point.x, point.gradient, axes
            )
            expected = observed_information(slopes, axes, point.curvature)
            assert_allclose(point.information(axes), expected, atol=1e-5 * np.abs(expected).max())
            if name != "absorbed":
                here = point.solution.fixed_covariance
                expected = differentiate(
                    lambda x: likelihood.at(x).solution.fixed_covariance, point.x, here, axes
                )
                found = np.tensordot(axes.basis.T, by_effects.covariance_slopes(point.solution), 1)
                assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("spread", [1, 1e2, 1e5])
def test_nothing_cancels_at_a_huge_variance(spread):
    rng, g = np.random.default_rng(0), np.arange(60) // 6
    y = spread * rng.normal(size=10)[g] + rng.normal(size=60)
    result = glmmx.glmm("y ~ 1 + (1 | g)", {"y": y, "g": g}).fit()
    between, within = result.varcomp["estimate"]
    variances = 2 * ((within + 6 * between) ** 2 / 9 + within**2 / 50) / 36, 2 * within**2 / 50
    assert_allclose(result.varcomp["se"] ** 2, variances, rtol=1e-4)
    assert_allclose(result.coef_table()["df"], 9, rtol=1e-4)

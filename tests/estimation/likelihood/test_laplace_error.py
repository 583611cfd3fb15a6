import numpy as np
import pytest
from scipy import special

import glmmx
from glmmx.estimation import estimate
from glmmx.estimation.likelihood import laplace_error
from glmmx.exceptions import ApproximationWarning
from glmmx.specification import resolve_settings


def clusters(n_groups, size, intercept, sd, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    x, h = rng.normal(size=len(g)), rng.integers(0, 10, len(g))
    eta = intercept + 0.5 * x + sd * rng.normal(size=n_groups)[g] + np.linspace(-0.8, 0.8, 10)[h]
    return {"g": g, "h": h, "x": x, "y": rng.binomial(1, special.expit(eta))}


@pytest.mark.parametrize(("intercept", "sd"), [(-4.5, 2.0), (0.0, 1.2)], ids=["above", "below"])
def test_tiny_binary_clusters_get_a_warning_with_the_right_variance(intercept, sd):
    model = glmmx.glmm("y ~ x + (1 | g)", clusters(800, 2, intercept, sd), family="binomial")
    exact = model.fit(method="agq").varcomp.loc["g", "estimate"]
    with pytest.warns(ApproximationWarning, match="far off for 'g'.*method='agq'") as seen:
        result = model.fit()
    quoted = float(str(seen[0].message).split("about ")[1].split(". ")[0])
    assert quoted == pytest.approx(exact, rel=0.15)
    assert "far off" in str(result.summary())


def test_with_several_terms_the_remedy_is_simulation():
    model = glmmx.glmm("y ~ x + (1 | g) + (1 | h)", clusters(800, 2, 0, 1.2), family="binomial")
    with pytest.warns(ApproximationWarning, match="far off for 'g'.*method='saem'"):
        model.fit()


@pytest.mark.parametrize(("size", "sd"), [(5, 1.0), (10, 2.0), (30, 1.0)])
def test_a_good_approximation_does_not_warn(size, sd):
    model = glmmx.glmm("y ~ x + (1 | g)", clusters(100, size, 0, sd), family="binomial")
    rough, exact = (model.fit(method=m).cov_re["g"].iloc[0, 0] for m in ("laplace", "agq"))
    assert rough == pytest.approx(exact, rel=0.3)


def test_a_doubled_variance_matters_in_a_small_study_too():
    rng, g = np.random.default_rng(2), np.arange(200) // 2
    x = rng.normal(size=200)
    y = -3 + 0.5 * x + rng.normal(0, 2, 100)[g] + rng.logistic(size=200) > 0
    with pytest.warns(ApproximationWarning, match="variance of 2.46.*about 0.9"):
        glmmx.glmm("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="binomial").fit()


@pytest.mark.parametrize(("size", "deviation", "is_far"), [(2, 2.0, True), (5, 0.7, False)])
def test_a_sample_of_levels_tells_what_all_do(size, deviation, is_far, monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(20_000) // size
    x = rng.normal(size=len(g))
    y = rng.logistic(size=len(g)) < 0.5 * x + deviation * rng.normal(size=len(g))[g]
    model = glmmx.glmm("y ~ x + (1|g)", {"y": y, "x": x, "g": g}, family="binomial")
    fit = estimate(model._spec.problem, resolve_settings(model._spec))
    sampled = laplace_error.laplace_errors(fit)
    monkeypatch.setattr(laplace_error, "_ENOUGH_ROWS", np.inf)
    whole = laplace_error.laplace_errors(fit)
    assert len(sampled) == len(whole) == is_far
    assert [each.exact for each in sampled] == pytest.approx([each.exact for each in whole], 0.2)

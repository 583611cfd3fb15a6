import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmx
from dense_variance import quietly
from glmmx.datasets import load
from glmmx.estimation import computing
from glmmx.estimation.stochastic.complete_data import CompleteData
from glmmx.exceptions import ModelError, SingularFitWarning


def small_clusters(seed=0, sd=2.0, n_groups=80):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(n_groups), 3)
    x = rng.normal(size=len(g))
    eta = x - 0.5 + sd * rng.normal(size=n_groups)[g]
    return pd.DataFrame({"g": g, "x": x, "y": rng.random(len(g)) < special.expit(eta)})


def saem(model, **options):
    return model.fit(method="saem", progress=False, **{"n_chains": 16, **options})


def estimates(result):
    parts = [result.params, result.thresholds, result.varcomp["estimate"]]
    return pd.concat([each for each in parts if each is not None])


def errors(result):
    return pd.concat([result.bse, result.varcomp["se"]])


MODELS = {
    "binary": lambda: glmmx.glmm("y ~ x + (1|g)", small_clusters(), family="binomial"),
    "poisson": lambda: glmmx.glmm("y ~ lbase + trt + (1|subject)", load("epil"), family="poisson"),
    "ordinal": lambda: glmmx.glmm("rating ~ temp + (1|judge)", load("wine"), family="ordinal"),
    "slopes": lambda: glmmx.glmm(
        "Reaction ~ Days + (Days|Subject)", load("sleepstudy"), family="gamma", link="log"
    ),
    "heterogeneous": lambda: glmmx.glmm(
        "y ~ lbase + (1|subject)",
        load("epil"),
        family="negative_binomial",
        re_scale={"subject": "~ C(V4)"},
        scale_formula="~ trt",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_quadrature_within_three_monte_carlo_errors(name):
    model = MODELS[name]()
    exact, simulated = model.fit(method="agq", n_points=25), saem(model)
    assert simulated.converged
    assert ((estimates(simulated) - estimates(exact)).abs() / simulated.monte_carlo_se < 3).all()
    assert_allclose(errors(simulated), errors(exact), rtol=0.1)  # Louis's formula
    assert (simulated.monte_carlo_se[errors(exact).index] < 0.025 * errors(exact)).all()
    assert np.isnan([simulated.llf, simulated.aic]).all()


def test_the_bias_of_laplace_is_far_beyond_the_monte_carlo_error():
    model = MODELS["binary"]()
    simulated = saem(model)
    gap = simulated.cov_re["g"].iloc[0, 0] - model.fit().cov_re["g"].iloc[0, 0]
    assert gap > 10 * simulated.monte_carlo_se["g"]


@pytest.mark.parametrize("options", [{"schedule": "mcem"}, {"schedule": "sem", "n_chains": 1}])
def test_monte_carlo_em_and_stochastic_em_are_settings_of_the_loop(options):
    model = MODELS["poisson"]()
    simulated, exact = saem(model, **options), model.fit(method="agq")
    assert set(simulated.history["step"]) == {"start", "burn-in", options["schedule"]}
    assert ((estimates(simulated) - estimates(exact)).abs() / simulated.monte_carlo_se < 3).all()


def test_crossed_factors_agree_with_direct_integration():
    """Given the three items, persons are independent: a grid over the items does the rest."""
    patterns = np.indices((2, 2, 2)).reshape(3, -1).T
    counts = np.array([4, 0, 1, 0, 5, 1, 4, 3])
    y = np.repeat(patterns, counts, axis=0)
    person, item = np.indices(y.shape).reshape(2, -1)
    data = {"y": y.ravel(), "person": person, "item": item}
    model = glmmx.glmm("y ~ (1|person) + (1|item)", data, family="binomial")
    nodes = np.linspace(-5, 5, 45)
    weights = special.softmax(-(nodes**2) / 2)

    def minus_loglike(x):
        success = special.expit(x[0] + x[1] * nodes + x[2] * nodes[:, None])
        chances = np.array([1 - success, success])
        total = np.einsum("i,j,k->ijk", weights, weights, weights)
        for (a, b, c), count in zip(patterns, counts, strict=True):
            total *= ((chances[a][:, None] * chances[b] * weights) @ chances[c].T) ** count
        return -np.log(total.sum())

    best = optimize.minimize(minus_loglike, [0, 1, 1]).x ** [1, 2, 2]
    result = saem(model, n_chains=64)
    assert (np.abs(estimates(result) - best) < 3 * result.monte_carlo_se).all()
    assert (np.abs(estimates(model.fit()) - best) > 5 * result.monte_carlo_se).any()


def test_a_seed_fixes_the_result_and_no_global_state_is_used():
    model, before = MODELS["ordinal"](), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (saem(model, seed=seed).params for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_a_variance_of_zero_is_reported_as_a_boundary():
    data = pd.DataFrame({"g": np.repeat(np.arange(30), 4), "y": [0, 1, 1, 0] * 30})
    with pytest.warns(SingularFitWarning):
        result = saem(glmmx.glmm("y ~ (1|g)", data, family="binomial"))
    assert result.converged
    assert result.cov_re["g"].iloc[0, 0] == 0
    assert_allclose(result.bse, np.sqrt(4 / 120), rtol=1e-3)


def test_too_few_iterations_are_not_convergence():
    with pytest.warns(ConvergenceWarning, match="Monte Carlo error"):
        result = saem(MODELS["binary"](), maxiter=80, tol=1e-4)
    assert not result.converged
    assert "did not converge" in result.summary().as_text()


def test_the_progress_bar_and_the_summary_give_the_error(capsys):
    result = MODELS["ordinal"]().fit(method="saem", n_chains=16)
    assert "SAEM" in capsys.readouterr().err
    assert "Monte Carlo error" in result.summary().as_text()


def test_what_needs_a_likelihood_is_refused():
    model = MODELS["ordinal"]()
    with pytest.raises(ModelError, match="exact maximum"):
        saem(model).ranova()
    with pytest.raises(ModelError, match="saem' only"):
        model.fit(n_chains=4)


def test_scores_are_the_gradient_of_the_complete_data_likelihood():
    with computing():
        complete = CompleteData(MODELS["heterogeneous"]().fit()._fitted.fit.point)
        x = complete.start
        guide = complete.guide(x)
        draws = guide.mode[:, None] + 0.3 * np.random.default_rng(0).normal(
            size=(len(guide.mode), 1)
        )

        def value(at):
            return complete.value(guide, at, guide.carry(draws, x, at))

        steps = 1e-6 * np.diag(~complete.region.held)
        numerical = [(value(x + step) - value(x - step)) / 2e-6 for step in steps]
        assert_allclose(complete.scores(guide, x, draws)[:, 0], numerical, atol=1e-5)


@pytest.mark.slow
def test_the_stated_monte_carlo_error_is_the_actual_one():
    model = MODELS["binary"]()
    exact = estimates(model.fit(method="agq", n_points=50))
    fits = [saem(model, seed=seed) for seed in range(100)]
    z = np.array([(estimates(each) - exact) / each.monte_carlo_se for each in fits])
    assert np.abs(z.mean(axis=0)).max() < 0.4
    assert_allclose(z.std(axis=0), 1, atol=0.25)


def test_the_stopping_rule_covers_the_standard_errors():
    rng = np.random.default_rng([4, 4])
    g, x = np.repeat(np.arange(25), 5), rng.normal(size=125)
    eta = 0.5 * x + 0.7 * rng.normal(size=25)[g] + 0.4 * x * rng.normal(size=25)[g]
    data = {"y": rng.poisson(np.exp(eta)), "x": x, "g": g}
    model = glmmx.glmm("y ~ x + (x | g)", data, family="poisson")
    with pytest.warns(ConvergenceWarning, match="standard errors are themselves uncertain"):
        model.fit(method="saem", tol=0.04, maxiter=500, progress=False)


@pytest.mark.slow
def test_a_variance_near_zero_does_not_keep_the_run_going():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(40), 6)
    x = rng.normal(size=240)
    y = 0.5 * x + rng.normal(size=40)[g] + rng.logistic(size=240) > 0
    data = {"y": y, "x": x, "g": g, "h": np.arange(240) % 6}
    model = glmmx.glmm("y ~ x + (1|g) + (1|h)", data, family="binomial")
    assert quietly(model, method="saem", seed=1, progress=False).converged

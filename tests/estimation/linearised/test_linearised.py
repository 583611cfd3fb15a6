"""The linearised fixed points, against a dense iteration and where the plain one fails."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import dense
import glmmx
from glmmx.exceptions import ApproximationWarning, SeparationWarning, SingularFitWarning
from simulated import draw, frame

METHODS = ("schall", "marginal", "gar", "mql")


def clusters(seed, family, link, n_groups, size, centre, deviation, trials=1.0):
    rng, n_rows = np.random.default_rng(seed), n_groups * size
    data = pd.DataFrame({"g": np.arange(n_rows) % n_groups, "x": rng.normal(size=n_rows)})
    eta = centre + 0.5 * data["x"].to_numpy() + deviation * rng.normal(size=n_groups)[data["g"]]
    data = data.assign(w=trials, y=draw(family, link, eta, np.full(n_rows, trials), rng))
    return data, glmmx.glmm("y ~ x + (1|g)", data, family=family, link=link, weights="w")


def assert_is_fixed_point(result, data, family, link):
    """Rebuild the working model from the reported numbers; they must be its REML solution."""
    x, z = result.model.exog, dense.z_matrix(data["g"])
    variance, effects = result.cov_re["g"].iloc[0, 0], result.random_effects["g"].to_numpy()[:, 0]
    eta = x @ result.params.to_numpy(), z @ effects, np.full(len(x), variance)
    response, w = dense.working_model(
        result.method, family, link, data["y"].to_numpy(), *eta, result.alpha or 0.0
    )
    residual = result.scale * w / data["w"].to_numpy()
    fit = dense.linear_model(response, x, z, variance * np.eye(z.shape[1]), residual, reml=True)
    assert result.converged
    assert_allclose((result.params - fit.beta) / result.bse, 0, atol=1e-4)
    py = fit.p @ response
    excess = np.sum((py @ z) ** 2) / np.trace(z.T @ fit.p @ z) - 1
    assert (abs(excess) if variance else excess) < 1e-4
    if result.alpha:  # Pearson's statistic meets its degrees of freedom
        assert_allclose(py**2 @ residual, fit.p.diagonal() @ residual, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("family", "link", "reml", "scale"),
    [
        ("binomial", "logit", True, None),
        ("binomial", "probit", False, "estimate"),
        ("poisson", "log", False, 1.5),
        ("gamma", "log", True, "estimate"),
        ("gamma", "inverse", False, "estimate"),
        ("inverse_gaussian", "log", True, "estimate"),
    ],
)
def test_against_a_dense_iteration(method, family, link, reml, scale):
    data = frame(family, link, seed=1, n_rows=48, n_groups=6, spread=0.85).eval("o = t / 20")
    model = glmmx.glmm(
        "y ~ x + (1|g) + (0 + h2|h)",
        data.assign(h2=2.0),
        family=family,
        link=link,
        weights="w",
        offset="o",
    )
    result = model.fit(method=method, reml=reml, scale=scale)
    y, weights, offset = data[["y", "w", "o"]].to_numpy().T
    blocks = [dense.z_matrix(data["g"]), 2 * dense.z_matrix(data["h"])]
    known = None if scale == "estimate" else scale or 1.0
    expected = dense.iterate_linearised(
        method, family, link, y, weights, model.exog, blocks, reml=reml, scale=known, offset=offset
    )
    assert_allclose(result.params, expected.beta, atol=1e-6)
    assert_allclose(result.cov_params(), expected.covariance, atol=1e-6)
    assert_allclose([result.cov_re[g].iloc[0, 0] for g in "gh"], expected.variances, rtol=1e-4)
    assert_allclose(result.random_effects["g"].iloc[:, 0], expected.effects[:6], atol=1e-5)
    assert_allclose(result.scale, expected.scale, rtol=1e-5)
    assert np.isnan([result.llf, result.aic, result.bic]).all()


@pytest.mark.parametrize("method", METHODS)
def test_alpha_matches_the_pearson_statistic(method):
    data, model = clusters(0, "negative_binomial", "log", 10, 8, 2.0, 0.5)
    result = model.fit(method=method)
    assert result.alpha > 0
    assert_is_fixed_point(result, data, "negative_binomial", "log")


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.ApproximationWarning")
@pytest.mark.parametrize(
    ("family", "centre"), [("poisson", 1), ("poisson", 12), ("exponential", 0)]
)
@pytest.mark.parametrize("seed", range(2))
def test_gar_does_not_swing_between_mean_and_variance(seed, family, centre):
    data, model = clusters(seed, family, "log", 20, 4, centre, 2.0)
    result = model.fit(method="gar")
    assert result.n_iter < 25
    assert_is_fixed_point(result, data, family, "log")


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
@pytest.mark.parametrize("method", ["schall", "marginal", "mql"])
@pytest.mark.parametrize("seed", range(3))
def test_binary_pairs_reach_the_same_point_from_zero(seed, method):
    data, model = clusters(seed, "binomial", "logit", 40, 2, -0.5, 1.5)
    result = model.fit(method=method)
    assert_is_fixed_point(result, data, "binomial", "logit")
    from_zero = model.fit({"g": 0.0}, method=method)
    assert_allclose(from_zero.cov_re["g"], result.cov_re["g"], atol=1e-5)


@pytest.mark.parametrize("algorithm", ["newton", "fisher", "px-em", "harville"])
def test_the_algorithm_does_not_move_the_fixed_point(algorithm):
    data, model = clusters(0, "binomial", "logit", 10, 4, 0.0, 0.6, trials=10.0)
    assert_is_fixed_point(model.fit(method="gar", algorithm=algorithm), data, "binomial", "logit")


def test_gar_warns_beyond_a_variance_of_one():
    _, model = clusters(0, "binomial", "logit", 20, 3, 0.0, 1.5, trials=20.0)
    with pytest.warns(ApproximationWarning, match="GAR holds for small"):
        result = model.fit(method="gar")
    assert result.converged
    assert "GAR holds" in str(result.summary())


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.ApproximationWarning")
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_runaway_is_not_converged(link):
    _, model = clusters(0, "binomial", link, 20, 3, 0.0, 8.0, trials=20.0)
    with pytest.warns(ConvergenceWarning, match="ran away"):
        result = model.fit(method="gar")
    assert not result.converged
    assert "did not converge" in str(result.summary())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("poisson", "log")])
def test_a_separated_level_leaves_the_other_estimates_alone(method, family, link):
    data = frame(family, link, seed=2)
    data.loc[data["env"] == "c", "y"] = 0
    arguments = {"family": family, "link": link, "weights": "w"}
    with pytest.warns(SeparationWarning, match="env"):
        result = glmmx.glmm("y ~ env + x + (1|g)", data, **arguments).fit(method=method)
    rest = glmmx.glmm("y ~ env + x + (1|g)", data.query("env != 'c'"), **arguments).fit(
        method=method
    )
    assert result.converged
    assert np.isnan(result.bse["env[T.c]"])
    assert_allclose(result.params[rest.params.index], rest.params, atol=1e-4)
    assert_allclose(result.cov_re["g"], rest.cov_re["g"], atol=1e-4)


@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_separated_level_is_not_extrapolated_until_it_costs_the_others_digits(method):
    y = [3, 3, 2, 1, 1, 2, 0, 1, 2, 0, 0, 1] + [0] * 12 + [5, 7, 3, 10, 11, 5, 4, 10, 8, 5, 6, 7]
    data = pd.DataFrame({"y": y, "a": np.repeat(list("abc"), 12), "g": np.arange(36) % 2})
    data.loc[[27, 29], "y"] = 6  # which leaves no variance between the groups
    with pytest.warns(SeparationWarning):
        result = glmmx.glmm("y ~ 0 + a + (1|g)", data, family="poisson").fit(method=method)
    assert result.converged
    assert -60 < result.params["a[b]"] < -12
    means = data.groupby("a")["y"].mean()
    assert_allclose(result.params[["a[a]", "a[c]"]], np.log(means[["a", "c"]]), atol=1e-7)


def test_very_rare_events_in_very_many_trials_are_not_taken_for_separation():
    data, model = clusters(0, "poisson", "log", 15, 4, 0.0, 0.7)
    rare = glmmx.glmm("cbind(y, 1e11 - y) ~ x + (1|g)", data, family="binomial").fit(
        method="schall"
    )
    expected = model.fit(method="schall")
    assert_allclose(rare.params + np.array([np.log(1e11), 0]), expected.params, atol=1e-5)
    assert_allclose(rare.cov_re["g"], expected.cov_re["g"], rtol=1e-5)


def test_a_group_of_zeros_under_the_identity_link_rests_at_the_edge():
    data = frame("poisson", "identity")
    data.loc[data["g"] == 0, "y"] = 0
    with pytest.warns(ApproximationWarning, match="end of its range"):
        result = glmmx.glmm("y ~ (1|g)", data, family="poisson", link="identity").fit(
            method="schall"
        )
    assert result.converged
    assert_allclose(result.params, data["y"].mean(), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("family", "link", "centre"),
    [
        ("binomial", "logit", -1.0),
        ("poisson", "log", -1.0),
        ("poisson", "log", 9.0),
        ("negative_binomial", "log", 3.0),
        ("exponential", "log", 0.0),
        ("gamma", "log", 5.0),
    ],
)
def test_hard_problems_converge_or_run_away(method, family, link, centre):
    for seed in range(18):
        n_groups, size, deviation = (8, 30)[seed % 2], (2, 3, 6)[seed % 3], (0.3, 1, 2)[seed // 6]
        data, model = clusters(seed, family, link, n_groups, size, centre, deviation)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = model.fit(method=method)
        kinds = {each.category for each in caught} - {SingularFitWarning, ApproximationWarning}
        if not kinds:
            assert_is_fixed_point(result, data, family, link)
        elif SeparationWarning not in kinds:
            assert method == "gar"
            assert any("ran away" in str(each.message) for each in caught)

"""A term's SD as a power of the residual's, and signed multipliers, against dense likelihoods."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import glmmx
from glmmx.exceptions import DataWarning, InferenceWarning, ModelError, SingularFitWarning

FORMULA = "y ~ x + (1 | g)"
POWER = {"scale_formula": "~ env + t", "re_ratio": {"g": "power"}}
SIGNED = {"re_scale": {"g": "~ env"}, "signed": ["g"]}


def frame(multipliers=None):
    rng, g = np.random.default_rng(2), np.arange(120) % 12
    env, x, t = rng.integers(3, size=120), rng.normal(size=120), rng.uniform(-1, 1, 120)
    residual = np.exp(0.4 * env + 0.3 * t) if multipliers is None else np.ones(120)
    own = residual**1.5 if multipliers is None else np.array(multipliers)[env]
    eta = 0.5 * x + own * rng.normal(size=12)[g]
    columns = {
        "g": g,
        "env": np.array(list("abc"))[env],
        "x": x,
        "t": t,
        "w": rng.uniform(0.5, 2, 120),
    }
    return pd.DataFrame(columns).assign(
        y=eta + residual * rng.normal(size=120), count=rng.poisson(np.exp(eta.clip(-3, 3)))
    )


def solve(data, term, residual):
    """Return the REML likelihood and the predictions, from each row's two standard deviations."""
    z = term[:, None] * np.eye(12)[data["g"]]
    inverse, x = (
        np.linalg.inv(z @ z.T + np.diag(residual**2 / data["w"])),
        np.column_stack([np.ones(120), data["x"]]),
    )
    information, y = x.T @ inverse @ x, data["y"].to_numpy()
    rest = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    deviance = (
        118 * np.log(2 * np.pi)
        - np.linalg.slogdet(inverse)[1]
        + np.linalg.slogdet(information)[1]
        + rest @ inverse @ rest
    )
    return -deviance / 2, y - rest + z @ z.T @ inverse @ rest


def by_power(data, params):
    residual = np.exp(pd.get_dummies(data["env"]).assign(t=data["t"]).to_numpy(float) @ params[2:])
    return solve(data, np.exp(params[0]) * residual ** params[1], residual)


def by_signs(data, params):
    return solve(
        data, pd.get_dummies(data["env"]).to_numpy(float) @ params[:3], np.full(120, params[3])
    )


@pytest.mark.parametrize("algorithm", ["ai", "fisher", "scaled-em"])
def test_the_power_is_that_of_a_dense_likelihood(algorithm):
    data = frame()
    best = optimize.minimize(lambda p: -by_power(data, p)[0], [0, 1, 0, 0.4, 0.8, 0.3])
    result = glmmx.glmm(FORMULA, data, weights="w", **POWER).fit(
        algorithm=algorithm, accelerate=algorithm == "scaled-em"
    )
    se = np.linalg.inv(approx_hess(best.x, lambda p: -by_power(data, p)[0]))[1, 1] ** 0.5
    assert result.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(
        result.varcomp.loc["g: power of the residual SD", ["estimate", "se"]].astype(float),
        [best.x[1], se],
        rtol=2e-3,
    )
    assert_allclose(result.predict(data), by_power(data, best.x)[1], atol=2e-3)


@pytest.mark.slow
def test_a_maximum_beyond_an_infinite_power_is_found():
    rng, data = np.random.default_rng(6), frame()
    errors = rng.normal(size=120) / np.sqrt(data["w"])
    data["y"] = errors + np.exp(data["t"] / 2) * rng.normal(size=12)[data["g"]]
    best = optimize.minimize(lambda p: -by_power(data, p)[0], [0, -2, 0, 0, 0, -0.2])
    result = glmmx.glmm(FORMULA, data, weights="w", **POWER).fit()
    assert result.llf == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.slow
def test_a_constant_ratio_and_a_constant_variance_are_nested_in_the_power():
    def fit(**options):
        return glmmx.glmm(FORMULA, frame(), **{"scale_formula": "~ env + t", **options}).fit()

    power, ratio, constant, free = (
        fit(**POWER),
        fit(re_ratio={"g": "~ 1"}),
        fit(),
        fit(re_scale={"g": "~ env + t"}),
    )
    for full, restricted, df in [(power, ratio, 1), (power, constant, 1), (free, power, 2)]:
        test = full.compare_lr_test(restricted)
        assert (test.df, test.pvalue) == (df, test.pvalue_chi2)
    with pytest.warns(InferenceWarning, match="a power"):
        power.compare_lr_test(fit(scale_formula=None))
    with pytest.raises(ModelError, match="not nested"):
        fit(re_scale={"g": "~ env"}).compare_lr_test(power)


def test_the_power_of_a_dispersion_has_an_exact_gradient():
    data = frame().eval("y = exp(y / 4)")
    model = glmmx.glmm(FORMULA, data, family="gamma", link="log", **POWER)
    free = model.fit()
    slopes = free.predict_variance().apply(np.log).cov()
    assert free.varcomp["estimate"].iloc[-1] == pytest.approx(
        slopes.loc["g", "Residual"] / slopes.loc["Residual", "Residual"]
    )
    assert np.abs(free._fitted.fit.point.gradient).max() < 1e-4
    nearby = model.fit({"params": free.params, "g: power of the residual SD": 0.0})
    assert nearby.llf == pytest.approx(free.llf, abs=1e-7)


def test_a_power_needs_a_residual_that_differs_and_gives_way_to_a_column():
    with pytest.raises(ModelError, match="Add a scale_formula"):
        glmmx.glmm(FORMULA, frame(), re_ratio={"g": "power"})
    with pytest.warns(DataWarning, match="such a column"):
        result = glmmx.glmm(FORMULA, frame().eval("power = t"), **POWER).fit()
    assert "g: log slope of power" in result.varcomp.index


@pytest.mark.parametrize("algorithm", ["ai", "scaled-em"])
def test_signed_multipliers_are_those_of_a_dense_likelihood(algorithm):
    data = frame([1.5, -0.8, 1.0])
    best = optimize.minimize(lambda p: -by_signs(data, p)[0], [1.5, -0.8, 1, 1])
    result = glmmx.glmm(FORMULA, data, weights="w", **SIGNED).fit(algorithm=algorithm)
    assert result.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(result.varcomp["sd_or_corr"], best.x, atol=1e-3)
    assert_allclose(result.predict(data), by_signs(data, best.x)[1], atol=2e-3)
    with pytest.warns(SingularFitWarning, match="zero for env=b"):
        assert (
            glmmx.glmm(FORMULA, data, weights="w", re_scale={"g": "~ env"}).fit().llf
            < result.llf - 1
        )


@pytest.mark.parametrize("method", ["laplace", "agq", "schall"])
def test_signs_in_a_generalised_model_are_a_loading_on_each_stratum(method):
    data = frame([1.0, -0.7, 0.5])
    signed = glmmx.glmm("count ~ x + (1 | g)", data, family="poisson", **SIGNED).fit(method=method)
    factor = glmmx.glmm("count ~ x + rr(0 + env | g, d=1)", data, family="poisson")
    factor = factor.fit(method=method, n_points=9 if method == "agq" else None)
    assert_allclose(signed.varcomp["sd_or_corr"], factor.loadings["g"].iloc[:, 0], atol=2e-3)
    assert_allclose(
        signed.get_prediction(data).se_mean, factor.get_prediction(data).se_mean, rtol=5e-3
    )


@pytest.mark.parametrize(("options", "multipliers"), [(POWER, None), (SIGNED, [1.5, -0.8, 1.0])])
def test_they_are_saved_and_simulated(options, multipliers):
    result, file = glmmx.glmm(FORMULA, data := frame(multipliers), **options).fit(), io.BytesIO()
    result.save(file)
    assert str(glmmx.GLMMResults.load(io.BytesIO(file.getvalue())).summary()) == str(
        result.summary()
    )
    draws = result.simulate(1500, seed=0).to_numpy()
    assert_allclose(draws.var(axis=1), result.predict_variance(data).sum(axis=1), rtol=0.15)
    assert (np.cov(draws[data["g"] == 0]).min() < -0.5) == (multipliers is not None)


def test_signs_need_strata():
    with pytest.raises(ModelError, match="a free multiplier for each stratum"):
        glmmx.glmm(FORMULA, frame(), re_scale={"g": "~ t"}, signed="g")
    with pytest.raises(ModelError, match="no formula in re_scale"):
        glmmx.glmm(FORMULA, frame(), signed=["g"])


@pytest.mark.parametrize("options", [SIGNED, POWER])
@pytest.mark.slow
def test_the_test_of_the_whole_term_is_only_a_guide(options):
    with pytest.warns(InferenceWarning, match="a sign or a power"):
        table = glmmx.glmm(FORMULA, frame(), **options).fit().ranova()
    assert table["pvalue"].equals(table["pvalue_chi2"])

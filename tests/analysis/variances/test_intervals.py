"""Profile limits against R, and against dense likelihoods maximised with the limit held."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmmx
from dense_inference import TRIAL, Dense, R, fit, maximum, same, shared_fit
from glmmx.exceptions import InferenceWarning, ModelError, SeparationWarning
from glmmx.inference.profile import Profile

CUTOFF = stats.chi2.ppf(0.95, 1)
FEW = TRIAL[TRIAL.g.between("g03", "g11")]
G, IDENTITY, X = same(FEW.g), np.eye(len(FEW)), FEW.x.to_numpy()
LAGS = np.abs(np.subtract.outer(*[FEW.t.to_numpy()] * 2))
STRATUM = (FEW.c == "c2").to_numpy().astype(int)
NOISE = np.random.default_rng(4).normal(size=len(FEW))
EFFECT = np.random.default_rng(5).normal(size=9)[pd.factorize(FEW.g)[0]]
SD, RESIDUAL, CORRELATION = (0, None), (0.05, None), (-1, 1)


def test_a_linear_model_agrees_with_lme4():
    result, expected = fit("y ~ x + (x | g) + (1 | h)", reml=False), R["profile"]["linear"]
    order = ["sd_(Intercept)|g", "sd_x|g", "cor_x.(Intercept)|g", "sd_(Intercept)|h", "sigma"]
    found = result.varcomp_conf_int(method="profile", sd=True)
    assert_allclose(found, [expected[name] for name in order], atol=1e-4)
    fixed = [expected["(Intercept)"], expected["x"]]
    assert_allclose(result.conf_int(method="profile"), fixed, atol=1e-5)


def test_generalised_models_agree_with_glmmtmb():
    binary, expected = fit("success ~ x + (1 | g)", family="binomial"), R["profile"]["binary"]
    assert_allclose(binary.conf_int(method="profile"), expected[:2], atol=1e-4)
    assert_allclose(binary.varcomp_conf_int(method="profile", sd=True), np.exp(expected[2:]), 1e-4)
    counts = fit("count ~ x + (1 | g)", family="negative_binomial")
    *fixed, log_size, log_sd = np.array(R["profile"]["counts"], dtype=float)
    assert_allclose(counts.conf_int(method="profile"), fixed, atol=1e-4)
    found = counts.varcomp_conf_int(method="profile", sd=True)
    assert_allclose(found.loc["alpha"], np.exp(-log_size[::-1]), rtol=1e-4)
    assert_allclose(found.loc["g", 1], np.exp(log_sd[1]), rtol=1e-4)
    glm = fit("count ~ x", family="negative_binomial")
    assert (found.loc["g", 0] == 0) == (2 * (counts.llf - glm.llf) < CUTOFF)


def plain(v):
    return v[0] ** 2 * G + v[1] ** 2 * IDENTITY


def slopes(v):
    cross = v[2] * v[0] * v[1] * np.add.outer(X, X)
    return G * (v[0] ** 2 + v[1] ** 2 * np.outer(X, X) + cross) + v[3] ** 2 * IDENTITY


def strata(v):
    return G * np.outer(*[v[:2][STRATUM]] * 2) + v[2] ** 2 * IDENTITY


def serial(v):
    return G * (v[0] ** 2 + v[1] ** 2 * v[2] ** LAGS)


WITHIN = NOISE - pd.Series(NOISE).groupby(FEW.g.to_numpy()).transform("mean").to_numpy()
ALTERNATING = NOISE - 0.4 * np.roll(NOISE, 1) + EFFECT
CASES = {
    "interior": (FEW.y, "(1 | g)", {}, plain, [SD, RESIDUAL]),
    "zero variance": (WITHIN, "(1 | g)", {}, plain, [SD, RESIDUAL]),
    "correlation of one": (
        NOISE + 2 * EFFECT * (1 + X),
        "(x | g)",
        {},
        slopes,
        [SD, SD, CORRELATION, RESIDUAL],
    ),
    "slope near zero": (NOISE + EFFECT, "(x | g)", {}, slopes, [SD, SD, CORRELATION, RESIDUAL]),
    "stratum at zero": (
        NOISE + EFFECT * np.where(STRATUM, -0.5, 2),
        "(1 | g)",
        {"re_scale": {"g": "~ c"}},
        strata,
        [SD, SD, RESIDUAL],
    ),
    "all strata at zero": (
        WITHIN,
        "(1 | g)",
        {"re_scale": {"g": "~ c"}},
        strata,
        [SD, SD, RESIDUAL],
    ),
    "AR(1)": (
        ALTERNATING,
        "(1 | g)",
        {"correlation": glmmx.AR1("t", "g")},
        serial,
        [SD, RESIDUAL, (-0.99, 0.99)],
    ),
    "rho at zero": (
        NOISE - 0.1 * np.roll(NOISE, 1) + EFFECT,
        "(1 | g)",
        {"correlation": glmmx.CAR1("t", "g")},
        serial,
        [SD, RESIDUAL, (0, 0.99)],
    ),
}


QUICK = ["zero variance", "stratum at zero"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_variance_limits_are_where_the_dense_profile_meets_the_cutoff(name):
    y, random, options, covariance, bounds = CASES[name]
    result = fit(f"y ~ x + {random}", FEW.assign(y=y), **options)
    assert result.singular == ("zero" in name or "one" in name)
    limits = result.varcomp_conf_int(method="profile", sd=True).to_numpy()
    best = result.varcomp["sd_or_corr"].fillna(result.varcomp["estimate"]).to_numpy()
    model = Dense(y, result.model.exog, covariance, best)

    def ratio(k, value):
        def loglike(rest):
            return model.at(np.insert(rest, k, value)).loglike

        others = bounds[:k] + bounds[k + 1 :]
        starts = [0.9 * best + 0.05, *[np.full(len(best), 0.5)] * result.singular]
        return 2 * (result.llf - max(maximum(loglike, np.delete(s, k), others) for s in starts))

    for (k, side), limit in np.ndenumerate(limits):
        if limit == bounds[k][side]:
            assert ratio(k, limit) < CUTOFF
        else:
            assert ratio(k, limit) == pytest.approx(CUTOFF, abs=2e-3)


@pytest.mark.slow
def test_a_covariance_is_profiled_on_its_own_scale():
    y = CASES["slope near zero"][0] + 1.5 * X * EFFECT[::-1]
    result = fit("y ~ x + (x | g)", FEW.assign(y=y))
    model = Dense(y, result.model.exog, slopes, result.varcomp["sd_or_corr"])
    for limit in result.varcomp_conf_int(0.3, "profile").iloc[2]:

        def loglike(v, limit=limit):  # v[1] is the slope's SD given the intercept
            slope = np.hypot(limit / v[0], v[1])
            return model.at([v[0], slope, limit / v[0] / slope, v[2]]).loglike

        best = maximum(loglike, np.ones(3), [RESIDUAL, SD, RESIDUAL])
        assert 2 * (result.llf - best) == pytest.approx(stats.chi2.ppf(0.7, 1), abs=2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_limits_follow_the_units(unit):
    plain = shared_fit("y ~ x + (1 | g)", reml=False)
    scaled = fit("y ~ x + (1 | g)", TRIAL.assign(y=TRIAL.y * unit, x=TRIAL.x + 1e6), reml=False)
    assert_allclose(
        *(r.conf_int(method="profile").loc["x"] / u for r, u in [(plain, 1), (scaled, unit)]), 1e-5
    )
    expected = plain.varcomp_conf_int(method="profile") * unit**2
    assert_allclose(scaled.varcomp_conf_int(method="profile"), expected, rtol=1e-5)


def test_fixed_effects_of_a_reml_fit_are_profiled_by_ml():
    with pytest.warns(InferenceWarning, match="Refitted by ML"):
        found = shared_fit("y ~ x + (1 | g)").conf_int(method="profile")
    assert_allclose(
        found, shared_fit("y ~ x + (1 | g)", reml=False).conf_int(method="profile"), 1e-5
    )


def test_an_ordinal_limit_is_where_an_offset_meets_the_cutoff():
    result = fit("w ~ x + (1 | h)", family="ordinal")
    for limit in result.conf_int(method="profile").loc["x"]:
        held = fit("w ~ 1 + (1 | h)", family="ordinal", offset=limit * TRIAL.x)
        assert 2 * (result.llf - held.llf) == pytest.approx(CUTOFF, abs=1e-3)


@pytest.mark.parametrize(("response", "family"), [("success", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize("level", [pytest.param("c1", marks=pytest.mark.slow), "c2"])
def test_separation_leaves_one_limit_infinite(level, response, family):
    data = FEW.assign(y=FEW[response].where(FEW.c != level, 0))
    with pytest.warns(SeparationWarning):
        result = fit("y ~ c + (1 | g)", data, family=family)
    limits = result.conf_int(method="profile")
    infinite = [[True, False], [False, True]] if level == "c1" else [[False, False], [True, False]]
    assert np.isinf(limits).to_numpy().tolist() == infinite
    limit = limits.loc["c[T.c2]", int(level == "c2")]
    held = fit("y ~ 1 + (1 | g)", data, family=family, offset=limit * STRATUM)
    assert 2 * (result.llf - held.llf) == pytest.approx(CUTOFF, abs=1e-3)


def test_each_of_two_variances_that_cannot_be_told_apart_may_be_their_sum():
    twice = fit("y ~ x + (1 | g) + (1 | C(g))").varcomp_conf_int(method="profile")
    upper = shared_fit("y ~ x + (1 | g)").varcomp_conf_int(method="profile").loc["g", 1]
    assert_allclose(twice[:2], [[0, upper]] * 2, rtol=1e-4)


def test_a_failed_fit_is_never_taken_for_a_limit():
    def curve(reach):
        return Profile(lambda t: (t, abs(t) / 2 if t < reach else np.nan))

    assert_allclose(curve(3).limits(2), [-4, np.nan])
    assert_allclose(curve(4.5).limits(2), [-4, 4])
    jump = Profile(lambda t: (t, 0.0 if t < 1 else 5.0))
    assert_allclose(jump.limits(2), [-np.inf, np.nan])


def test_a_known_variance_has_no_interval():
    result = fit("y ~ x + (1 | g)", known_variance={"g": 1.0})
    for method in ("wald", "profile"):
        assert result.varcomp_conf_int(method=method).isna().all(axis=1).tolist() == [True, False]


def test_wald_limits_of_a_variance_are_symmetric_in_its_log():
    result = shared_fit("y ~ x + (1 | g)")
    value, se = (result.varcomp[name].to_numpy()[:, None] for name in ("estimate", "se"))
    expected = value * np.exp(stats.norm.ppf([0.025, 0.975]) * se / value)
    assert_allclose(result.varcomp_conf_int(), expected)


def test_what_cannot_be_profiled_is_refused():
    linearised = fit("count ~ x + (1 | g)", family="poisson", method="schall")
    for interval in (linearised.conf_int, linearised.varcomp_conf_int):
        with pytest.raises(ModelError, match="needs a likelihood"):
            interval(method="profile")
    result = shared_fit("y ~ x + (1 | g)")
    with pytest.raises(ModelError, match="ddf applies"):
        result.conf_int(method="profile", ddf="kenward-roger")
    with pytest.raises(ModelError, match="between 0 and 1"):
        result.varcomp_conf_int(95, "profile")


def test_a_profile_that_reaches_the_end_of_its_range_ends_there():
    formula = "distance ~ I(age - 11) + (I(age - 11) | Subject)"
    result = fit(formula, glmmx.datasets.load("orthodont"))
    assert result.varcomp_conf_int(method="profile", sd=True).iloc[2, 1] == 1  # as in lme4


@pytest.mark.parametrize("method", ["wald", "profile"])
@pytest.mark.parametrize("unit", [1 / 96, 7.0])
def test_no_interval_depends_on_the_unit_of_time(method, unit):
    def limits(step):
        data = glmmx.datasets.load("sleepstudy").eval(f"t = Days * {step}")
        result = fit(
            "Reaction ~ Days + (1 | Subject)", data, correlation=glmmx.CAR1("t", "Subject")
        )
        return result.varcomp_conf_int(method=method).loc["rho"] ** step

    assert_allclose(limits(unit), limits(1.0), rtol=1e-4)

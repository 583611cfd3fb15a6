"""A fit does not depend on order, names, units or origins, and none of these makes it warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo
from equivalence import EXACT, assert_same, clean, fit, grid, numbers

CHANGES = {"×1e6": (1e6, 0), "×1e-6": (1e-6, 0), "+1e6": (1, 1e6), "years": (3, 2015)}


@pytest.mark.parametrize(("kind", "seed"), grid(EXACT, range(3)))
def test_row_order_level_names_and_term_order(kind, seed):
    rng, data = np.random.default_rng(seed), zoo.frame()
    for name in ("g", "h", "env", "herd"):
        codes, levels = pd.factorize(data[name], sort=True)
        ranks = np.append(0, 1 + rng.permutation(len(levels) - 1))
        data[name] = [f"level {k:03}" for k in np.roll(ranks, seed)[codes]]
    order = rng.permutation(len(data))
    response, terms = zoo.KINDS[kind][0].split("~ ")
    formula = f"{response} ~ " + " + ".join(rng.permutation(terms.split(" + ")))
    found, expected = numbers(fit(kind, data.iloc[order], formula), np.argsort(order)), clean(kind)
    if kind == "ordinal":  # the linear predictor is zero at the first level
        found["linear"] += expected["linear"][0] - found["linear"][0]
        found["se"] = expected["se"]
    if seed:  # as in lmerTest, Satterthwaite's df of a joint test depend on the first level
        joint, found["tests"] = expected["tests"][:, 1] > 1, found["tests"].copy()
        found["tests"][joint, 2] = expected["tests"][joint, 2]
    assert_same(found, expected)


def assert_same_but_for_units_of_x(found, result, expected, factor):
    # The restricted likelihood has the determinant of X'V⁻¹X, and so the units of X.
    assert_same(found | {"llf": found["llf"] + result.reml * np.log(factor)}, expected)


@pytest.mark.parametrize(("kind", "change"), grid([k for k in EXACT if k != "crossed"], CHANGES))
def test_units_and_origin_of_a_predictor(kind, change):
    factor, origin = CHANGES[change]
    data = zoo.frame().assign(x=lambda d: d["x"] * factor + origin, time=lambda d: d["time"] + 2000)
    result, plain, expected = fit(kind, data), zoo.fitted(kind), clean(kind)
    if kind == "ordinal":  # the linear predictor is zero at x = 0
        expected = {name: each for name, each in expected.items() if name not in ("linear", "se")}
    assert_same_but_for_units_of_x(numbers(result), result, expected, factor)
    assert_allclose(result.predict(data), plain.predict(), atol=1e-4, rtol=1e-4)
    units = np.array([factor, factor, 1, 1])
    for ddf in [None, "kenward-roger"] if kind in ("slopes", "pedigree") else [None]:
        found, wanted = (each.coef_table(ddf).loc["x"].iloc[:4] for each in (result, plain))
        assert_allclose(found * units, wanted, rtol=2e-4)
    found, wanted = (each.emmeans("env").pairs().iloc[:, :3] for each in (result, plain))
    assert_allclose(found, wanted, rtol=1e-3)


SCALED = [kind for kind in zoo.LINEAR if kind != "known"] + ["gamma", "inverse_gaussian"]


@pytest.mark.parametrize(("kind", "change"), grid(SCALED, CHANGES))
def test_units_and_origin_of_the_response(kind, change):
    factor, origin = CHANGES[change]
    linear, data = kind in zoo.LINEAR, zoo.frame()
    response = zoo.KINDS[kind][0].split("~")[0].strip()
    data[response] = data[response] * factor + origin * linear
    result, plain = fit(kind, data), zoo.fitted(kind)
    found = numbers(result)
    found["llf"] += (result.df_resid if result.reml else result.nobs) * np.log(factor)
    if linear:
        found["linear"] = (found["linear"] - origin) / factor
        found["se"], found["variances"] = found["se"] / factor, found["variances"] / factor**2
    else:
        found["linear"] = found["linear"] - np.log(factor)
        found["variances"] = clean(kind)["variances"]
    assert_same(found, clean(kind))
    found, wanted = (each.varcomp["estimate"] / each.varcomp["se"] for each in (result, plain))
    assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("kind", "factor"), grid(SCALED, [1e6, 1e-6]))
def test_scale_of_the_weights(kind, factor):
    data = zoo.frame()
    expected = numbers(fit(kind, data, weights="size"))
    del expected["variances"]
    assert_same(numbers(fit(kind, data, weights=data["size"] * factor)), expected)


WAYS = {
    **{
        name: ("y", {}, {"algorithm": name})
        for name in ("newton", "fisher", "em", "scaled-em", "px-em", "henderson", "harville")
    },
    **{
        f"{family} {method}": (response, {"family": family, "link": link}, {"method": method})
        for response, family, link in [
            ("count", "poisson", None),
            ("cbind(s, f)", "binomial", "probit"),
            ("positive", "gamma", "log"),
        ]
        for method in ("laplace", "agq", "schall", "marginal", "gar", "mql")
    },
}


@pytest.mark.parametrize(("way", "change"), grid(list(WAYS), CHANGES))
@pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")
@pytest.mark.filterwarnings("ignore:GAR holds")
def test_every_method_with_a_badly_scaled_slope(way, change):
    (response, options, how), (factor, origin) = WAYS[way], CHANGES[change]
    data = zoo.frame()
    plain, result = (
        glmmx.glmm(f"{response} ~ x + (x | g)", each, **options).fit(**how)
        for each in (data, data.assign(x=data["x"] * factor + origin))
    )
    assert result.singular == plain.singular
    assert_same_but_for_units_of_x(numbers(result), result, numbers(plain), factor)


@pytest.mark.parametrize(("link", "factor"), grid(["inverse", "identity", "sqrt"], [1e6, 1e-6]))
def test_units_of_the_response_under_a_power_link(link, factor):
    data = zoo.frame().assign(positive=lambda d: d["positive"] + 3)
    plain = fit("gamma", data, link=link)
    result = fit("gamma", data.assign(positive=data["positive"] * factor), link=link)
    assert_allclose(result.tvalues, plain.tvalues, rtol=1e-3)
    assert_allclose(result.fittedvalues / factor, plain.fittedvalues, rtol=1e-4)


@pytest.mark.parametrize(("kind", "factor"), grid(["poisson", "negative_binomial"], [1e6, 1e-6]))
def test_units_of_the_exposure(kind, factor):
    data = zoo.frame()
    result, plain = (fit(kind, data, exposure=data["size"] * each) for each in (factor, 1))
    assert_same(numbers(result), numbers(plain))


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_of_continuous_time(factor):
    data = glmmx.datasets.load("ovary")
    plain, result = (
        glmmx.glmm("follicles ~ (1 | Mare)", each, correlation=glmmx.CAR1("Time", "Mare")).fit()
        for each in (data, data.assign(Time=data["Time"] * factor))
    )
    assert_allclose(result.llf, plain.llf, atol=1e-6)
    assert_allclose(result.coef_table(), plain.coef_table(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_saem_with_one_seed_ignores_units_and_row_order(change):
    factor, origin = CHANGES[change]
    result = zoo.fit("saem", zoo.frame().assign(x=lambda d: d["x"] * factor + origin)[::-1])
    assert_allclose(result.tvalues[1:], zoo.fitted("saem").tvalues[1:], rtol=1e-4)

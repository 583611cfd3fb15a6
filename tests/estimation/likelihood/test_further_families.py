"""Fits in the further families, against glmmTMB, statsmodels and integrals written out."""

import importlib
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmx
from dense import slope_along
from further_families import FAMILIES, TRIALS, fitted, frame, log_density, model
from glmmx.datasets import load
from glmmx.estimation import computing
from glmmx.exceptions import DataError, ModelError, SeparationWarning, SingularFitWarning
from glmmx.results.base import fitted_of

R = json.loads((Path(__file__).parents[2] / "reference" / "families.json").read_text())
CALLS = "SiblingNegotiation ~ FoodTreatment + SexParent + offset(log(BroodSize)) + (1 | Nest)"
RATE = "NegPerChick ~ FoodTreatment + (1 | Nest)"
IN_R = {
    "zip": (
        "owls",
        CALLS,
        "poisson",
        {"zero_inflation": "~ ArrivalTime + offset(-log(BroodSize))"},
    ),
    "zinb": (
        "owls",
        CALLS,
        "negative_binomial",
        {
            "zero_inflation": "~ FoodTreatment + SexParent + (1 | Nest)",
            "scale_formula": "~ FoodTreatment",
        },
    ),
    "zinb1": (
        "owls",
        CALLS,
        "nbinom1",
        {"zero_inflation": "~ FoodTreatment", "weights": "BroodSize"},
    ),
    "hurdle": ("owls", CALLS, "nbinom1", {"hurdle": "~ FoodTreatment + (1 | Nest)"}),
    "gamma": (
        "owls",
        RATE,
        "gamma",
        {"link": "log", "hurdle": "~ SexParent", "scale_formula": "~ SexParent"},
    ),
    "tweedie": ("owls", RATE, "tweedie", {"scale_formula": "~ SexParent"}),
    "truncated": ("epil", "y ~ lbase + trt + (1 | subject)", "truncated_negative_binomial", {}),
    "beta": ("machines", "I(score / 100) ~ Machine + (1 | Worker)", "beta", {"link": "probit"}),
    "beta_binomial": (
        "cbpp",
        "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)",
        "beta_binomial",
        {},
    ),
    "student": ("sleepstudy", "Reaction ~ Days + (1 | Subject)", "student_t", {}),
}


def like_r(name):
    source, formula, family, options = IN_R[name]
    data = load(source).query("y > 0") if source == "epil" else load(source)
    return glmmx.glmm(formula, data, family=family, **options).fit()


@pytest.mark.filterwarnings("ignore:Singular fit.*herd")
@pytest.mark.parametrize("name", IN_R)
def test_against_glmmtmb(name):
    result, expected = like_r(name), R[name]
    assert result.llf == pytest.approx(expected["llf"][0], abs=1e-5)
    order = [k for k in result.params.index if "lbase" in k or "trt" not in k]
    order += [k for k in result.params.index if k not in order]
    assert_allclose(result.params[order], expected["params"], rtol=1e-3, atol=1e-4)
    assert_allclose(result.bse[order], expected["bse"], rtol=2e-3)
    variances = [each.iloc[0, 0] for each in result.cov_re.values()]
    assert_allclose(variances, expected["variances"], rtol=3e-3, atol=1e-7)
    assert_allclose(result.predict()[:6], expected["mean"], rtol=1e-3)
    if expected["zero_params"]:
        assert_allclose(result.zero_params, expected["zero_params"], rtol=1e-3, atol=1e-4)
        assert_allclose(result.zero_bse, expected["zero_bse"], rtol=2e-3)


def test_predictions_and_means_of_each_part_against_r():
    result = like_r("zip")
    for ours, theirs in {
        "mean": "response",
        "conditional": "conditional",
        "extra-zero": "zprob",
    }.items():
        found, expected = result.get_prediction(re=False, which=ours), R["predictions"][theirs]
        assert_allclose(found.predicted_mean[:6], expected["fit"], rtol=1e-3)
        assert_allclose(found.se_mean[:6], expected["se.fit"], rtol=2e-3)
    table = like_r("zinb").emmeans("FoodTreatment", part="zero").table
    assert_allclose(table[["emmean", "se"]].T, list(R["zero_means"].values()), rtol=2e-3)


def by_group(name, result, effects):
    """Return (points, groups) log-densities, at (predictors, points, groups) random effects."""
    data = frame(name)
    fixed = fitted_of(result).spec.problem.fixed_part(fitted_of(result).fit.beta)
    predictors = fixed.reshape(len(effects), 1, -1) + effects[:, :, data["g"]]
    y = data["y"].to_numpy() / (TRIALS if "cbind" in result.model.formula else 1)
    own = None if result.family_params is None else result.family_params.iloc[0]
    with np.errstate(all="ignore"):
        logs = log_density(name, y, predictors, result.scale, own)
    return logs @ np.eye(15)[data["g"]]


def root_of(result):
    blocks = [each.to_numpy() for each in result.cov_re.values()]
    return np.linalg.cholesky(blocks[0]) if len(blocks) == 1 else np.diag(np.ravel(blocks) ** 0.5)


@pytest.mark.parametrize("name", FAMILIES)
def test_laplace_against_a_numerical_hessian(name):
    result, step = fitted(name), 1e-3
    root, modes = root_of(result), pd.concat(result.random_effects.values(), axis=1).to_numpy().T
    size = len(root)
    moves = step * (np.indices((3,) * size).reshape(size, -1, 1) - 1)
    u = np.linalg.solve(root, modes)[:, None] + moves
    logs = by_group(name, result, np.tensordot(root, u, 1)) - (u**2).sum(axis=0) / 2
    grid = logs.reshape(*(3,) * size, -1)
    if size == 1:
        centre, slope, determinant = grid[1], grid[2] - grid[0], -np.diff(grid, 2, 0)[0] / step**2
    else:
        mixed = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / 4
        determinant = (
            np.diff(grid[1], 2, 0)[0] * np.diff(grid[:, 1], 2, 0)[0] - mixed**2
        ) / step**4
        centre, slope = grid[1, 1], grid[2, 2] - grid[0, 0]
    assert np.abs(slope / step).max() < 1e-4
    assert result.llf == pytest.approx((centre - np.log(determinant) / 2).sum(), abs=1e-4)


@pytest.mark.parametrize(
    "name", ["nbinom1", "beta", "student_t", "multinomial", "zinb", "gamma_hurdle"]
)
def test_quadrature_against_a_fine_grid(name):
    result = model(name).fit(method="agq")
    root, axis = root_of(result), np.linspace(-5.5, 5.5, 56)
    u = axis[np.indices((len(axis),) * len(root)).reshape(len(root), -1, 1)] + np.zeros(15)
    logs = by_group(name, result, np.tensordot(root, u, 1)) - (u**2).sum(axis=0) / 2
    cell = len(root) * np.log(0.2 / np.sqrt(2 * np.pi))
    assert result.llf == pytest.approx((special.logsumexp(logs, axis=0) + cell).sum(), abs=2e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_gradient_with_everything_at_once(name):
    options = {"weights": "w", "re_scale": {"h": "~ b"}}
    if name in (
        "zinb",
        "beta",
        "beta_binomial",
        "tweedie",
        "student_t",
        "nbinom1_hurdle",
        "gamma_hurdle",
    ):
        options["scale_formula"] = "~ x"
    own = model(
        name, "x + offset(e / 5) + (x | g) + (1 | h)", "~ b + offset(e) + (1 | g)", **options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = fitted_of(own.fit(maxiter=1)).fit
    rng, covariance = np.random.default_rng(0), fit.problem.design.covariance
    theta = covariance.homogeneous([0.2] * len(covariance.terms), fit.covariances.scale)
    with computing():
        point = fit.point.move(np.r_[fit.beta, theta, fit.extra + 0.05])
        for direction in rng.normal(size=(2, len(point.x))) * ~point.region.held / 5:
            numerical = slope_along(lambda x: point.move(x).value, point.x, direction, 1e-5)
            assert direction @ point.gradient == pytest.approx(numerical, rel=1e-5, abs=1e-4)


def test_without_random_terms_they_are_those_of_statsmodels():
    data = frame("zip")
    exog, zip_ = sm.add_constant(data["x"]), model("zip", "x", "~ x").fit()
    theirs = sm.ZeroInflatedPoisson(data["y"], exog, exog).fit(disp=0, gtol=1e-9, maxiter=500)
    assert_allclose([*zip_.zero_params, *zip_.params], theirs.params, atol=1e-5)
    for ours, which in {"mean": "mean", "zero": "prob-zero", "conditional": "mean-main"}.items():
        assert_allclose(zip_.predict(which=ours), theirs.predict(which=which), rtol=1e-4)
    result, theirs = (
        model("multinomial", "x").fit(),
        sm.MNLogit(frame("multinomial")["y"], exog).fit(disp=0),
    )
    assert list(result.params.index) == ["y[1]", "y[2]", "y[1]:x", "y[2]:x"]
    assert_allclose(
        [result.params, result.bse], [np.ravel(theirs.params), np.ravel(theirs.bse)], rtol=1e-5
    )
    assert_allclose(result.predict(), theirs.predict(), atol=1e-6)


def test_a_hurdle_is_two_separate_fits():
    data, whole = frame("nb_hurdle"), fitted("nb_hurdle")
    zeros = glmmx.glmm("I(y == 0) ~ x + (1 | g)", data, family="binomial").fit()
    rest = glmmx.glmm(
        "y ~ x + a + (1 | g)", data[data["y"] > 0], family="truncated_negative_binomial"
    ).fit()
    assert whole.llf == pytest.approx(zeros.llf + rest.llf, abs=1e-7)
    for part, own in {"zero": zeros, "mean": rest}.items():
        pd.testing.assert_frame_equal(whole.coef_table(part=part), own.coef_table(), atol=1e-4)
        pd.testing.assert_frame_equal(whole.anova(part=part), own.anova(), rtol=1e-3)
    assert_allclose(whole.drop1(part="zero")["statistic"], zeros.drop1()["statistic"], atol=1e-5)
    assert_allclose(
        whole.conf_int(method="profile", part="zero"), zeros.conf_int(method="profile"), atol=1e-3
    )
    assert_allclose(whole.group_params["zero(g)"], zeros.group_params["g"], atol=1e-4)
    assert_allclose(
        whole.ranova()["statistic"],
        [*rest.ranova()["statistic"], *zeros.ranova()["statistic"]],
        atol=1e-5,
    )
    ours, theirs = whole.get_prediction(which="zero"), zeros.get_prediction()
    assert_allclose(ours.conf_int(), theirs.conf_int(), atol=1e-4)


@pytest.mark.parametrize("method", ["laplace", "agq"])
def test_two_categories_are_the_binomial(method):
    data = frame("multinomial").eval("y = y > 0")
    formula = "y ~ x + a + offset(e) + (1 | g)"
    ours, theirs = (
        glmmx.glmm(formula, data, family=f).fit(method=method) for f in ("multinomial", "binomial")
    )
    assert_allclose(ours.coef_table(), theirs.coef_table(), rtol=1e-3, atol=1e-5)
    assert_allclose(ours.get_prediction().se_mean[:, 1], theirs.get_prediction().se_mean, rtol=1e-3)


def test_the_reference_category_changes_no_probability_or_test():
    data, first = frame("multinomial"), fitted("multinomial")
    second = model("multinomial", data=data.assign(y=pd.Categorical(data["y"], [2, 0, 1]))).fit()
    assert second.llf == pytest.approx(first.llf, abs=1e-7)
    new = data[:3].assign(g=[0, 1, 2])
    for which in ("mean", "marginal"):
        a, b = (
            each.get_prediction(new, which=which).summary_frame().sort_index()
            for each in (first, second)
        )
        assert_allclose(a, b, atol=2e-4)
    assert_allclose(first.anova(), second.anova(), rtol=1e-3)


@pytest.mark.parametrize("name", ["zinb", "poisson_hurdle", "multinomial", "beta_binomial"])
def test_a_frequency_table_is_its_records(name):
    data = frame(name)
    table, records = (
        model(name, weights="w").fit(),
        model(name, data=data.loc[data.index.repeat(data["w"])]).fit(),
    )
    for figure in ("llf", "bic", "pearson_chi2", "deviance", "bse", "varcomp"):
        a, b = (getattr(each, figure) for each in (table, records))
        assert_allclose(*((a["se"], b["se"]) if figure == "varcomp" else (a, b)), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "known", "peer"),
    [
        ("tweedie", {"power": 1.4}, sm.families.Tweedie(var_power=1.4)),
        ("nbinom1", {"alpha": 1.0}, sm.families.Poisson()),
    ],
)
def test_a_linearisation_uses_the_variance_function(name, known, peer):
    result = model(name, "x + a", family_params=known).fit(method="schall")
    theirs = sm.GLM.from_formula("y ~ x + a", frame(name), family=peer).fit(
        scale=2.0 if "alpha" in known else None, tol=1e-12
    )
    assert_allclose([result.params, result.bse], [theirs.params, theirs.bse], rtol=1e-5)
    assert result.family_params.to_dict() == known


def test_a_linearised_truncated_poisson_solves_the_likelihood_equations():
    own = model("truncated_poisson", "x + a")
    assert_allclose(
        own.fit(method="schall").coef_table(), own.fit().coef_table(), rtol=1e-4, atol=1e-9
    )


NARROW = pd.DataFrame({"y": [0, 1, 2, 2, 2, 3, 3, 1, 2, 4] * 6, "x": np.arange(60) % 3})


@pytest.mark.parametrize(
    ("left", "family", "options", "message", "limit"),
    [
        ("y", "poisson", {"zero_inflation": "~ 1"}, "no extra zeros", "poisson"),
        ("y", "nbinom1", {}, "alpha is zero, so this is the Poisson", "poisson"),
        ("y", "student_t", {}, "df is infinite", "gaussian"),
        ("cbind(y, 9 - y)", "beta_binomial", {}, "this is the binomial", "binomial"),
        (
            "I(y + 1)",
            "truncated_negative_binomial",
            {},
            "the truncated Poisson",
            "truncated_poisson",
        ),
    ],
)
def test_a_boundary_is_the_simpler_model(left, family, options, message, limit):
    with pytest.warns(SingularFitWarning, match=message) as caught:
        result = glmmx.glmm(f"{left} ~ x", NARROW, family=family, **options).fit()
    simpler = glmmx.glmm(f"{left} ~ x", NARROW, family=limit).fit(reml=False)
    assert len(caught) == 1
    assert result.converged
    assert result.llf == pytest.approx(simpler.llf, abs=1e-6)
    assert_allclose(result.bse, simpler.bse, rtol=1e-3)
    assert_allclose(result.get_prediction().se_mean, simpler.get_prediction().se_mean, rtol=1e-3)
    assert result.varcomp["se"].drop("Residual", errors="ignore").isna().all()
    assert result.compare_lr_test(simpler).pvalue > 0.49
    assert message in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("name", ["zip", "poisson_hurdle"])
def test_separation_in_the_zero_part_is_named(name):
    data = frame(name)
    data["y"] += (data["a"] == "r") & (data["y"] == 0)
    with pytest.warns(SeparationWarning, match="in the zero part, by 'a'"):
        result = model(name, zeros="~ x + a", data=data).fit()
    assert result.zero_bse.isna().tolist() == [False, False, True, False]
    assert result.bse.notna().all()
    assert np.isfinite(result.get_prediction().se_mean).all()


@pytest.mark.parametrize(
    ("left", "options", "error", "message"),
    [
        ("y", {"family": "truncated_poisson"}, DataError, "from 1 up.*hurdle='~ 1'"),
        ("I(y / 5)", {"family": "beta"}, DataError, "strictly between.*hurdle='~ 1'"),
        ("I((y + 1) / 5)", {"family": "beta"}, DataError, "one less the response"),
        ("I(y + 2)", {"family": "beta"}, DataError, "percentage"),
        ("y", {"family": "gamma"}, DataError, "hurdle='~ 1', or use the tweedie"),
        ("I(y + 1)", {"family": "poisson", "hurdle": "~ 1"}, DataError, "no zero.*truncated"),
        ("I(y / 2)", {"family": "poisson", "zero_inflation": "~ 1"}, DataError, "whole number"),
        ("y", {"family": "gamma", "zero_inflation": "~ 1"}, ModelError, "Use hurdle="),
        ("y", {"family": "tweedie", "hurdle": "~ 1"}, ModelError, "Use zero_inflation="),
        ("y", {"zero_inflation": "~ 1"}, ModelError, "no zeros of its own"),
        (
            "y",
            {"family": "poisson", "hurdle": "~ 1", "zero_inflation": "~ 1"},
            ModelError,
            "not both",
        ),
        ("y", {"family": "poisson", "hurdle": True}, ModelError, "must be a formula"),
        ("y", {"family": "poisson", "hurdle": "~ 0"}, ValueError, "has no term"),
        ("y", {"family": "poisson", "hurdle": "y ~ 1"}, ValueError, "no response"),
        ("y", {"family": "poisson", "hurdle": "~ y"}, ValueError, "cannot also be a predictor"),
        ("I(y > 1)", {"family": "beta_binomial"}, ModelError, "one trial"),
        ("I(y > 1)", {"family": "binomial", "zero_inflation": "~ 1"}, ModelError, "one trial"),
        ("y", {"family": "tweedie", "family_params": {"power": 2}}, ModelError, "between 1 and 2"),
        ("y", {"family": "student_t", "family_params": {"nu": 3}}, ModelError, "'df'"),
        ("y", {"family": "poisson", "family_params": {"alpha": 3}}, ModelError, "no parameter"),
        ("cbind(y, x, y + x)", {"family": "multinomial"}, ValueError, "counts as weights"),
    ],
)
def test_what_cannot_be_fitted_says_what_to_use(left, options, error, message):
    with pytest.raises(error, match=message):
        glmmx.glmm(f"{left} ~ 1", NARROW, **options)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("zip", "schall", "cannot tell the zero part"),
        ("multinomial", "gar", "no single mean"),
        ("student_t", "pql", "without its heavy tails"),
        ("tweedie", "schall", "family_params"),
        ("zip", "saem", "has two"),
    ],
)
def test_a_method_without_meaning_is_refused(name, method, message):
    with pytest.raises(ModelError, match=message):
        model(name).fit(method=method)


@pytest.mark.parametrize("family", ["negative_binomial", "nbinom1"])
def test_one_stratum_can_be_overdispersed_although_the_whole_is_not(family):
    data = pd.DataFrame(
        {"y": [3, 4, 4, 5] * 20 + [1, 2, 4, 4, 6, 8] * 3, "a": ["p"] * 80 + ["q"] * 18}
    )
    with pytest.warns(SingularFitWarning, match="alpha is zero for a=p"):
        result = glmmx.glmm("y ~ a", data, family=family, scale_formula="~ a").fit()
    parts = (
        glmmx.glmm("y ~ 1", own, family=f).fit()
        for (_, own), f in zip(data.groupby("a"), ("poisson", family), strict=True)
    )
    assert result.llf == pytest.approx(sum(each.llf for each in parts), abs=1e-6)
    assert result.varcomp["se"].isna().tolist() == [True, False]


def test_a_false_peak_is_not_taken_for_a_maximum(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    problems = importlib.import_module("family_problems")
    own = problems.with_zeros(np.random.default_rng([0, 0, 6]), "zero_inflation", "poisson").model()
    with pytest.warns(ConvergenceWarning, match="false peak.*method='agq'"):
        assert own.fit().n_iter < 40
    assert own.fit(method="agq").converged


@pytest.mark.filterwarnings("ignore:Singular fit")
@pytest.mark.parametrize("seed", [0, 3])
def test_a_large_alpha_hardly_widens_the_truncated_means(seed):
    rng, g = np.random.default_rng(seed), np.arange(240) // 12
    x = rng.normal(size=240)
    data = {
        "y": rng.logseries(special.expit(1 + 0.3 * x + rng.normal(0, 0.5, 20)[g])),
        "x": x,
        "g": g,
    }
    fit = partial(glmmx.glmm, "y ~ x + (1 | g)", data, family="truncated_negative_binomial")
    free = fit().fit()
    held = fit(family_params=free.family_params).fit()
    assert_allclose(*(each.get_prediction().summary_frame()[:9] for each in (free, held)), rtol=0.1)


def test_heavy_tails_give_an_outlier_little_influence_and_mind_no_origin():
    data = load("sleepstudy")
    data.loc[0, "Reaction"] = 1500
    fit = partial(
        glmmx.glmm, "Reaction ~ Days + (1 | Subject)", family="student_t", family_params={"df": 4}
    )
    whole = fit(data).fit()
    change = whole.params - fit(data[1:]).fit().params
    exact = change @ np.linalg.solve(whole.cov_params(), change) / 2
    distances = whole.get_influence().cooks_distance[0]
    assert max(exact, distances[0]) < distances.mean() / 5
    assert_allclose(
        fit(data.eval("Reaction = Reaction + 1.7e9")).fit().params - [1.7e9, 0],
        whole.params,
        rtol=1e-4,
    )


def test_rare_events_in_very_many_trials_are_negative_binomial():
    data, trials = frame("nbinom1"), 10**7
    rare = glmmx.glmm(
        f"cbind(y, {trials} - y) ~ x + a + (1 | g)", data, family="beta_binomial"
    ).fit()
    assert rare.alpha * trials == pytest.approx(fitted("nbinom1").alpha, rel=1e-3)
    assert_allclose(rare.resid_quantile(), fitted("nbinom1").resid_quantile(), atol=1e-3)


def test_trials_that_always_agree_have_an_infinite_alpha():
    with pytest.warns(SingularFitWarning, match="count as one"):
        result = glmmx.glmm(
            "cbind(5 * (y > 1), 5 * (y < 2)) ~ x", NARROW, family="beta_binomial"
        ).fit()
    assert_allclose(
        result.bse, glmmx.glmm("I(y > 1) ~ x", NARROW, family="binomial").fit().bse, rtol=1e-3
    )


def test_a_limit_is_a_boundary_however_it_is_written():
    held = model("nbinom1", family_params={"alpha": 0}).fit()
    test = fitted("nbinom1").compare_lr_test(held)
    assert test.pvalue == pytest.approx(test.pvalue_chi2 / 2)
    with pytest.raises(ValueError, match="levels="):
        glmmx.glmm("C(y, Treatment(1)) ~ x", NARROW, family="multinomial")

"""The iterative solver against the direct one. The designs are those of the benchmarks' study."""

import importlib
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmmx
from glmmx import _progress
from glmmx.design import Equations
from glmmx.estimation import solvers
from glmmx.exceptions import ApproximationWarning, ModelError
from glmmx.inference import likelihood_ratio
from glmmx.linalg.iterative import gradients

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    study = importlib.import_module("solver_study")

QUICK = ["skewed", "a variance near zero", "singular slopes", "pedigree and herds", "binary, GAR"]


@pytest.fixture(autouse=True)
def few_probes(monkeypatch):
    """Start as a huge problem does."""
    monkeypatch.setattr(solvers, "_MOST_CHEAP", 16)


@cache
def frame():
    data = study.crossed(np.random.default_rng(5), 1500, (100, 80))
    data["count"] = np.random.default_rng(6).poisson(np.exp(data["eta"]))
    return data.assign(w=1.0 + data["a"] % 3, y=data["y"].where(data.index % 50 > 0))


@cache
def pair(formula=study.CROSSED, family="gaussian", reml=None):
    model = glmmx.glmm(formula, frame(), family=family, weights="w", offset=0.1 * frame()["x"])
    return model.fit(solver="iterative", reml=reml), model.fit(solver="direct", reml=reml)


def too_large(monkeypatch):
    monkeypatch.setattr(Equations, "is_quick_to_factor", lambda *_: False)


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k not in QUICK)) for k in study.DESIGNS]
)
def test_estimates_are_within_their_stated_error(name):
    table = study.compare(name, seed=0).dropna(subset="error")
    assert (table["gap"].abs() < 5 * table["error"] + 1e-4 * table["se"].fillna(0)).all()
    assert (table["error"] / table["se"]).max() < 0.05
    assert_allclose(table["se_ratio"].dropna(), 1, atol=0.02)


def test_a_pedigree_without_variance_beside_crossed_terms():
    table = study.compare("pedigree, no genes", seed=1)
    assert table.loc["animal", "gap"] == 0
    table = table.dropna(subset="error")
    assert (table["gap"].abs() < 5 * table["error"]).all()


def test_a_laplace_fit_is_within_its_stated_error():
    iterative, direct = pair("count ~ x + (1|a) + (1|b)", "poisson")
    gap = study.estimates(iterative) - study.estimates(direct)
    assert (gap["estimate"].abs() < 5 * iterative.monte_carlo_se).all()
    assert 0 < abs(iterative.llf - direct.llf) < 5 * iterative.llf_se


def test_the_result_says_what_is_estimated():
    iterative, direct = pair()
    assert (iterative.solver, direct.solver) == ("iterative", "direct")
    assert (direct.llf_se, direct.monte_carlo_se) == (0.0, None)
    for words in (
        "iterative, 16 probes",
        f"± {iterative.llf_se:.2g}",
        "of a standard error (seed 0)",
    ):
        assert words in iterative.summary().as_text()
    assert "±" not in direct.summary().as_text()


def test_a_seed_repeats_the_fit():
    first, model = pair()[0], pair()[0].model
    assert model.fit(solver="iterative", seed=0).varcomp.equals(first.varcomp)
    assert model.fit(solver="iterative", seed=1).llf != first.llf


def test_probes_are_added_until_the_error_is_small(monkeypatch):
    monkeypatch.setattr(solvers, "_ENOUGH_SHARE", 0.002)
    result = pair()[0].model.fit(solver="iterative")
    assert (result.monte_carlo_se / study.estimates(result)["se"]).max() < 0.002
    assert "16 probes" not in result.summary().as_text()


def test_an_error_that_stays_large_is_a_warning(monkeypatch):
    monkeypatch.setattr("glmmx.analysis.notes.PROMISED_SHARE", 1e-4)
    with pytest.warns(ApproximationWarning, match="no more probes can be afforded"):
        pair()[0].model.fit(solver="iterative")


ASKED = {
    "reliabilities": lambda r: r.reliabilities["a"],
    "conditional errors": lambda r: r.random_effects_se["b"],
    "predictions": lambda r: r.get_prediction().summary_frame(),
    "few predictions": lambda r: r.get_prediction(frame()[:3], offset=0).summary_frame(),
    "influence": lambda r: r.get_influence().summary_frame(),
    "by group": lambda r: r.get_influence().by_group("a"),
    "quantile residuals": lambda r: r.resid_quantile(seed=0),
    "simulation": lambda r: r.simulate(2, seed=0),
    "profiles": lambda r: r.varcomp_conf_int(method="profile"),
    "anova": lambda r: r.anova(ddf="kenward-roger"),
    "coefficients": lambda r: r.coef_table(),
    "bootstrap": lambda r: r.bootstrap(n=2, seed=0, progress=False).samples,
}


@pytest.mark.parametrize("ask", ASKED.values(), ids=ASKED)
def test_whatever_is_asked_agrees(ask):
    assert_allclose(*map(ask, pair()), rtol=0.01, atol=5e-3)  # a residual's SD is one


def test_an_inverse_that_is_estimated_says_so(monkeypatch):
    too_large(monkeypatch)
    iterative, direct = pair()[0].model.fit(solver="iterative"), pair()[1]
    for ask in ASKED["reliabilities"], lambda result: result.get_prediction().se_mean:
        with pytest.warns(ApproximationWarning, match="estimated from 64 probes") as record:
            found = ask(iterative)
        assert record[0].filename == __file__
        assert_allclose(found, ask(direct), rtol=0.02)
    assert_allclose(*map(ASKED["few predictions"], (iterative, direct)), atol=5e-3)  # by solves


def test_a_likelihood_ratio_allows_for_the_error(monkeypatch):
    full, small = pair(reml=False), pair("y ~ 1 + (1|a) + (1|b)", reml=False)
    test, exact = (a.compare_lr_test(b) for a, b in zip(full, small, strict=True))
    assert 0 < test.monte_carlo_se < full[0].llf_se / 2  # the two share their probes
    assert abs(test.statistic - exact.statistic) < 5 * test.monte_carlo_se + 1e-3
    assert "Monte Carlo error" in test.description
    assert_allclose(glmmx.compare_models(small[0], full[0])["llf_se"].iloc[1], full[0].llf_se)

    monkeypatch.setattr(likelihood_ratio, "_TOLERABLE", 0.0)
    test = full[0].compare_lr_test(small[0])
    assert test.monte_carlo_se == 0
    assert_allclose(test.statistic, exact.statistic, atol=1e-3)
    too_large(monkeypatch)
    with pytest.raises(ModelError, match="too much for a test"):
        full[0].compare_lr_test(small[0])


def test_tables_of_likelihoods_have_their_errors():
    iterative, direct = pair(reml=False)
    for ask in glmmx.GLMMResults.ranova, glmmx.GLMMResults.drop1:
        found, exact = ask(iterative), ask(direct)
        assert "monte_carlo_se" not in exact
        gaps = (found["statistic"] - exact["statistic"]).abs()
        assert (gaps < 5 * found["monte_carlo_se"] + 1e-3).all()
    many = iterative.model.fit_many(frame()[["y"]], solver="iterative", reml=False, progress=False)
    assert f"llf is ± {iterative.llf_se:.2g}" in many["note"].iloc[0]
    assert "llf_se" in glmmx.compare_methods(iterative.model, "laplace", solver="iterative").index


def test_a_saved_fit_keeps_its_solver():
    result = pair()[0]
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.solver, loaded.llf) == ("iterative", result.llf)
    assert_allclose(loaded.llf_se, result.llf_se)
    assert_allclose(loaded.monte_carlo_se, result.monte_carlo_se, rtol=1e-4)


def test_auto_is_iterative_only_where_a_factor_fills_in():
    data = study.crossed(np.random.default_rng(0), 80_000, (6000, 5000))
    assert glmmx.glmm(study.CROSSED, data).fit().solver == "iterative"
    nested = data.assign(b=data["a"] // 2, y=data["y"] + data["a"] // 2 % 3)
    assert glmmx.glmm(study.CROSSED, nested).fit().solver == "direct"
    assert pair()[0].model.fit().solver == "direct"


def test_a_solve_that_fails_is_an_error_or_under_auto_left_to_the_direct_solver(monkeypatch):
    model, llf = pair()[0].model, pair()[1].llf
    monkeypatch.setattr(gradients, "MOST_STEPS", 2)
    monkeypatch.setattr(solvers, "_is_crowded", lambda _: True)
    with pytest.raises(ModelError, match="The iterative solver did not converge"):
        model.fit(solver="iterative")
    assert (model.fit().solver, model.fit().llf) == ("direct", llf)


def test_separation_is_found():
    data = frame().assign(count=lambda d: d["count"] * (d["env"] != "u"))
    model = glmmx.glmm("count ~ env + (1|a) + (1|b)", data, family="poisson")
    with pytest.warns(glmmx.exceptions.SeparationWarning):
        model.fit(solver="iterative")


def test_known_variances_give_exact_effects():
    data, relmat = study.animals(np.random.default_rng(0), 100, n_sires=5)
    known = {"animal": 0.5, "Residual": 1.0}
    model = glmmx.glmm("y ~ C(herd) + (1|animal)", data, relmat=relmat, known_variance=known)
    iterative, direct = (model.fit(solver=each) for each in ("iterative", "direct"))
    assert_allclose(*(each.random_effects["animal"] for each in (iterative, direct)), atol=1e-7)
    pd.testing.assert_frame_equal(iterative.coef_table(), direct.coef_table(), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithm": "em"}, "cannot serve algorithm='em'"),
        ({"information": "supplemented"}, "cannot serve information"),
        ({"solver": "cg"}, "Unknown solver"),
    ],
)
def test_what_needs_the_exact_factor_is_refused(options, words):
    with pytest.raises(ModelError, match=words):
        pair()[0].model.fit(**{"solver": "iterative", **options})


def test_a_singular_relationship_matrix_is_refused():
    markers = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.4, (100, 300)))
    model = glmmx.glmm(study.CROSSED, frame(), relmat={"a": glmmx.genomic_matrix(markers)})
    with pytest.raises(ModelError, match="singular relationship matrix"):
        model.fit(solver="iterative")


def test_a_small_ill_conditioned_problem_ends_exact():
    """The random signs of some seeds lead to a lower maximum at zero, where they show no error."""
    rng, z = np.random.default_rng(0), np.tri(40, 39, -1)
    x = np.c_[np.ones(40), np.arange(40)]
    y = rng.exponential(np.exp(x @ [0, 0.05] + z @ rng.normal(0, 0.6, 39)))
    model = glmmx.GLMM(y, x, z, family="exponential", link="log")
    for seed in range(3):
        found = model.fit(solver="iterative", seed=seed)
        assert_allclose(found.llf, model.fit().llf, atol=1e-5)
        assert_allclose(found.varcomp["estimate"], model.fit().varcomp["estimate"], rtol=1e-3)


def test_a_long_fit_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    pair()[0].model.fit(solver="iterative", progress=False)
    assert not capsys.readouterr().err
    pair()[0].model.fit(solver="iterative")
    assert "Fitting" in capsys.readouterr().err

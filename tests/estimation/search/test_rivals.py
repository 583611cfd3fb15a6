"""Problems of benchmarks/maxima.py whose nearest maximum is not the highest."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import glmmx
from dense_variance import loglike, quietly, same

pytestmark = pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")

FOLDER = Path(__file__).parents[3] / "benchmarks"
dense = SimpleNamespace(**runpy.run_path(str(FOLDER / "dense_maxima.py")))
make = runpy.run_path(str(FOLDER / "heterogeneous_problems.py"))["make"]


@pytest.mark.parametrize(
    ("kind", "number"),
    [
        ("re_scale", 2),  # only strata together gain from a variance
        ("re_scale, scale_formula", 114),
        ("log-linear", 18),  # the way out of zero lies along no single covariate
        ("log-linear", 41),
        ("six strata", 70),
        ("two terms", 32),
    ],
)
def test_the_highest_maximum_is_found(kind, number):
    problem = make(kind, number)
    result = problem.fit()
    assert result.converged
    assert result.llf == pytest.approx(dense.Linear(problem).maximum(), abs=1e-4)


def test_laplace_leaves_a_false_zero():
    problem = make("laplace", 15)
    assert problem.fit().llf == pytest.approx(dense.laplace_maximum(problem), abs=1e-6)


def test_em_reaches_the_same_maximum_and_never_falls():
    problem = make("re_scale", 62)
    result = problem.fit(algorithm="scaled-em")
    assert result.llf == pytest.approx(dense.Linear(problem).maximum(), abs=1e-6)
    assert np.diff(result.history["llf"]).min() > -1e-9


def test_a_start_at_zero_is_left():
    problem = make("re_scale", 2)
    result = problem.fit(start_params={"sire": [0, 0, 0]})
    assert result.llf == pytest.approx(dense.Linear(problem).maximum(), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "number", "is_highest"),
    [("schall", 38, True), ("marginal", 114, True), ("marginal", 63, False)],
)
def test_a_linearisation_ends_at_a_maximum_of_its_working_model(kind, number, is_highest):
    problem = make(kind, number)
    result = problem.fit()
    sds = np.sqrt(result.varcomp["estimate"].to_numpy())
    eta = np.asarray(result.predict(which="linear"))
    near, far = dense.working_gaps(problem, result.params, sds, eta)
    assert result.converged
    assert near < 1e-8
    assert (far < 1e-8) == is_highest


@pytest.mark.slow
def test_a_fixed_point_between_two_maxima_of_the_working_model():
    problem = make("marginal", 90, seed=1)
    result = problem.fit()
    X, y = dense.indicators(problem.data["env"]), problem.data["y"].to_numpy()
    sds = np.sqrt(result.varcomp["estimate"].to_numpy())
    eta = np.asarray(result.predict(which="linear"))
    z, W = eta + y * np.exp(-eta) - 1, np.exp(X @ (sds**2 / 2 - np.asarray(result.params)))
    score = -dense.Linear(problem, z, W)(sds)[1]
    assert result.converged
    assert np.abs(score[sds > 0]).max() < 1e-5
    assert (score[sds == 0] < 0).all()


def test_a_term_with_a_slope_is_no_lower_than_any_dense_point():
    data = make("re_scale", 2).data
    model = glmmx.glmm("y ~ 0 + env + (half | sire)", data, re_scale={"sire": "~ env"})
    result = quietly(model, {"sire": [0, 0]})
    X, Z = dense.indicators(data["env"]), np.column_stack([np.ones(36), data["half"]])
    rng, y, values = np.random.default_rng(0), data["y"].to_numpy(), []
    for _ in range(300):
        s = (X @ np.maximum(rng.normal(size=3), 0)) * (Z @ rng.normal(size=2)) / 4
        V = np.outer(s, s) * same(data["sire"]) + result.scale * np.eye(36)
        values.append(loglike(y, X, V, reml=True))
    assert result.llf >= max(values) - 1e-9

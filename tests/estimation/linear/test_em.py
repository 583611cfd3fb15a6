"""Equation numbers are Foulley's (2002), unless they have a dot: those are Trottier's (1998)."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from dense_variance import (
    CASES,
    A,
    by_stratum,
    estimates,
    fitted,
    indicators,
    parallel_effects,
    quietly,
    sparingly,
)
from glmmx import datasets, glmm
from glmmx.estimation.linear import em_updates
from glmmx.exceptions import ModelError

TRUE_EM = ["em", "scaled-em", "px-em"]
FIRST_ORDER = [*TRUE_EM, "henderson", "harville"]
ALGORITHMS = ["newton", "fisher", *FIRST_ORDER]


class Expectation:
    """The distribution of β and the effects given the data, from the mixed model equations.

    A term is a list of incidence matrices, one for each effect, with its G₀ and its A.
    """

    def __init__(self, case, terms, residual, reml):
        self.y, self.terms, p = case.data["y"].to_numpy(), terms, case.X.shape[1]
        self.n, self.p, self.X = len(self.y), p, case.X
        self.T = np.hstack([case.X, *(Z for columns, _, _ in terms for Z in columns)])
        prior = [np.linalg.inv(np.kron(G0, related)) for _, G0, related in terms]
        C = self.T.T / residual @ self.T + linalg.block_diag(np.zeros((p, p)), *prior)
        self.mean = np.linalg.solve(C, self.T.T @ (self.y / residual))
        known_beta = linalg.block_diag(np.zeros((p, p)), np.linalg.inv(C[p:, p:]))
        self.covariance = np.linalg.inv(C) if reml else known_beta
        sizes = [p] + [len(related) for columns, _, related in terms for _ in columns]
        picks = iter(np.split(np.eye(len(C)), np.cumsum(sizes)))
        self.fixed = self.X @ next(picks)
        self.picks = [[next(picks) for _ in columns] for columns, _, _ in terms]

    def product(self, left, right):
        """E[(left c)'(right c)] for the coefficients c."""
        return (left @ self.mean) @ (right @ self.mean) + np.sum(left @ self.covariance * right)

    def squares(self, T, rows=slice(None)):
        """E[e'e] for e = y − Tc."""
        y, T = self.y[rows], T[rows]
        return y @ y - 2 * y @ T @ self.mean + self.product(T, T)

    def omega(self, k):
        """Eq. 114, over the number of levels."""
        picks, related = self.picks[k], self.terms[k][2]
        inverse = np.linalg.inv(related)
        return np.array([[self.product(a, inverse @ b) for b in picks] for a in picks]) / len(
            related
        )

    def regress(self, regressors):
        """Eq. 99 and 119: the coefficients of y − Xβ, and the expected mean square left."""
        F = [[self.product(a, b) for b in regressors] for a in regressors]
        h = [self.y @ a @ self.mean - self.product(a, self.fixed) for a in regressors]
        alpha = np.linalg.solve(F, h)
        return alpha, self.squares(self.fixed + np.tensordot(alpha, regressors, 1)) / self.n


def first_step(model, start, algorithm, reml):
    with pytest.warns(ConvergenceWarning, match="limit of 1 "):
        result = model.fit(start, algorithm=algorithm, reml=reml, maxiter=1)
    assert list(result.history["step"]) == ["start", algorithm]
    return result


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("algorithm", FIRST_ORDER)
def test_one_step_with_scalar_terms(algorithm, reml):
    case, start = CASES["pedigree permanent"], {"id": 2.0, "pe": 3.0, "Residual": 1.5}
    genetic, own = np.eye(40)[case.data["id"] - 1], indicators(case.data["pe"])
    terms = [([genetic], 2.0, A.to_numpy()), ([own], 3.0, np.eye(own.shape[1]))]
    E, before = Expectation(case, terms, 1.5, reml), np.array([2.0, 3.0])
    plain = np.array([E.omega(k).item() for k in range(2)])
    alpha, rest = E.regress([genetic @ E.picks[0][0], own @ E.picks[1][0]])
    residuals, df = E.y - E.T @ E.mean, E.n - reml * E.p
    effects = [pick @ E.mean for (pick,) in E.picks]
    sums = np.array([u @ np.linalg.solve(t[2], u) for u, t in zip(effects, terms, strict=True)])
    levels = np.array([len(u) for u in effects])
    effective = levels - (levels * plain - sums) / before
    expected = {
        "em": [*plain, E.squares(E.T) / E.n],  # 86, 87, 96, 97
        "scaled-em": [*alpha**2 * before, rest],  # 99
        "px-em": [*alpha**2 * plain, rest],  # 122, 123
        "henderson": [*plain, E.y @ residuals / df],
        "harville": [
            *sums / effective,
            residuals @ residuals / (df - effective.sum()),
        ],  # 2.16, 2.17
    }
    result = first_step(case.model, start, algorithm, reml)
    assert_allclose(estimates(result), expected[algorithm], rtol=1e-8)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("algorithm", TRUE_EM)
def test_one_step_with_correlated_effects(algorithm, reml):
    case, G0 = CASES["pedigree slopes"], np.array([[3.0, -0.5], [-0.5, 1.0]])
    # A triangular factor belongs to one coding of the effects, which is the orthonormal one.
    x = (case.data["x"] - case.data["x"].mean()).to_numpy()
    Z = np.eye(40)[case.data["id"] - 1]
    columns = [Z, x[:, None] * Z]
    E, root = Expectation(case, [(columns, G0, A.to_numpy())], 1.5, reml), np.linalg.cholesky(G0)
    G, rest = E.omega(0), E.squares(E.T) / E.n  # 115
    if algorithm == "px-em":
        alpha, rest = E.regress([Z @ pick for Z in columns for pick in E.picks[0]])
        G = alpha.reshape(2, 2) @ G @ alpha.reshape(2, 2).T
    elif algorithm == "scaled-em":
        standard, lower = np.tensordot(np.linalg.inv(root), E.picks[0], 1), np.tril_indices(2)
        root[lower], rest = E.regress([columns[a] @ standard[b] for a, b in np.transpose(lower)])
        G = root @ root.T
    model = glmm("y ~ x + env + (center(x)|id)", case.data, **case.options)
    result = first_step(model, {"id": G0, "Residual": 1.5}, algorithm, reml)
    assert_allclose(result.cov_re["id"], G, rtol=1e-8)
    assert result.scale == pytest.approx(rest, rel=1e-8)


def shape_step(name, reml):
    """The components before and after an update of the multipliers, away from the optimum."""
    result = fitted(name, reml)
    best, components = result._fitted.fit.point, result._components
    point = best.move(best.x * np.linspace(0.7, 1.4, len(best.x)))
    after = em_updates.heterogeneity(point, *best.solution.design.covariance.heterogeneities)
    return (pd.Series(components.values(x), components.labels) for x in (point.x, after))


@pytest.mark.parametrize("reml", [True, False])
def test_free_multipliers_take_the_step_of_linhe(reml):
    case, (before, after) = CASES["re_scale factor"], shape_step("re_scale factor", reml)
    Z, env = indicators(case.data["g"]), case.data["env"]
    scaled = np.sqrt(by_stratum(before, "g", env))[:, None] * Z
    E = Expectation(case, [([scaled], 1.0, np.eye(12))], before["Residual"], reml)
    deviations = E.regress([rows[:, None] * Z @ E.picks[0][0] for rows in indicators(env).T])[0]
    assert_allclose(after.iloc[:3], deviations**2, rtol=1e-8)


@pytest.mark.parametrize("reml", [True, False])
def test_residual_variances_become_expected_mean_squares(reml):
    case, (before, after) = (
        CASES["scale_formula weights"],
        shape_step("scale_formula weights", reml),
    )
    env, w = case.data["env"], case.data["w"].to_numpy()
    terms = [([indicators(case.data["g"])], before["g"], np.eye(12))]
    E = Expectation(case, terms, by_stratum(before, "Residual", env) / w, reml)
    squares = pd.Series(w * [E.squares(E.T, [row]) for row in range(E.n)], env.index)
    assert_allclose(after.iloc[1:], squares.groupby(env).mean(), rtol=1e-8)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("algorithm", "kind"), [("newton", "observed"), ("fisher", "expected")])
def test_one_second_order_step(algorithm, kind, reml):
    case = CASES["pedigree permanent"]
    start = (estimates(fitted("pedigree permanent", reml)) * [0.9, 1.05, 0.95]).to_dict()
    dense = case.dense(start, reml)
    step = np.linalg.solve(dense.information(kind), dense.score(dense.x))
    assert_allclose(estimates(first_step(case.model, start, algorithm, reml)) - dense.x, step, 1e-4)


@pytest.mark.parametrize("update", [em_updates.em, em_updates.scaled_em, em_updates.px_em])
@pytest.mark.parametrize("name", [name for name in CASES if "wide" not in name][::3])
def test_em_never_lowers_the_likelihood_even_without_a_safeguard(name, update):
    rng = np.random.default_rng(0)
    for reml in (True, False):
        best = fitted(name, reml)._fitted.fit.point
        theta, model = best.x.copy(), best.solution.design.covariance
        for block in (*model.blocks, model.scale):
            theta[block] *= np.exp(rng.normal(0, 2))
        point = best.move(theta)
        for _ in range(3):
            point, before = point.move(update(point)), point.value
            assert point.value >= before - 1e-9


def assert_same_fit(result, expected):
    assert result.converged
    assert result.singular == expected.singular
    assert_allclose(estimates(result), estimates(expected), rtol=2e-4, atol=1e-5)
    assert_allclose(result.params, expected.params, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_all_reach_the_same_optimum(algorithm, reml):
    model = glmm("y ~ env + (1|sire)", datasets.load("sires"))
    result = model.fit(algorithm=algorithm, reml=reml)
    assert_same_fit(result, model.fit(reml=reml))
    history = result.history
    assert list(history["step"]) == ["start"] + [algorithm] * result.n_iter
    assert np.diff(history["llf"]).min() > -1e-10
    assert_allclose(history.iloc[-1, 1:].astype(float), [result.llf, *estimates(result)])


GRID = [
    (name, algorithm, reml)
    for name, algorithm, reml in product(CASES, ALGORITHMS, [True, False])
    if reml or "wide" not in name  # with two rows a fixed effect, ML has two maxima
]


@pytest.mark.parametrize(("name", "algorithm", "reml"), sparingly(GRID, 33))
def test_all_reach_the_same_optimum_in_every_structure(name, algorithm, reml):
    options = {"algorithm": algorithm, "reml": reml, "accelerate": algorithm in FIRST_ORDER}
    result = CASES[name].model.fit(**options)
    assert_same_fit(result, fitted(name, reml))
    assert np.diff(result.history["llf"]).min() > (-1e-5 if "singular" in name else -1e-9)


@cache
def on_boundary(kind, algorithm):
    if kind == "zero":
        return quietly(glmm("Yield ~ (1|Batch)", datasets.load("dyestuff2")), algorithm=algorithm)
    return quietly(glmm("y ~ x + (x|g)", parallel_effects()), algorithm=algorithm, reml=False)


@pytest.mark.parametrize(("kind", "algorithm"), sparingly(product(["zero", "rank"], ALGORITHMS), 2))
def test_all_reach_a_boundary_exactly(kind, algorithm):
    assert on_boundary(kind, algorithm).singular
    assert_same_fit(on_boundary(kind, algorithm), on_boundary(kind, "ai"))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_all_leave_a_false_zero(algorithm):
    sires = glmm("y ~ env + (1|sire)", datasets.load("sires"))
    assert_same_fit(sires.fit({"sire": 0}, algorithm=algorithm), sires.fit())


@pytest.mark.parametrize(
    ("algorithm", "method"), sparingly(product(ALGORITHMS, ["schall", "marginal", "gar", "mql"]), 5)
)
def test_all_reach_the_same_fixed_point_of_a_linearisation(algorithm, method):
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    model = glmm(formula, datasets.load("cbpp"), family="binomial")
    assert_same_fit(model.fit(method=method, algorithm=algorithm), model.fit(method=method))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_all_allow_for_known_components(algorithm):
    formula, data = "y ~ env + (1|sire)", datasets.load("sires")
    known, free = glmm(formula, data, known_variance={"sire": 500}), glmm(formula, data)
    assert_same_fit(known.fit(algorithm=algorithm), known.fit())
    assert_same_fit(free.fit(algorithm=algorithm, scale=9000), free.fit(scale=9000))


def test_expansion_and_acceleration_save_iterations():
    model = glmm("distance ~ age * Sex + (age|Subject)", datasets.load("orthodont"))
    plain, expanded = (model.fit(algorithm=name) for name in ("em", "px-em"))
    accelerated = model.fit(algorithm="em", accelerate=True)
    assert plain.n_iter > 3 * max(expanded.n_iter, accelerated.n_iter)
    assert set(accelerated.history["step"]) == {"start", "em", "aitken"}
    for result in (plain, expanded, accelerated):
        assert_same_fit(result, model.fit())


def test_a_loose_tolerance_bounds_the_distance_not_the_last_move():
    model = glmm("distance ~ age * Sex + (age|Subject)", datasets.load("orthodont"))
    result = model.fit(algorithm="em", tol=1e-3)
    assert result.history["llf"].diff().iloc[-1] < 2e-4
    assert model.fit().llf - result.llf < 2e-3


def test_only_first_order_algorithms_are_accelerated():
    with pytest.raises(ModelError, match="accelerate applies"):
        CASES["crossed slopes"].model.fit(accelerate=True)

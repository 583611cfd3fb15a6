"""The rotated rows of one dense relationship, beside textbook formulas and the direct route."""

import pickle
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import glmmx
from glmmx.covariance import dense_relationship
from glmmx.estimation.linear.rotated import RotatedModel
from glmmx.pedigree import dense

pytestmark = pytest.mark.filterwarnings(
    "ignore::glmmx.exceptions.SingularFitWarning", "ignore:Refitted by ML"
)

RNG = np.random.default_rng(3)
LINES = pd.Index([f"L{k}" for k in range(60)])
CENTRED = glmmx.genomic_matrix(pd.DataFrame(RNG.binomial(2, 0.4, (60, 90)), LINES))
LOW_RANK = glmmx.genomic_matrix(pd.DataFrame(RNG.binomial(2, 0.4, (60, 20)), LINES))
REGULAR = CENTRED + 0.1


def records(codes):
    size, root = len(codes), np.linalg.cholesky(REGULAR)
    data = pd.DataFrame({"line": LINES[codes], "x": RNG.normal(size=size)})
    data["w"], data["o"] = RNG.uniform(0.2, 5, size), RNG.normal(size=size)
    data["env"] = RNG.choice(["a", "b", "c"], size)
    noise = RNG.normal(size=(size, 2)) + RNG.normal(size=(size, 1))
    data[["y", "z"]] = 5 + data[["x"]].to_numpy() + 2 * (root @ RNG.normal(size=(60, 2)))[codes]
    data[["y", "z"]] += 2 * noise
    return data


ONCE, REPEATED = records(RNG.permutation(60)), records(RNG.integers(0, 50, 130))
OWN = REGULAR.loc[ONCE["line"], ONCE["line"]].to_numpy()
GAPS = ONCE.assign(y=ONCE["y"].mask(ONCE.index % 7 == 0))
ONE, TWO = "y ~ x + (1|line)", "cbind(y, z) ~ x + (1|line)"
WEIGHTED = {"weights": "w", "offset": "o"}
CASES = {
    "regular": (ONE, ONCE, REGULAR, {}),
    "centred": (ONE, ONCE, CENTRED, {}),
    "low rank": (ONE, ONCE, LOW_RANK, WEIGHTED),
    "gaps": (ONE, GAPS, CENTRED, {}),
    "repeated": (ONE, REPEATED, REGULAR, WEIGHTED),
    "no fixed effects": ("y ~ 0 + (1|line)", REPEATED, REGULAR, {}),
    "known term": (ONE, ONCE, CENTRED, {"known_variance": {"line": 2.0}}),
    "known residual": (ONE, ONCE, CENTRED, {"known_variance": {"Residual": 2.0}}),
    "zero variance": (ONE, ONCE.assign(y=np.linalg.solve(OWN, ONCE["o"])), REGULAR, {}),
    "zero residual": (ONE, ONCE.assign(y=OWN @ OWN @ ONCE["o"]), REGULAR, {}),
    "traits": (TWO, ONCE, LOW_RANK + 0.05 * np.eye(60), {}),
    "repeated traits": (TWO, REPEATED, REGULAR, {"weights": "w"}),
}
# Here the direct route's standard errors keep only three digits, so the textbook is the judge.
SINGULAR_TRAITS = {"singular traits": (TWO, REPEATED, CENTRED, {"weights": "w"})}


def build(formula, data, matrix, options, *, rotated=True):
    with mock.patch.object(dense, "_FEWEST_TO_ROTATE", 0 if rotated else np.inf):
        return glmmx.glmm(formula, data, relmat={"line": matrix}, **options)


@cache
def pair(name, **settings):
    return [build(*CASES[name], rotated=each).fit(**settings) for each in (True, False)]


def is_rotated(result):
    return isinstance(result._fitted.fit.point.solution.model, RotatedModel)


def assert_same(results, ask, tolerance=1e-6):
    """The routes' floors differ by 1e-8, and the direct one's rounding is as large."""
    ours, theirs = (np.asarray(ask(each), dtype=float) for each in results)
    assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def variances(result):
    return result.varcomp[["estimate", "se"]]


@pytest.mark.parametrize(
    ("name", "reml"), [*((name, True) for name in CASES), ("centred", False), ("repeated", False)]
)
def test_the_direct_route_gives_the_same_fit(name, reml):
    results = ours, theirs = pair(name, reml=reml)
    assert is_rotated(ours)
    assert not is_rotated(theirs)
    assert (ours.converged, ours.singular) == (True, theirs.singular)
    assert ours.singular or not name.startswith("zero")
    assert_same(results, lambda each: each.llf)
    assert_same(results, variances, 1e-5)  # as the information is found by differences
    assert_same(results, lambda each: each.coef_table(), 1e-5)
    assert_same(results, lambda each: each.random_effects["line"])
    assert_same(results, lambda each: each.resid)


@pytest.mark.parametrize(
    ("name", "reml"),
    [("centred", True), ("gaps", False), ("low rank", True), ("singular traits", False)],
)
def test_against_the_textbook(name, reml):
    case = formula, data, matrix, options = (CASES | SINGULAR_TRAITS)[name]
    result = build(*case).fit(reml=reml)
    data, traits = data.dropna(), ["y", "z"] if formula == TWO else ["y"]
    Z, each = np.eye(60)[LINES.get_indexer(data["line"])], np.eye(len(traits))
    y = (data[traits].to_numpy().T - data["o"].to_numpy() * ("offset" in options)).ravel()
    X = np.hstack([np.kron(each, data[["x"]] ** power) for power in (0, 1)])
    weights = data["w"] if "weights" in options else np.ones(len(data))
    genetic = result.cov_re["line"].to_numpy()
    residual = result.cov_resid if formula == TWO else result.scale
    K, R = Z @ matrix.to_numpy() @ Z.T, np.diag(1 / weights)
    V = np.kron(genetic, K) + np.kron(residual, R)
    covariance = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    beta = covariance @ X.T @ np.linalg.solve(V, y)
    scores = np.linalg.solve(V, y - X @ beta)
    deviance = np.linalg.slogdet(2 * np.pi * V)[1] + scores @ (y - X @ beta)
    deviance -= reml * np.linalg.slogdet(2 * np.pi * covariance)[1]
    effects = np.kron(genetic, matrix.to_numpy() @ Z.T) @ scores
    assert result.llf == pytest.approx(-deviance / 2, abs=1e-5)
    assert_allclose(result.params, beta, atol=1e-6)
    assert_allclose(result.cov_params(), covariance, atol=1e-6)
    assert_allclose(result.random_effects["line"].to_numpy().T.ravel(), effects, atol=1e-6)
    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X @ covariance @ X.T @ inverse
    units = [*map(np.diag, each), *[1 - each] * (len(traits) - 1)]
    slopes = [np.kron(unit, part) for part in (K, R) for unit in units]
    variates, products = np.array(slopes) @ scores, (P if reml else inverse) @ np.array(slopes)
    observed = variates @ P @ variates.T - np.einsum("iab,jba->ij", products, products) / 2
    assert_allclose(result.varcomp["se"] ** 2, np.linalg.inv(observed).diagonal(), rtol=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        *({"information": kind} for kind in ("expected", "average", "supplemented")),
        *({"algorithm": name} for name in ("newton", "fisher")),
        *({"algorithm": name, "maxiter": 5} for name in ("em", "scaled-em", "px-em", "harville")),
        {"algorithm": "henderson", "maxiter": 5},
    ],
    ids=str,
)
def test_every_algorithm_takes_the_same_steps(settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results = pair("repeated", **settings)
    assert is_rotated(results[0])
    assert_same(results, lambda each: each.history.select_dtypes("number")[:4], 1e-5)
    assert_same(results, variances, 1e-5)


NEW = pd.DataFrame({"line": LINES[-12:], "x": 0.5, "o": 0.0, "w": 1.0})
QUESTIONS = {
    "reliabilities": lambda each: each.reliabilities["line"],
    "prediction": lambda each: each.get_prediction(NEW).summary_frame(),
    "influence": lambda each: each.get_influence().summary_frame(),
    "Kenward–Roger": lambda each: each.coef_table(ddf="kenward-roger"),
    "profile": lambda each: each.varcomp_conf_int(method="profile"),
    "drop1": lambda each: each.drop1().select_dtypes("number"),
    "ranova": lambda each: each.ranova().select_dtypes("number"),
    "heritability": lambda each: each.heritability(),
    "refit": lambda each: variances(each.refit(REPEATED["z"])),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_everything_else_has_the_same_answer(question):
    assert_same(pair("repeated", reml=True), QUESTIONS[question], 1e-5)


@pytest.mark.parametrize("name", ["gaps", "low rank"])
def test_a_singular_matrix_gives_the_same_errors_of_prediction(name):
    assert_same(pair(name, reml=True), lambda each: each.prediction_error_se["line"])


@pytest.mark.parametrize("name", ["regular", "centred"])
def test_a_seed_draws_the_same_responses(name):
    assert_same(pair(name, reml=True), lambda each: each.simulate(3, seed=1))


@pytest.mark.parametrize("name", ["repeated", "traits"])
def test_a_saved_fit_is_exact(name):
    result = pair(name, reml=True)[0]
    loaded = pickle.loads(pickle.dumps(result))
    for ask in variances, lambda each: each.coef_table(), lambda each: each.simulate(1, seed=0):
        assert ask(loaded).equals(ask(result))
    assert is_rotated(loaded)  # last, as it would reduce the matrix with any number of threads


def test_one_reduction_serves_all_and_nothing_is_inverted():
    spy = mock.patch.object(dense_relationship, "Tridiagonal", wraps=dense_relationship.Tridiagonal)
    never = mock.patch.object(dense_relationship, "invert_in_place", side_effect=AssertionError)
    with spy as reduce, never:
        model = build(*CASES["centred"])
        result = model.fit()
        result.summary(), result.random_effects, result.predict(NEW), result.drop1()
        result.bootstrap(n=2, seed=0, progress=False), pickle.dumps(result)
        model.fit_many(ONCE[["y", "z"]], progress=False)
        assert reduce.call_count == 1
        for name in "zero variance", "zero residual":
            build(*CASES[name]).fit().summary()


def test_a_large_matrix_is_rotated_unasked_and_so_is_an_absorbed_factor():
    rng, lines = np.random.default_rng(0), [f"L{k}" for k in range(220)]
    matrix = glmmx.genomic_matrix(pd.DataFrame(rng.binomial(2, 0.4, (220, 100)), lines))
    data = pd.DataFrame({"line": lines, "block": np.arange(220) % 105, "x": rng.normal(size=220)})
    data["y"] = matrix.to_numpy() @ rng.normal(size=220) + rng.normal(size=220)
    matrix += 0.05 * np.eye(220)
    formula = "y ~ x + C(block) + (1|line)"
    results = [
        glmmx.glmm(formula, data, relmat={"line": matrix}).fit(),
        build(formula, data, matrix, {}, rotated=False).fit(),
    ]
    assert results[0]._fitted.spec.design.fixed.n_absorbed
    assert is_rotated(results[0])
    assert_same(results, lambda each: each.llf)
    assert_same(results, lambda each: each.coef_table(), 1e-5)


PAIRED = REPEATED.assign(pair=REPEATED.index // 2)  # whose two rows are of different lines
UNEQUAL = REPEATED.assign(w=np.where(REPEATED.index == 0, 1e7, 1.0))


@pytest.mark.parametrize(
    ("formula", "data", "options", "settings"),
    [
        (ONE + " + (1|env)", REPEATED, {}, {}),
        ("y ~ x + (0 + x|line)", REPEATED, {}, {}),
        (TWO, REPEATED.assign(z=REPEATED["z"].mask(REPEATED.index == 4)), {}, {}),
        (ONE, REPEATED, {"scale_formula": "~ env"}, {}),
        (ONE, PAIRED, {"correlation": glmmx.CompoundSymmetry(groups="pair")}, {}),
        (ONE, UNEQUAL, {"weights": "w"}, {}),
        (ONE, REPEATED, {}, {"algorithm": "minque"}),
        ("I(y > 5) ~ x + (1|line)", REPEATED, {"family": "binomial"}, {"method": "schall"}),
    ],
)
def test_other_models_take_the_direct_route(formula, data, options, settings):
    results = [
        build(formula, data, REGULAR, options, rotated=each).fit(**settings)
        for each in (True, False)
    ]
    assert not is_rotated(results[0])
    assert_same(results, lambda each: each.varcomp["estimate"])
    assert_same(results, lambda each: each.params)

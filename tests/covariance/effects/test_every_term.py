"""Every structure in the registry, with weights, an offset and gaps, against dense formulas."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dense_terms
from dense import laplace
from dense_terms import TERMS, blup, fitted, information, z_and_kinship
from dense_variance import quietly, sparingly
from glmmx.covariance import Root
from glmmx.covariance.effects.registry import STRUCTURES
from glmmx.exceptions import ModelError

GRID = list(product(TERMS, (False, True)))


def test_every_structure_has_its_dense_twin():
    assert set(STRUCTURES) == set(TERMS)


@pytest.mark.parametrize("name", STRUCTURES)
@settings(max_examples=8)
@given(size=st.integers(3, 6), seed=st.integers(0, 999))
def test_derivatives_units_and_roots(name, size, seed):
    structure, rng = STRUCTURES[name](tuple("abcdef"[:size])), np.random.default_rng(seed)
    params, by_entry = structure.draw(rng), np.cov(rng.normal(size=(size, 9))) - np.eye(size)
    matrix, steps = structure.matrix(params), 1e-6 * np.eye(len(params))
    numerical = [
        (structure.matrix(params + s) - structure.matrix(params - s)) / 2e-6 for s in steps
    ]
    np.testing.assert_allclose(structure.derivatives(params), numerical, atol=1e-7)
    np.testing.assert_allclose(
        structure.gradient(params, by_entry), np.tensordot(numerical, by_entry), atol=1e-6
    )
    second = [
        (structure.gradient(params + s, by_entry) - structure.gradient(params - s, by_entry)) / 2e-6
        for s in steps
    ]
    is_angle = structure.powers == 0
    stated = ~np.outer(is_angle, is_angle) | np.eye(len(params), dtype=bool)
    np.testing.assert_allclose(
        structure.bending(params, by_entry)[stated], -np.array(second)[stated], atol=1e-5
    )
    np.testing.assert_allclose(structure.matrix(structure.times(params, 3.0)), 3 * matrix)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    root = Root(matrix, triangular=False).matrix
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "related"),
    sparingly(GRID, 3) + sparingly([("fa", True), ("rr", True), ("cs", False)], 1),
)
def test_the_maximum_its_errors_and_its_tests(name, related):
    result = fitted(name, related)
    dense = dense_terms.dense(name, related, result)
    assert result.llf == pytest.approx(dense.loglike, abs=1e-7)
    np.testing.assert_allclose(dense.score, 0, atol=1e-4)
    np.testing.assert_allclose(result.cov_re["line"], TERMS[name][0](dense.theta[:-1]), atol=1e-9)
    assert result.aic == pytest.approx(-2 * result.llf + 2 * (2 + len(dense.theta)))
    errors = np.sqrt(np.linalg.inv(information(dense)).diagonal())
    shown = slice(-1, None) if name == "rr" else slice(-len(errors), None)  # in another rotation
    np.testing.assert_allclose(result.varcomp["se"].iloc[shown], errors[shown], rtol=1e-3)
    np.testing.assert_allclose(result.coef_table()["df"], dense.satterthwaite(np.eye(2)), rtol=1e-3)
    adjusted, _, df = dense.kenward_roger(np.eye(2)[:1])
    table = result.coef_table(ddf="kenward-roger")
    np.testing.assert_allclose(table["se"], np.sqrt(adjusted.diagonal()), rtol=1e-5)
    assert table["df"].iloc[0] == pytest.approx(df, rel=1e-3)


@pytest.mark.parametrize(("name", "related"), sparingly(GRID, 3))
def test_predictions_reliabilities_and_saving(name, related):
    result = pickle.loads(pickle.dumps(fitted(name, related)))
    data, z, kinship = z_and_kinship(name, related)
    dense, prior = dense_terms.dense(name, related, result), np.kron(result.cov_re["line"], kinship)
    effects, errors = blup(dense, z, prior)
    np.testing.assert_allclose(
        result.random_effects["line"].T.to_numpy().ravel(), effects, atol=1e-7
    )
    reliabilities = result.reliabilities["line"].T.to_numpy().ravel()
    np.testing.assert_allclose(reliabilities, 1 - errors.diagonal() / prior.diagonal(), atol=1e-7)
    expected = dense.x @ dense.beta + z @ effects + data["shift"]
    np.testing.assert_allclose(result.predict(data), expected, atol=1e-7)
    pd.testing.assert_frame_equal(result.varcomp, fitted(name, related).varcomp)


@pytest.mark.parametrize(("name", "related"), sparingly(GRID, 5))
def test_simulated_responses_have_the_model_covariance(name, related):
    result = fitted(name, related)
    dense = dense_terms.dense(name, related, result)
    draws = result.simulate(200, seed=0).sub(result.predict(re=False), axis=0).to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(dense.v), draws)
    assert white.var() == pytest.approx(1, abs=0.02)
    assert abs(np.mean(white[2:] * white[:-2])) < 0.015


@pytest.mark.parametrize(("name", "related"), sparingly(GRID[::-1], 5))
def test_laplace_is_at_the_maximum_of_the_dense_approximation(name, related):
    result = quietly(dense_terms.model(name, related, "count", family="poisson"))
    data, z, kinship = z_and_kinship(name, related)
    fixed, matrix = result.model.exog @ result.params.to_numpy(), result.cov_re["line"].to_numpy()

    def value(covariance):
        def density(eta):
            return stats.poisson.logpmf(data["count"].to_numpy(), np.exp(eta))

        return laplace(density, fixed, z, np.kron(covariance, kinship))

    assert result.converged
    assert result.llf == pytest.approx(value(matrix), abs=1e-5)
    assert value(1.02 * matrix) == pytest.approx(value(matrix / 1.02), abs=1e-3)


@pytest.mark.parametrize(("name", "related"), sparingly(GRID[::-1], 6))
def test_schall_is_the_linear_fit_of_its_own_working_response(name, related):
    model = dense_terms.model(name, related, "count", family="poisson")
    result = quietly(model, method="schall")
    data, mean = dense_terms.frame(name, related).dropna(), result.fittedvalues
    data = data.assign(y=np.log(mean) + data["count"] / mean - 1, w=mean)
    relmat = {"line": dense_terms.KINSHIP} if related else None
    linear = type(model).from_formula(
        f"y ~ x + {name}(0 + site | line)", data, weights="w", relmat=relmat
    )
    np.testing.assert_allclose(
        quietly(linear, scale=1).cov_re["line"], result.cov_re["line"], atol=1e-5
    )


@pytest.mark.parametrize(
    ("name", "algorithm"), sparingly(list(product(TERMS, ("newton", "fisher"))), 7)
)
@pytest.mark.slow
def test_the_second_order_algorithms_agree(name, algorithm):
    assert dense_terms.model(name).fit(algorithm=algorithm).llf == pytest.approx(fitted(name).llf)


@pytest.mark.parametrize("name", TERMS)
def test_algorithms_without_an_update_refuse(name):
    with pytest.raises(ModelError, match=f"'px-em' has no update for {name}"):
        dense_terms.model(name).fit(algorithm="px-em")
    with pytest.raises(ModelError, match="'saem' has no update"):
        dense_terms.model(name, response="count", family="poisson").fit(method="saem")

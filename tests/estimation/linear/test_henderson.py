"""Linear fits against the dense formulas, at the variances that they report."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import dense
import glmmx

pytestmark = pytest.mark.filterwarnings("ignore::glmmx.exceptions.SingularFitWarning")

#: The random part, and the columns of each group.
STRUCTURES = {
    "(1|a)": {"a": "1"},
    "(1|a) + (1|b) + (1|c)": {"a": "1", "b": "1", "c": "1"},
    "(1|b/c)": {"b": "1", "b:c": "1"},
    "(x|a) + (1|b)": {"a": "x", "b": "1"},
    "(x + t||a) + (0 + x|c)": {"a": "x + t", "c": "0 + x"},
    "(x + t|a) + (x|b)": {"a": "x + t", "b": "x"},
}


def simulate(seed, random, n_rows):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {name: rng.integers(0, n, n_rows) for name, n in zip("abc", (12, 6, 4), strict=True)}
    )
    data = data.assign(
        x=rng.normal(1, 1, n_rows),
        t=rng.normal(size=n_rows),
        w=rng.uniform(0.3, 3, n_rows),
        o=rng.normal(size=n_rows),
        herd=np.arange(n_rows) % 105,
    )
    groups = data.assign(**{"b:c": 4 * data["b"] + data["c"]})
    blocks = {
        group: dense.z_matrix(groups[group], patsy.dmatrix(columns, data))
        for group, columns in STRUCTURES[random].items()
    }
    z = np.hstack(list(blocks.values()))
    noise = rng.normal(size=n_rows) / np.sqrt(data["w"])
    return data.assign(y=5 + data["x"] + z @ rng.normal(size=z.shape[1]) + noise), blocks


def stacked(by_group, order):
    return np.concatenate([by_group[group].to_numpy().ravel() for group in order])


@pytest.mark.parametrize("reml", [True, False], ids=["reml", "ml"])
@pytest.mark.parametrize(("fixed", "n_rows"), [("x + t", 90), ("x + C(herd)", 260), ("0", 60)])
@pytest.mark.parametrize(("seed", "random"), list(enumerate(STRUCTURES)))
def test_likelihood_estimates_and_predictions(seed, random, fixed, n_rows, reml):
    data, blocks = simulate(seed, random, n_rows)
    model = glmmx.glmm(f"y ~ {fixed} + {random}", data, weights="w", offset="o")
    assert bool(model._spec.design.fixed.n_absorbed) == ("herd" in fixed)
    result = model.fit(reml=reml)
    x, z = np.asarray(patsy.dmatrix(fixed, data)), np.hstack(list(blocks.values()))
    g = dense.g_matrix(blocks.values(), [result.cov_re[group] for group in blocks])
    y = (data["y"] - data["o"]).to_numpy()
    expected = dense.linear_model(y, x, z, g, result.scale / data["w"], reml)

    assert_allclose(result.llf, expected.llf, rtol=1e-10)
    assert_allclose(result.params, expected.beta, atol=1e-8)
    assert_allclose(result.cov_params(), expected.covariance, atol=1e-8)
    assert_allclose(stacked(result.random_effects, blocks), expected.effects, atol=1e-8)
    variances = stacked(result.random_effects_se, blocks) ** 2
    assert_allclose(variances, expected.conditional_variances, atol=1e-8)
    variances = stacked(result.prediction_error_se, blocks) ** 2
    assert_allclose(variances, expected.prediction_variances, atol=1e-8)
    fitted = data["o"] + x @ expected.beta + z @ expected.effects
    assert_allclose(result.fittedvalues, fitted, atol=1e-8)

    # At a maximum, each covariance's gradient is negative semi-definite and orthogonal to it.
    py = expected.p @ y
    by_entry = np.outer(py, py) - (expected.p if reml else expected.inverse)
    assert abs(by_entry.diagonal() @ (result.scale / data["w"])) < 1e-3
    for group, block in blocks.items():
        covariance = result.cov_re[group].to_numpy()
        columns = block.reshape(n_rows, -1, len(covariance))
        gradient = np.einsum("nla,nlb->ab", columns, np.tensordot(by_entry, columns, 1))
        gradient = np.diag(gradient.diagonal()) if "||" in random else gradient
        assert np.linalg.eigvalsh(gradient)[-1] < 2e-3
        assert_allclose(gradient @ covariance, 0, atol=1e-3)

"""Models given as arrays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dense
import glmmx
from glmmx.exceptions import DataError
from simulated import frame

DATA = frame("gaussian", "identity")
Y, X, Z = DATA["y"], np.c_[np.ones(72), DATA["x"]], dense.z_matrix(DATA["g"])


@pytest.mark.parametrize(
    ("family", "link", "method"),
    [("gaussian", "identity", None), ("binomial", "logit", "gar"), ("ordinal", "probit", None)],
)
def test_arrays_give_the_fit_of_the_formula(family, link, method):
    data = frame(family, link)
    options = {"family": family, "link": link, "weights": data["w"], "offset": data["t"] / 9}
    random = {"g": sparse.coo_matrix(Z), "h": pd.get_dummies(data["h"])}
    exog = data[["x"]] if family == "ordinal" else sparse.csr_array(X)
    result = glmmx.GLMM(data["y"], exog, random, **options).fit(method=method)
    expected = glmmx.glmm("y ~ x + (1|g) + (1|h)", data, **options).fit(method=method)
    assert_allclose(result.llf, expected.llf, atol=1e-7)
    assert_allclose(result.params, expected.params, atol=1e-5)
    assert_allclose(result.bse, expected.bse, rtol=1e-4)
    assert_allclose(
        result.varcomp[["estimate", "se"]], expected.varcomp[["estimate", "se"]], rtol=1e-3
    )
    assert_allclose(result.random_effects["h"], expected.random_effects["h"], atol=1e-5)


def test_a_cumulative_z_against_the_dense_forms():
    rng, z = np.random.default_rng(0), np.tri(40, 39, -1)
    x = np.c_[np.ones(40), np.arange(40)]
    y = rng.exponential(np.exp(x @ [0, 0.05] + z @ rng.normal(0, 0.6, 39)))
    model = glmmx.GLMM(y, x, z, family="exponential", link="log")
    result = model.fit()
    g, fixed = result.cov_re["Z1"].iloc[0, 0] * np.eye(39), x @ result.params.to_numpy()
    assert_allclose(result.llf, dense.laplace(lambda e: -e - y / np.exp(e), fixed, z, g), atol=1e-6)
    expected = dense.iterate_linearised(
        "schall", "exponential", "log", y, np.ones(40), x, [z], reml=True, scale=1.0
    )
    assert_allclose(model.fit(method="schall").cov_re["Z1"], [expected.variances], rtol=1e-5)


def test_names_and_two_columns_of_counts():
    counts = np.c_[DATA["w"], 4 - DATA["w"]]
    model = glmmx.GLMM(counts, X, [Z, Z * X[:, 1:]], family="binomial")
    assert model.exog_names == ["const", "x1"]
    assert_allclose(model.endog, DATA["w"] / 4)
    assert glmmx.GLMM(Y).fit().params.to_dict() == pytest.approx({"const": Y.mean()})


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_one_mask_drops_the_rows_that_are_missing_anywhere(kind):
    y, x, z = Y.copy(), X.copy(), Z.copy()
    y[3] = x[5, 1] = z[8, 2] = np.nan
    result, kept = glmmx.GLMM(y, kind(x), kind(z)).fit(), Y.index.difference([3, 5, 8])
    assert result.fittedvalues.index.equals(kept)
    assert_allclose(result.llf, glmmx.GLMM(Y[kept], X[kept], Z[kept]).fit().llf)
    with pytest.raises(DataError, match="exog or random"):
        glmmx.GLMM(Y, kind(x), Z, missing="raise")


def test_the_arrays_are_copied():
    y, x, z = Y.to_numpy().copy(), X.copy(), sparse.csr_array(Z)
    model = glmmx.GLMM(y, x, z)
    y[:] = x[:] = z.data[:] = 0
    assert_allclose(model.fit().llf, glmmx.GLMM(Y, X, Z).fit().llf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("y ~ x", DATA), "glmmx.glmm"),
        ((Y, X[1:], Z), r"exog has shape \(71, 2\)"),
        ((Y, X, {"g": Z.T}), r"random\['g'\] has shape"),
        ((Y, DATA[["env"]], Z), "exog must hold numbers"),
        ((Y, X * np.inf, Z), "infinite"),
        ((Y, DATA[["x", "x"]], Z), "two columns called 'x'"),
        ((Y, DATA[["x"]][::-1], Z), "indexes of endog and exog differ"),
        ((Y, X, 0 * Z), "no entry other than zero"),
        ((Y, X, DATA["g"]), "single column.*get_dummies"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(DataError, match=message):
        glmmx.GLMM(*arguments)

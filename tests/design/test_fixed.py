"""The solver's basis for X spans the user's columns, dense or absorbed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from glmmx.design import FixedBasis
from glmmx.linalg.indexing import as_dense


@pytest.fixture(params=["dense", "absorbed"])
def matrix(request):
    """A constant, a calendar year, 120 dummies less one, and then two collinear columns."""
    rng, dummies = np.random.default_rng(0), np.eye(120)[np.arange(360) % 120]
    year = 2000 + rng.normal(size=360)
    values = np.column_stack([np.ones(360), year, dummies[:, 1:], dummies[:, 5], 2 * year - 3])
    return values, FixedBasis(values if request.param == "dense" else sparse.csr_array(values))


def test_later_collinear_columns_go(matrix):
    values, basis = matrix
    assert np.flatnonzero(~basis.kept).tolist() == [121, 122]
    assert basis.n_absorbed == (119 if sparse.issparse(basis.matrix) else 0)
    assert basis.estimable(values).all()
    assert basis.estimable(np.eye(123)[[1, 2, 6]]).tolist() == [False, True, False]


def test_coefficients_and_functions_translate(matrix):
    (values, basis), rng = matrix, np.random.default_rng(1)
    user, rows = rng.normal(size=121), rng.normal(size=(3, 121))
    beta = basis.from_user(user)
    assert_allclose(basis.multiply(beta), values[:, :121] @ user, rtol=1e-9)
    assert_allclose(basis.to_user(beta), user, atol=1e-7)
    assert_allclose(basis.functions(rows) @ beta, rows @ user, atol=1e-7)


def test_products_match_the_dense_matrix(matrix):
    (values, basis), rng = matrix, np.random.default_rng(2)
    own, weights, y = basis.multiply(np.eye(121)), rng.uniform(1, 2, 360), rng.normal(size=360)
    assert_allclose(as_dense(basis.weighted_gram(weights)), own.T * weights @ own, atol=1e-8)
    assert_allclose(basis.least_squares(y), np.linalg.lstsq(own, y, rcond=None)[0], atol=1e-8)
    user = 2 * np.log(np.linalg.svd(values[:, :121], compute_uv=False)).sum()
    assert_allclose(np.linalg.slogdet(own.T @ own)[1] + basis.log_det_shift, user, atol=1e-7)

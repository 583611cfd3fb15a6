import numpy as np
import pytest
from numpy.testing import assert_allclose

from glmmx.linalg import NotPositiveDefiniteError
from glmmx.linalg.tridiagonal import Tridiagonal


@pytest.mark.parametrize("order", [2, 3, 150])
def test_the_parts_multiply_to_the_matrix(order):
    half = np.random.default_rng(order).normal(size=(order, order + 5))
    matrix, identity = half @ half.T, np.eye(order)
    reduction = Tridiagonal(matrix.copy())
    Q = reduction.rotate(identity, back=True)
    B = np.diag(reduction.diagonal) + np.diag(reduction.below, -1)
    assert_allclose(Q @ Q.T, identity, atol=1e-13)
    assert_allclose(Q @ B @ B.T @ Q.T, matrix, atol=1e-11)
    assert_allclose(reduction.rotate(half[:, :1]), Q.T @ half[:, :1], atol=1e-13)
    assert_allclose(reduction.backward(identity), Q @ np.linalg.inv(B).T, atol=1e-12)


def test_a_matrix_that_is_not_definite_is_refused():
    with pytest.raises(NotPositiveDefiniteError):
        Tridiagonal(np.array([[1.0, 2.0], [2.0, 1.0]]))

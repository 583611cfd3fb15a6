import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dense_variance import derivatives, scaled, serial
from glmmx.covariance import Autoregressive, Residual


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.floats(-1.5, 1.5), st.booleans(), st.sampled_from([1, 2, 3]))
def test_products_are_those_of_the_dense_matrix(seed, param, continuous, unit):
    rng = np.random.default_rng(seed)
    series, precisions, eye = rng.integers(0, 3, 12), rng.uniform(0.5, 2, 12), np.eye(12)
    time = unit * (rng.permutation(20)[:12] + continuous * rng.uniform(0, 0.5, 12))
    correlation = Autoregressive(series, time, continuous=continuous)

    def at(params):
        return Residual(precisions, correlation, params)

    residual = at(params := np.array([param]))
    dense = scaled(1 / precisions, serial(correlation.rho(param), time, series))
    assert_allclose(residual.multiply(eye), dense, atol=1e-10)
    assert_allclose(residual.solve(dense), eye, atol=1e-9)
    assert_allclose(residual.colour(eye) @ residual.colour(eye).T, dense, atol=1e-10)
    assert residual.log_det == pytest.approx(np.linalg.slogdet(dense)[1])

    slopes = derivatives(lambda p: np.append(at(p).inverse, at(p).log_det), params, [1e-6])[0]
    assert_allclose(np.append(*residual.inverse_derivative), slopes, rtol=1e-5, atol=1e-7)
    product = residual.solve(derivatives(lambda p: at(p).multiply(eye), params, [1e-6])[0])
    assert correlation.information(param) == pytest.approx(np.trace(product @ product) / 2, 1e-5)


@pytest.mark.parametrize(
    ("gap", "param", "limit"), [(1, 0.0, None), (1, 12, 1), (1, -12, -1), (2, -4, 0), (2, 0, None)]
)
def test_limits(gap, param, limit):
    correlation = Autoregressive(np.zeros(5, int), gap * np.arange(5.0), continuous=False)
    assert correlation.limit(param) == limit

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dense_variance import derivatives
from glmmx.covariance import LogLinear, Stratified, scaling_for

LEVELS = np.arange(30) % 3
INDICATORS = np.eye(3)[LEVELS]
X = np.random.default_rng(0).normal(size=(30, 1))


def test_the_kind_of_scaling_follows_the_covariates():
    assert scaling_for(np.full((10**5, 2), 0.1)) is None
    assert isinstance(scaling_for(INDICATORS), Stratified)
    assert isinstance(scaling_for(np.hstack([INDICATORS, X])), LogLinear)


@settings(max_examples=20)
@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3), st.sampled_from([1e-6, 1.0, 1e6]))
def test_slopes_are_those_of_the_log_variance_in_any_unit(params, unit):
    covariates, params = np.hstack([INDICATORS, (X + 2000) * unit]), np.array(params)
    scaling = LogLinear(covariates)
    squares = scaling.multipliers(params)[scaling.codes] ** 2
    assert scaling.varies.tolist() == [False, True, True, True]
    assert squares.mean() == pytest.approx(1)
    assert np.ptp(np.log(squares) - covariates @ scaling.slopes(params)) < 1e-8
    assert_allclose(scaling.predict(params, covariates[:4]) ** 2, squares[:4])


@pytest.mark.parametrize("kind", [LogLinear, Stratified])
def test_jacobian(kind):
    scaling = kind(INDICATORS)
    params = np.array([0.5, 2.0, 1.2])[: scaling.n_params]
    slopes = derivatives(lambda p: np.log(scaling.multipliers(p)), params, 1e-6 * params)
    assert_allclose(scaling.log_jacobian(params), slopes.T, atol=1e-8)


def test_a_stratum_at_zero_leaves_the_predictions_of_the_others_alone():
    predicted = Stratified(INDICATORS).predict(np.array([0.0, 2.0, 3.0]), np.eye(3))
    assert_allclose(predicted, [0, 2, 3], atol=1e-20)


def test_only_contrasts_with_an_empty_stratum_are_infinite():
    scaling = LogLinear(np.hstack([INDICATORS[:, 1:], X]))
    levels = LEVELS[scaling.first_rows]
    assert scaling.bounded_slopes(levels == 0).tolist() == [False, False, True]
    assert scaling.bounded_slopes(levels == 2).tolist() == [True, False, True]

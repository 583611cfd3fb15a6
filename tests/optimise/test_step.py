"""The constrained step against general solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from glmmx.optimise import Region, best_step, extrapolate, step


def region(lower, cones=(), held=()):
    size = len(lower)
    is_held = np.isin(np.arange(size), held)
    return Region(np.array(lower), np.ones(size), np.full(size, np.inf), is_held, cones)


def quadratic(rng, size):
    root = rng.normal(size=(size + 2, size))
    return 3 * rng.normal(size=size), root.T @ root


@pytest.mark.parametrize("seed", range(10))
def test_bounds_are_met_exactly(seed):
    rng, lower = np.random.default_rng(seed), [-np.inf, 0, 0, 0, 0, 0.0]
    (gradient, curvature), x = quadratic(rng, 6), rng.random(6) * (rng.random(6) < 0.6)
    root = np.linalg.cholesky(curvature).T
    right = root @ x + np.linalg.solve(root.T, gradient)
    expected = optimize.lsq_linear(root, right, (lower, np.inf), method="bvls")
    target, _ = best_step(region(lower), x, gradient, curvature)
    assert_allclose(target, expected.x, atol=1e-6)
    assert ((target == 0) == (expected.active_mask != 0)).all()


@pytest.fixture(params=["projection", "interior"])
def each_method(request, monkeypatch):
    """Leave one of the two methods for matrices, so that neither hides a fault of the other."""
    other = "_from_inside" if request.param == "projection" else "_by_projection"
    monkeypatch.setattr(step, other, lambda *_: None)


@pytest.mark.usefixtures("each_method")
@pytest.mark.parametrize("seed", range(12))
def test_a_covariance_matrix_stays_semi_definite(seed):
    rng, order = np.random.default_rng(seed), 2 + seed % 2
    triangle = np.tril_indices(order)
    size = len(triangle[0]) + 2  # then a variance, and a parameter that is held
    gradient, curvature = quadratic(rng, size)
    start = rng.normal(size=(order, seed % 3))  # often singular
    x = np.r_[(start @ start.T)[triangle], 0.3, 1.0]

    def parameters(free):
        root = free[1:].reshape(order, order)
        return np.r_[(root @ root.T)[triangle], free[0] ** 2, 1.0]

    def model(point):
        return gradient @ (point - x) - (point - x) @ curvature @ (point - x) / 2

    allowed = region([-np.inf] * (size - 2) + [0, 0], (np.arange(size - 2),), held=[size - 1])
    target, gain = best_step(allowed, x, gradient, curvature)
    expected = optimize.minimize(lambda f: -model(parameters(f)), rng.normal(size=order**2 + 1))
    assert_allclose([gain, model(target)], -expected.fun, atol=1e-6)
    assert_allclose(target, parameters(expected.x), atol=1e-3)
    assert_allclose(allowed.project(target), target, atol=1e-12)


@pytest.mark.parametrize("order", [2, 3, 5])
def test_the_step_of_a_plain_distance_drops_the_negative_eigenvalues(order):
    rng, triangle = np.random.default_rng(order), np.tril_indices(order)
    axes = np.linalg.qr(rng.normal(size=(order, order)))[0]
    values = np.linspace(-1, 2.5, order)
    wanted, nearest = ((axes * each @ axes.T)[triangle] for each in (values, values.clip(0)))
    x, counts = np.eye(order)[triangle], (2 - np.eye(order))[triangle]
    allowed = region([-np.inf] * len(x), (np.arange(len(x)),))
    target, _ = best_step(allowed, x, counts * (wanted - x), np.diag(counts))
    assert_allclose(target, nearest, atol=1e-9)


def test_extrapolation_solves_a_linear_map_even_if_it_diverges():
    rng = np.random.default_rng(0)
    matrix, shift, states = rng.normal(size=(3, 3)), rng.normal(size=3), [np.zeros(3)]
    for _ in range(4):
        states.append(matrix @ states[-1] + shift)
    limit = extrapolate(states[1:], list(np.diff(states, axis=0)), np.ones(3))
    assert_allclose(limit, np.linalg.solve(np.eye(3) - matrix, shift), rtol=1e-7)

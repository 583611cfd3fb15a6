from itertools import combinations

import numpy as np
import pytest

from glmmx.optimise import best_directions


def largest_on_orthant(matrix):
    """The peak is an eigenvector without a change of sign, of some principal submatrix."""
    peaks = []
    for size in range(1, len(matrix) + 1):
        for kept in combinations(range(len(matrix)), size):
            values, vectors = np.linalg.eigh(matrix[np.ix_(kept, kept)])
            peaks += list(values[np.abs(np.sign(vectors).sum(axis=0)) == size])
    return max(peaks)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("margin", [0.01, -0.01])
def test_a_positive_direction_is_found_just_if_there_is_one(seed, margin):
    rng = np.random.default_rng(seed)
    matrix = (half := rng.normal(size=(6, 6))) + half.T
    matrix += (margin - largest_on_orthant(matrix)) * np.eye(6)
    best = best_directions(matrix[None, None])[0]
    assert best.min() >= 0
    assert np.sign(best @ matrix @ best) == np.sign(margin)


def test_a_gain_that_needs_two_effects_and_two_strata():
    v, m = np.array([1, -1]) / 2**0.5, np.array([1, 0, 1]) / 2**0.5
    form = np.einsum("a,b,s,t->abst", v, v, m, m)
    form -= 0.8 * np.einsum("ab,st->abst", np.eye(2), np.eye(3))
    assert best_directions(form)[0] == pytest.approx([1, 0, 1], abs=1e-3)

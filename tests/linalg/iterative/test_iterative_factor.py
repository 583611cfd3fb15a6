import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from glmmx.linalg import IterativeFactor, IterativePattern, Probes, UnsolvedError
from glmmx.linalg.iterative import gradients
from linked import graphs, random_links, random_matrix, stored


def factorised(families, links_per_node, seed, count=64):
    rng = np.random.default_rng(seed)
    first, second = random_links(rng, families, links_per_node)
    matrix, mask = random_matrix(rng, families, first, second)
    pattern = IterativePattern(families, first, second)
    values, slots = stored(pattern, matrix, mask)
    return IterativeFactor(pattern, values, len(matrix), Probes(seed, count)), matrix, mask, slots


@settings(max_examples=40)
@given(graphs(most_effects=3, most_nodes=40, most_links=12))
def test_solves_are_exact_and_the_rest_is_within_its_error(graph):
    factor, matrix, mask, slots = factorised(*graph)
    inverse, right = np.linalg.inv(matrix), np.random.default_rng(0).normal(size=(len(matrix), 3))
    half = factor.forward(right)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-8)
    assert_allclose(factor.products(half, half), right.T @ inverse @ right, atol=1e-11)
    assert abs(factor.log_det - np.linalg.slogdet(matrix)[1]) < 8 * factor.log_det_error + 1e-7
    batches = np.array([factor.selected_inverse(k)[slots] for k in range(16)])
    assert_allclose(factor.selected_inverse()[slots], batches.mean(axis=0), atol=1e-12)
    gap, errors = batches.mean(axis=0) - inverse[mask], batches.std(axis=0, ddof=1) / 4
    assert np.linalg.norm(gap) < 4 * np.linalg.norm(errors) + 1e-6
    assert_allclose(batches @ matrix[mask], len(matrix))  # tr C⁻¹C has no error at all


def test_the_error_of_the_log_determinant_has_the_right_size():
    found = [factorised([(1, 60)], 12, seed, count=16) for seed in range(60)]
    gaps = [(f.log_det - np.linalg.slogdet(m)[1]) / f.log_det_error for f, m, *_ in found]
    assert 0.75 < np.std(gaps) < 1.4
    assert abs(np.mean(gaps)) < 0.4


def test_more_probes_keep_the_earlier_ones():
    assert np.array_equal(Probes(3, 32).signs(50)[:, :8], Probes(3, 8).signs(50))


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(gradients, "MOST_STEPS", 2)
    with pytest.raises(UnsolvedError, match="did not converge: after 2 steps"):
        factorised([(1, 60)], 12, 0)[0].solve(np.ones(60))

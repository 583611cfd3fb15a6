import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from glmmx.exceptions import ModelError
from glmmx.linalg import Factor, NotPositiveDefiniteError, Pattern
from glmmx.linalg.direct import banding, costs, ordering, updates
from linked import graphs, random_links, random_matrix, stored


def factorise(pattern, matrix, mask):
    values, slots = stored(pattern, matrix, mask)
    return Factor(pattern, values), slots


def check_against_dense(rng, families, first, second):
    matrix, mask = random_matrix(rng, families, first, second)
    pattern = Pattern(families, first, second)
    factor, slots = factorise(pattern, matrix, mask)
    inverse = np.linalg.inv(matrix)
    right = rng.normal(size=(len(matrix), 3))
    half = factor.forward(right)
    assert_allclose(factor.log_det, np.linalg.slogdet(matrix)[1], atol=1e-10)
    assert_allclose(half.T @ half, right.T @ inverse @ right, atol=1e-10)
    assert_allclose(factor.backward(factor.whiten(right)), right, atol=1e-11)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-11)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-11)
    assert_allclose(factor.selected_inverse()[slots], inverse[mask], atol=1e-11)
    return pattern


@settings(max_examples=60)
@given(graphs(most_effects=4, most_nodes=50, most_links=4))
def test_random_structures_agree_with_dense_algebra(graph):
    families, links_per_node, seed = graph
    rng = np.random.default_rng(seed)
    first, second = random_links(rng, families, links_per_node)
    with pytest.MonkeyPatch.context() as patch:  # make rounds pay on matrices this small
        patch.setattr(costs, "ROUND", 0.0)
        patch.setattr(ordering, "_SMALL", 3)
        patch.setattr(updates, "_CHUNK", 50)
        check_against_dense(rng, families, first, second)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    ("n_links", "most_pairs", "route"),
    [
        (500, 1e9, updates.PairUpdate),
        (30_000, 1e9, updates.DensePanelUpdate),
        (500, 10, updates.SparsePanelUpdate),
    ],
)
def test_each_update_agrees_with_dense_algebra(monkeypatch, size, n_links, most_pairs, route):
    monkeypatch.setattr(costs, "MOST_PAIRS", most_pairs)
    rng = np.random.default_rng(1)
    first, second = rng.integers(200, size=n_links), 200 + rng.integers(150, size=n_links)
    pattern = check_against_dense(rng, [(size, 200), (1, 150)], first, second)
    assert isinstance(pattern.rounds[0].update, route)


def test_a_chain_takes_few_rounds():
    nodes = np.arange(50_000)
    pattern = Pattern([(1, len(nodes))], nodes[1:], nodes[:-1])
    assert len(pattern.rounds) < 20
    assert pattern.n_tail < 200


def test_nested_factors_leave_no_dense_block():
    inner = np.arange(5000)
    pattern = Pattern([(2, 5000), (1, 500)], inner, 5000 + inner // 10)
    assert [each.count for each in pattern.rounds] == [5000, 500]
    assert pattern.n_tail == 0


@pytest.mark.parametrize("count", [5, 500])
@pytest.mark.parametrize("entry", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(count, entry):
    none = np.empty(0, dtype=int)
    matrix = np.eye(count)
    matrix[3, 3] = entry
    with pytest.raises(NotPositiveDefiniteError):
        factorise(Pattern([(1, count)], none, none), matrix, np.eye(count, dtype=bool))


def long_links(rng, n_nodes, reach):
    first = np.arange(n_nodes).repeat(4)
    shuffled = rng.permutation(n_nodes)
    return shuffled[first], shuffled[np.maximum(first - rng.integers(reach, size=len(first)), 0)]


@pytest.mark.parametrize("filling", [0, 12])
@pytest.mark.parametrize("n_crossed", [0, 7])
@pytest.mark.parametrize("size", [1, 2])
def test_a_band_agrees_with_dense_algebra(monkeypatch, size, n_crossed, filling):
    monkeypatch.setattr(ordering, "_LONG", 10)
    monkeypatch.setattr(ordering, "_FILLING", filling * size**2)
    monkeypatch.setattr(banding, "_NARROWEST", 5)
    monkeypatch.setattr(costs, "ROUND", 0.0)
    monkeypatch.setattr(costs, "band", lambda widths, heights: 50.0 * heights.max())
    rng = np.random.default_rng(2)
    first, second = long_links(rng, 300, 15)
    families = [(size, 300), (size, 400)]  # the second hangs on the first, or on nothing
    first, second = np.append(first, np.arange(300)), np.append(second, 300 + np.arange(300))
    if n_crossed:
        families.append((3, n_crossed))
        first = np.append(first, np.arange(300))
        second = np.append(second, 700 + rng.integers(n_crossed, size=300))
    pattern = check_against_dense(rng, families, first, second)
    assert pattern.band is not None
    assert pattern.n_tail == 3 * n_crossed
    assert bool(pattern.rounds) == bool(filling)


def test_a_long_thin_graph_takes_little_room():
    pattern = Pattern([(1, 10_000)], *long_links(np.random.default_rng(0), 10_000, 100))
    assert pattern.band is not None
    assert pattern.n_values < 300 * 10_000


def test_the_analysis_checks_memory_before_it_fills_in(monkeypatch):
    monkeypatch.setenv("GLMMX_MEMORY_GB", "0.0001")
    first, second = np.random.default_rng(0).integers(3000, size=(2, 9000))
    with pytest.raises(ModelError, match="Ordering the equations of 3,000"):
        Pattern([(1, 3000)], first, second)

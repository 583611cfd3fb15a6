"""Sparse matrices with a given graph."""

import numpy as np
from hypothesis import strategies as st


def random_matrix(rng, families, first, second):
    """A dense positive definite matrix with these links, and the mask of its pattern."""
    starts = np.cumsum([0] + [count for _, count in families])
    node = np.concatenate(
        [
            np.tile(start + np.arange(count), size)
            for start, (size, count) in zip(starts[:-1], families, strict=True)
        ]
    )
    linked = np.eye(starts[-1], dtype=bool)
    linked[first, second] = linked[second, first] = True
    mask = linked[np.ix_(node, node)]
    matrix = rng.normal(size=mask.shape) * mask
    matrix += matrix.T
    return matrix + np.diag(np.abs(matrix).sum(axis=1) + 0.1), mask


def graphs(most_effects, most_nodes, most_links):
    """A strategy for families of nodes, their links a node, and a seed."""
    family = st.tuples(st.integers(1, most_effects), st.integers(1, most_nodes))
    families = st.lists(family, min_size=1, max_size=3)
    return st.tuples(families, st.floats(0, most_links), st.integers(0, 10**6))


def random_links(rng, families, links_per_node):
    n_nodes = sum(count for _, count in families)
    return rng.integers(n_nodes, size=(2, int(links_per_node * n_nodes)))


def stored(pattern, matrix, mask):
    """A matrix's values as a pattern stores them, and the slots of its entries."""
    slots, values = pattern.slots(*np.nonzero(mask)), np.zeros(pattern.n_values)
    values[slots] = matrix[mask]
    return values, slots

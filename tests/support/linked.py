"""Sparse matrices with a given graph."""

import numpy as np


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

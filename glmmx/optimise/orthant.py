"""The non-negative directions in which a quadratic form is largest.

Whether it is positive in any of them is the question of copositivity, which has no cheap exact
answer. A projected power iteration from many starts finds the local maxima on the sphere.
"""

import numpy as np

from glmmx._typing import Floats

_MOST_ITERATIONS = 300  # the results are only starting values, so they need not converge
_SETTLED = 1e-5  # change in a unit vector; the form's value is then right to its square
_ALIKE = 0.98  # cosine above which two directions lead to the same place
_LEAST_SIZE = 1e-6  # of the largest, so that a row of zeros can be scaled
_N_LEADING = 3  # eigenvectors of each diagonal block that serve as starts
_SHIFT_MARGIN = 1.1  # over a bound on the eigenvalues, so that every step goes uphill


def best_directions(form: Floats, lower: float = 0.0) -> Floats:
    """Return, as rows and best first, the m ≥ 0 at which Σ vₐ v_b m'form[a, b]m peaks.

    ``form`` is (k, k, n, n) and symmetric in both pairs; v is the best unit vector for each m. With
    a ``lower`` bound of −∞, m may have either sign.
    """
    sizes = np.sqrt(np.abs(form).max(axis=(0, 1, 2)))
    sizes = np.maximum(sizes, _LEAST_SIZE * sizes.max() or 1.0)
    form = form / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(np.einsum("aast->ast", form))
    leading = vectors[:, :, -_N_LEADING:].swapaxes(1, 2).reshape(-1, len(sizes))
    m = np.maximum(np.vstack([np.eye(len(sizes)), np.ones(len(sizes)), leading, -leading]), lower)
    m = _unit(m[m.any(axis=1)])
    shift = _SHIFT_MARGIN * len(form) * np.abs(values).max() or 1.0
    for _ in range(_MOST_ITERATIONS):
        pushed = m @ form
        heights, axes = np.linalg.eigh(np.einsum("abis,is->iab", pushed, m))
        slope = np.einsum("ia,ib,abis->is", axes[..., -1], axes[..., -1], pushed)
        m, before = _unit(np.maximum(m + slope / shift, lower)), m
        if np.abs(m - before).max() < _SETTLED:
            break
    m = m[np.argsort(-heights[:, -1])]
    m = m[~np.tril(np.abs(m @ m.T) > _ALIKE, -1).any(axis=1)] / sizes
    return m / np.abs(m).max(axis=1, keepdims=True)


def _unit(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)

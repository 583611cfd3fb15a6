"""Henderson's sparse matrix against its dense form, on random blocks."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from glmmx.design import Block, Equations
from glmmx.design.tables import DIAGONAL

N_ROWS = 40


def random_block(rng, size):
    """A block and its dense Z; size 0 stands for one with any number of entries in a row."""
    n_levels = int(rng.integers(2, 12))
    if not size:
        z = rng.normal(size=(N_ROWS, n_levels)) * (rng.random((N_ROWS, n_levels)) < 0.3)
        return Block.from_sparse(sparse.csr_array(z)), z
    levels, values = rng.integers(0, n_levels, N_ROWS), rng.normal(size=(size, N_ROWS))
    z = np.hstack([np.eye(n_levels)[levels] * column[:, None] for column in values])
    return Block(N_ROWS, n_levels, levels, values), z


@settings(max_examples=25)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=3), st.integers(0, 999))
def test_determinant_solution_and_row_variances(sizes, seed):
    rng = np.random.default_rng(seed)
    blocks, parts = zip(*(random_block(rng, size) for size in sizes), strict=True)
    loadings = [np.tril(rng.normal(size=(b.size, b.size))) for b in blocks]
    scales = [rng.uniform(0.5, 2, N_ROWS) if rng.random() < 0.5 else None for _ in blocks]
    z = np.hstack([p if s is None else s[:, None] * p for p, s in zip(parts, scales, strict=True)])
    loaded = z @ linalg.block_diag(
        *(np.kron(m, np.eye(b.n_levels)) for m, b in zip(loadings, blocks, strict=True))
    )
    weights, y = rng.uniform(0.1, 3, N_ROWS), rng.normal(size=N_ROWS)
    matrix = loaded.T * weights @ loaded + np.eye(z.shape[1])

    equations = Equations(blocks, DIAGONAL)
    factor = equations.factor(equations.cross(weights, scales), loadings)
    assert_allclose(factor.log_det, np.linalg.slogdet(matrix)[1], atol=1e-9)
    right = equations.load(equations.gather(y, scales), loadings, back=True)
    assert_allclose(factor.solve(right), np.linalg.solve(matrix, loaded.T @ y), atol=1e-9)
    spread = equations.spread(equations.on_tables(factor.selected_inverse()), loadings, scales)
    expected = np.diag(loaded @ np.linalg.solve(matrix, loaded.T))
    assert_allclose(equations.total(spread), expected, atol=1e-9)

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import zoo
from glmmx.estimation.linear import inverse
from glmmx.linalg import indexing
from glmmx.results.base import fitted_of


@settings(max_examples=12)
@given(
    st.sampled_from(["crossed", "pedigree", "wide", "ar1"]),
    st.integers(0, 99),
    st.sampled_from([50, 2**22]),
)
def test_any_quadratic_form_in_any_size_of_chunks(name, seed, at_once):
    solution = fitted_of(zoo.fitted(name)).fit.solution
    equations, rng = solution.design.joint, np.random.default_rng(seed)
    rows = rng.normal(size=(9, equations.n_unknowns)) * (
        rng.random((9, equations.n_unknowns)) < 0.04
    )
    usual, indexing._AT_ONCE = indexing._AT_ONCE, at_once
    try:
        found = inverse.Inverse(equations, solution.factor).quadratic_forms(sparse.csr_array(rows))
    finally:
        indexing._AT_ONCE = usual
    np.testing.assert_allclose(found, np.diag(rows @ solution.factor.solve(rows.T.copy())), 1e-9)

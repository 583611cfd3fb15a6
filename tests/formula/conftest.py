import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from glmmx.formula import Request, build


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n).round(2),
            "z": rng.uniform(1, 5, n),
            "k": rng.integers(1, 5, n),
            "a": rng.choice(["low", "mid", "top"], n),
            "b": rng.choice(["F", "M"], n),
            "flag": rng.random(n) < 0.5,
            "g": rng.integers(10, 18, n),
            "s": rng.integers(1, 6, n),
            "f": rng.integers(0, 4, n),
        }
    )


@pytest.fixture(scope="session")
def make():
    def make(formula, data, namespace=None, **options):
        return build(Request(formula, **options), data, namespace or {})

    return make


@pytest.fixture(scope="session")
def assert_same():
    """Compare the numbers of two Matrices, optionally with some rows of the second."""

    def assert_same(got, expected, rows=slice(None)):
        def close(first, second):
            first, second = (m.toarray() if sparse.issparse(m) else m for m in (first, second))
            np.testing.assert_allclose(first, second[rows], rtol=1e-12, atol=1e-12)

        close(got.fixed.values, expected.fixed.values)
        close(got.offset, expected.offset)
        for ours, theirs in zip(got.groupings, expected.groupings, strict=True):
            close(ours.codes, theirs.codes)
            close(ours.values, theirs.values)
        assert got.variance.keys() == expected.variance.keys()
        for key, columns in got.variance.items():
            close(columns.values, expected.variance[key].values)
        if got.response is not None:
            close(got.response.values, expected.response.values)
            close(got.weights, expected.weights)

    return assert_same

"""What the code assumes of SciPy and LAPACK, which neither of them promises."""

import sys

import numpy as np
import pytest
from scipy.linalg import blas, lapack
from statsmodels.imputation import mice

import glmmx
import zoo
from glmmx.linalg import indexing

KINDS = ["crossed", "pedigree", "ar1", "wide", "poisson"]


def work(kind):
    result = zoo.fit(kind)
    result.summary()
    result.get_influence()
    return result.prediction_error_se


@pytest.mark.parametrize("kind", KINDS)
def test_overwriting_calls_overwrite(kind, monkeypatch):
    # A wrapper silently works on a copy if its argument is not in Fortran order.
    in_place = []

    def watch(module, name, argument):
        original = getattr(module, name)

        def call(*args, **options):
            found = original(*args, **options)
            if any(key.startswith("overwrite") and value for key, value in options.items()):
                given = options[argument] if argument in options else args[argument]
                output = found[0] if isinstance(found, tuple) else found
                in_place.append(given.size == 0 or np.shares_memory(given, output))
            return found

        monkeypatch.setattr(module, name, call)

    watch(lapack, "dpotrf", 0)
    watch(lapack, "dpotri", 0)
    watch(blas, "dtrsm", 2)
    watch(blas, "dsyrk", "c")
    work(kind)
    assert all(in_place)
    assert in_place or kind in ("wide", "poisson")  # one grouping may leave no dense block


@pytest.mark.parametrize("kind", KINDS)
def test_shared_sparse_patterns_are_never_reordered(kind):
    # Many of SciPy's methods sort indices in place, which would scramble a pattern's other users.
    patterns, original = {}, indexing.with_values.__code__

    def watch(frame, event, _):
        if event == "call" and frame.f_code is original:
            matrix = frame.f_locals["matrix"]
            is_coo = matrix.format == "coo"
            for shared in (matrix.row, matrix.col) if is_coo else (matrix.indices, matrix.indptr):
                if id(shared) not in patterns:
                    patterns[id(shared)] = shared, shared.copy()

    sys.setprofile(watch)
    try:
        work(kind)
    finally:
        sys.setprofile(None)
    assert patterns
    assert all(np.array_equal(*pair) for pair in patterns.values())


def test_statsmodels_pools_imputations():
    data = glmmx.datasets.load("sleepstudy")[["Reaction", "Days", "Subject"]].astype(float)
    data.loc[::9, "Days"] = np.nan
    imputer = mice.MICE("Reaction ~ Days + (1 | Subject)", glmmx.GLMM, mice.MICEData(data))
    pooled = imputer.fit(1, 3)
    params = np.array([each.params for each in imputer.results_list])
    within = np.mean([each.bse**2 for each in imputer.results_list], axis=0)
    np.testing.assert_allclose(pooled.bse**2, within + 4 / 3 * params.var(axis=0, ddof=1))
    assert "Days" in str(pooled.summary())

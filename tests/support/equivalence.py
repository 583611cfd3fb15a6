"""Reduce a fit to numbers that do not depend on how its data were written down."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmmx
import zoo

# SAEM's random numbers follow the order of the levels, so only its distribution is invariant.
EXACT = [name for name in zoo.KINDS if name != "saem"]


def grid(kinds, cases):
    """Every kind with every case; all but one kind for each case are slow."""
    return [
        pytest.param(kind, case, marks=[pytest.mark.slow] * (k != (5 * j + 3) % len(kinds)))
        for j, case in enumerate(cases)
        for k, kind in enumerate(kinds)
    ]


def some(kinds, quick=("strata", "poisson")):
    """Every kind; all but a few are slow."""
    return [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in quick)) for kind in kinds]


def fit(kind, data, formula=None, **changes):
    own, options, how = zoo.KINDS[kind]
    return glmmx.glmm(formula or own, data, **options | changes).fit(**how)


def numbers(result, rows=slice(None)):
    """The likelihood, tests and predictions of a fit, for some of its rows."""
    assert result.converged
    tests = result.anova()
    tests = tests.loc[sorted(tests.index, key=lambda name: tests.loc[name, "statistic"])]
    linear = result.get_prediction(which="linear").summary_frame().to_numpy()[rows]
    return {
        "nobs": result.nobs,
        "llf": result.llf,
        "tests": tests[["statistic", "df_num", "df_denom"]].to_numpy(),
        "linear": linear[:, 0],
        "se": linear[:, 1],
        "variances": np.sort(result.predict_variance().to_numpy()[rows], axis=1),
    }


@cache
def clean(kind):
    return numbers(zoo.fitted(kind))


def assert_same(found, expected, rtol=1e-4):
    for name, value in expected.items():
        size = np.abs(np.nan_to_num(value, posinf=0)).mean()
        atol, relative = (1e-5, 0) if name == "llf" else (rtol * size, rtol)
        assert_allclose(found[name], value, rtol=relative, atol=atol, err_msg=name)

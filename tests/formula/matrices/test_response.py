import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from glmmx.exceptions import DataError, FormulaError
from glmmx.formula import SeriesRequest


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([1, 0, 1], ()),
        ([True, False, True], (False, True)),
        (pd.Categorical([True, False, True], [True, False]), (False, True)),
        (["yes", "no", "yes"], ("no", "yes")),
        (["1", "0", "1"], ("0", "1")),
        (pd.Categorical(["dead", "live", "dead"], ["live", "dead", "lost"]), ("live", "dead")),
    ],
)
def test_binary(make, values, labels):
    response = make("y ~ 1", {"y": values}, response_kind="binomial")[1].response
    assert_array_equal(response.values, [1, 0, 1])
    assert response.labels == labels


@pytest.mark.parametrize(
    ("left", "weights"),
    [("cbind(s, f)", "z"), ("cbind(s, n - s)", "z"), ("s + f", "z"), ("s / n", "nz"), ("p", "nz")],
)
def test_counts_and_proportions(make, data, left, weights):
    n = data.s + data.f
    data = data.assign(n=n, p=data.s / n, nz=n * data.z)
    got = make(f"{left} ~ x", data, response_kind="binomial", weights=weights)[1]
    assert_allclose(got.response.values, data.p)
    assert_allclose(got.weights, data.nz)
    assert got.response.name == left


@pytest.mark.parametrize(
    ("left", "values", "labels"),
    [
        ("y", [10, 2, 5], (2, 5, 10)),
        ("y", [10.0, 2.0, 5.0], (2, 5, 10)),
        ("y", pd.Categorical([10, 2, 5], [10, 5, 2]), (2, 5, 10)),
        ("y", pd.Categorical(list("HLM"), list("XLMH"), ordered=True), tuple("LMH")),
        ("factor(y, levels=c('L', 'M', 'H'))", list("HLM"), tuple("LMH")),
    ],
)
def test_ordinal(make, left, values, labels):
    response = make(f"{left} ~ 1", {"y": values}, response_kind="ordinal")[1].response
    assert_array_equal(response.values, [2, 0, 1])
    assert response.labels == labels


@pytest.mark.parametrize(
    ("left", "kind", "error", "message"),
    [
        ("a", "numeric", DataError, "'a' must be numeric.*binomial, the ordinal"),
        ("s + f", "numeric", FormulaError, "2 columns"),
        ("cbind(s, f, k)", "binomial", FormulaError, "3 columns"),
        ("a", "binomial", DataError, "two labels, but 'a' has 3"),
        ("s", "binomial", DataError, "between 0 and 1"),
        ("C(s * 0)", "binomial", DataError, "constant"),
        ("cbind(s, k - s)", "binomial", DataError, "successes above trials in row"),
        ("cbind(-s, f)", "binomial", DataError, "negative successes"),
        ("cbind(0 * s, 0)", "binomial", DataError, "zero trials"),
        ("a", "ordinal", DataError, "unordered"),
        ("z", "ordinal", DataError, "whole numbers"),
    ],
)
def test_impossible_responses(make, data, left, kind, error, message):
    with pytest.raises(error, match=message):
        make(f"{left} ~ x", data, response_kind=kind)


def test_a_dropped_row_leaves_a_gap_in_its_series(make):
    frame = {"y": [1, 2, np.nan, 4, 5, 6, 7], "g": ["b", "a", "b", None, "b", "a", "a"], "h": 1}
    series = make(
        "y ~ 1", frame, series=SeriesRequest((), "g:h", None), weights=[1, 1, 1, 1, 1, 0, 1]
    )[1].series
    assert_array_equal(series.codes, [1, 0, 1, 0])
    assert_array_equal(series.positions, [0, 0, 2, 2])
    series = make("y ~ 1", frame, series=SeriesRequest((), None, None))[1].series
    assert_array_equal(series.codes, 0)
    assert_array_equal(series.positions, [0, 1, 3, 4, 5, 6])


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_count_in_days(make, zone):
    days = pd.DatetimeIndex(["2021-03-30", "2021-03-27", "2021-03-28"], tz=zone)
    series = make("y ~ 1", {"y": [1, 2, 3], "t": days}, series=SeriesRequest(("t",), None, None))[
        1
    ].series
    assert_array_equal(series.axes[0].values[series.axes[0].codes], [3, 0, 1])

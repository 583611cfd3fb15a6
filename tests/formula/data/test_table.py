"""Rows of any container, and vectors that belong to them."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from glmmx.exceptions import DataError
from glmmx.formula.data.table import Table, for_rows_used, select_rows

FRAME = pd.DataFrame({"x": [10, 11, 12, 13]})
KINDS = {
    "pandas": FRAME,
    "polars": pl.DataFrame(FRAME.to_dict("list")),
    "lazy": pl.LazyFrame(FRAME.to_dict("list")),
    "arrays": FRAME.to_dict("list"),
    "series": dict(FRAME.items()),
}
MASK = [False, True, False, True]


@pytest.mark.parametrize("data", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize(
    ("subset", "expected"),
    [
        (None, [10, 11, 12, 13]),
        (MASK, [11, 13]),
        (pd.Series(MASK), [11, 13]),
        (pl.Series([None, True, False, True]), [11, 13]),
        (np.ma.array([True, True, False, True], mask=[1, 0, 0, 0]), [11, 13]),
        (lambda d: d["x"] > 11, [12, 13]),
        ([3, 0, 3], [13, 10, 13]),
        (slice(1, 2), [11, 12]),
    ],
)
def test_select_rows(data, subset, expected):
    assert Table(select_rows(data, subset))["x"].tolist() == expected


@pytest.mark.parametrize("data", KINDS.values(), ids=KINDS)
def test_bad_subsets(data):
    with pytest.raises(DataError, match="labels of rows"):
        select_rows(data, [7])
    with pytest.raises(DataError, match="length 3"):
        select_rows(data, MASK[:3])


@pytest.mark.parametrize("convert", [lambda d: d, lambda d: dict(d.items())])
def test_a_subset_and_a_longer_series_are_matched_by_index(convert):
    chosen = Table(select_rows(convert(FRAME[::-1]), pd.Series(MASK)))
    assert chosen["x"].tolist() == chosen.align(FRAME.x, "w").tolist() == [13, 11]


def test_a_longer_series_is_refused_for_rows_that_may_be_renumbered():
    with pytest.raises(DataError, match="length 4"):
        Table(FRAME[2:].reset_index(drop=True)).align(FRAME.x, "w")


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3, 4],
        [2, 4],
        pl.Series([1, 2, 3, 4]),
        np.array([[2], [4]]),
        pd.Series([4, 3, 2, 1], list("dcba")),
        pd.Series([4, 2], list("db")),
    ],
)
def test_for_rows_used(values):
    got = for_rows_used(values, pd.Index(["b", "d"]), np.array(MASK), "v")
    assert list(got.items()) == [("b", 2), ("d", 4)]


def test_for_rows_used_with_repeated_labels_gaps_and_faults():
    index, used = pd.Index([7, 7]), np.array(MASK)
    assert for_rows_used(pd.Series([1, 2, 3, 4], [7] * 4), index, used, "v").tolist() == [2, 4]
    assert for_rows_used(np.ma.masked_equal([1, 2], 2), index, used, "v").isna().sum() == 1
    for values, message in [([1] * 3, "2 were used"), (FRAME.x, "index of"), ("id", "dimension")]:
        with pytest.raises(DataError, match=message):
            for_rows_used(values, index, used, "v")


def test_the_series_of_a_dict_are_matched_by_index():
    table = Table({"a": FRAME.x[::-1], "b": FRAME.x})
    assert table["a"].tolist() == table["b"].tolist() == [13, 12, 11, 10]
    with pytest.raises(DataError, match="rows of the array 'c' are unclear"):
        Table({"a": FRAME.x[::-1], "b": FRAME.x, "c": np.arange(4)})
    with pytest.raises(DataError, match="indexes that do not match"):
        Table({"a": FRAME.x[1:], "b": FRAME.x[:3]})


START = pd.Timestamp("2021-03-27 05:00")
TYPES = {
    "zoned": ("I(v.dt.hour)", lambda k: (START + k * pd.Timedelta("7h")).tz_localize("Asia/Tokyo")),
    "naive": ("I(v.dt.hour)", lambda k: START + k * pd.Timedelta("7h")),
    "duration": ("I(v.dt.total_seconds())", lambda k: dt.timedelta(hours=k)),
    "date": ("I(v.dt.day)", lambda k: dt.date(2020, 1, k)),
    "time": ("C(v)", lambda k: dt.time(k)),
    "decimal": ("v", lambda k: decimal.Decimal(k) / 4),
    "boolean": ("v", lambda k: k > 2),
}


@pytest.mark.parametrize(("term", "convert"), TYPES.values(), ids=TYPES)
def test_polars_types_read_as_those_of_pandas(make, assert_same, data, term, convert):
    frame = data[["y"]].assign(v=[None, *map(convert, data.k.tolist()[1:])])
    formula = f"y ~ {term} + (1 | v)"
    expected = make(formula, frame)[1]
    got = make(formula, pl.from_pandas(frame).lazy())[1]
    assert_same(got, expected)
    assert got.groupings[0].levels.tolist() == expected.groupings[0].levels.tolist()


@pytest.mark.parametrize("dtype", ["i8", "f4", "?", "U3", "O", "M8[s]"])
def test_masks_in_columns_of_any_type(make, data, dtype):
    hidden = np.arange(120) < 3
    masked = np.ma.array((data.g.to_numpy() % 2).astype(dtype), mask=hidden)
    assert_array_equal(make("y ~ (1 | g)", {"y": data.y, "g": masked})[1].used, ~hidden)


def test_a_masked_table_of_records(make, data):
    table = np.ma.array(np.asarray(data[["y", "g"]].to_records(index=False)))
    table["g"][:3] = np.ma.masked
    assert_array_equal(make("y ~ (1 | g)", table)[1].used, np.arange(120) >= 3)

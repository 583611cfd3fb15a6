import sys

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

from glmmx.exceptions import DataError, FormulaError
from glmmx.formula import SeriesRequest, restore

FORMULA = (
    "y ~ bs(x, df=4) + a * flag + C(k) + I((z - z.mean()) / np.std(z)) + offset(log(z))"
    " + (scale(x) | g) + (1 | g:b)"
)
OPTIONS = {"exposure": "s", "variance_formulas": {"v": "~ poly(z, 2) + b"}}


@pytest.fixture
def trained(make, data):
    return make(FORMULA, data, **OPTIONS)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.astype("category"),
        lambda d: d.astype({"g": float, "k": float, "flag": int}),
        lambda d: d.astype({"g": str, "k": str}),
        lambda d: d.drop(columns="y").to_dict("list"),
    ],
)
@pytest.mark.parametrize("rows", [[4], [9, 2, 2, 77]])
def test_some_rows_in_other_dtypes(trained, assert_same, data, convert, rows):
    recipe, matrices = trained
    assert_same(recipe.evaluate(convert(data.iloc[rows])), matrices, rows)


def test_one_row_as_a_series_or_as_scalars(trained, assert_same, data):
    recipe, matrices = trained
    assert_same(recipe.evaluate(data.iloc[4]), matrices, [4])
    assert_same(recipe.evaluate(data.iloc[4].to_dict()), matrices, [4])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (lambda g: g.astype(str), lambda g: g.astype(float)),
        (lambda g: g / 10, lambda g: (g / 10).astype("float32")),
        (lambda g: (g / 10).astype("float32"), lambda g: g / 10),
        (lambda g: pd.to_datetime(g, unit="D"), lambda g: pd.to_datetime(g, unit="D").astype(str)),
        (lambda g: pd.to_datetime(g, unit="D"), lambda g: pd.to_datetime(g, unit="D").dt.date),
    ],
)
def test_labels_match_across_dtypes(make, assert_same, data, old, new):
    recipe, matrices = make("y ~ C(g) + (1 | g)", data.assign(g=old(data.g)))
    assert_same(recipe.evaluate({"g": new(data.g[:5])}), matrices, slice(5))


def test_a_number_does_not_match_a_neighbour(make):
    recipe, _ = make("y ~ (1 | g)", {"y": [1, 2], "g": [2**53, 2**53 + 1]})
    assert_array_equal(recipe.evaluate({"g": [2**53 + 1, 2**53 + 2]}).groupings[0].codes, [1, -1])
    recipe, _ = make("y ~ (1 | g)", {"y": [1, 2], "g": [1, 2]})
    assert_array_equal(recipe.evaluate({"g": [1.5, 2.0]}).groupings[0].codes, [-1, 1])


def test_unseen_groups(make):
    recipe, _ = make("y ~ (1 | g/b)", {"y": [1, 2, 3], "g": [1, 2, 2], "b": list("uuv")})
    outer, inner = recipe.evaluate({"g": [2, 1, 3, 2], "b": list("vvuw")}).groupings
    assert_array_equal(outer.codes, [1, 0, -1, 1])
    assert_array_equal(inner.codes, [2, -1, -1, -1])
    assert list(outer.labels) == [2, 1, 3, 2]
    assert list(inner.labels) == ["2:v", "1:v", "3:u", "2:w"]
    assert_array_equal(recipe.evaluate({"g": ["new", 2], "b": "u"}).groupings[0].codes, [-1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": "lo"}, "'a' has the level 'lo'.*Did you mean 'low'"),
        ({"k": 9}, "level 9"),
        ({"x": 99.0}, "upper_bound"),
        ({"x": "1,5"}, "'x' holds numbers stored as text"),
    ],
)
def test_new_values_that_cannot_be_used(trained, data, change, message):
    with pytest.raises(DataError, match=message):
        trained[0].evaluate(data[:3].assign(**change))


def test_missing_values_leave_rows_out(trained, assert_same, data):
    recipe, matrices = trained
    got = recipe.evaluate(data[:3].assign(a=[None, *data.a[1:3]], y=np.nan))
    assert_array_equal(got.used, [False, True, True])
    assert_same(got, matrices, [1, 2])
    assert_same(recipe.evaluate(data[:2].assign(x=None)), matrices, [])
    assert_same(recipe.evaluate(data[:0]), matrices, [])


def test_parts_left_out_need_no_columns(trained, data):
    recipe, matrices = trained
    got = recipe.evaluate(data.drop(columns=["g", "b"]), groups=(), variance=())
    assert (got.groupings, got.variance) == ((), {})
    assert_array_equal(got.fixed.values, matrices.fixed.values)
    got = recipe.evaluate(data[["g", "x"]], groups=["g"], fixed=False, variance=())
    assert_array_equal(got.groupings[0].values, matrices.groupings[0].values)
    with pytest.raises(FormulaError, match="Unknown column 'g'"):
        recipe.evaluate(data.drop(columns="g"))


def test_arguments_on_new_data(make, data):
    recipe, _ = make("y ~ x", data, weights="z", offset=data.k, exposure=2)
    with pytest.raises(DataError, match="pass offset="):
        recipe.evaluate(data)
    got = recipe.evaluate({"x": [1, 2]}, offset=[3, 4])
    assert_allclose(got.offset, np.log(2) + np.array([3, 4]))
    assert_array_equal(got.weights, 1)
    assert_array_equal(recipe.evaluate({"x": 1, "z": [0, 4]}, offset=0).weights, [0, 4])


@pytest.mark.parametrize(
    "term", ["x.rank()", "pd.qcut(z, 3)", "np.cumsum(z)", "frame.x", "I(x - x[0])"]
)
def test_a_term_that_depends_on_other_rows_is_not_extrapolated(make, assert_same, data, term):
    recipe, matrices = make(f"y ~ {term}", data, {"pd": pd, "frame": data})
    with pytest.raises(FormulaError, match="cannot be evaluated on new data"):
        recipe.evaluate(data[::-1])
    if term != "frame.x":
        assert_same(recipe.evaluate(data), matrices)


INDEXES = {
    "range": pd.RangeIndex(0, 240, 2, name="row"),
    "text": pd.Index([None, *map(str, range(119))]),
    "nullable": pd.Index([None, *range(119)], dtype="Int64"),
    "multi": pd.MultiIndex.from_product([list("ab"), pd.date_range("2020", periods=60)]),
    "zoned": pd.date_range("2020", periods=120, tz="Asia/Tokyo"),
    "period": pd.period_range("2020", periods=120, freq="M"),
    "interval": pd.CategoricalIndex(pd.cut(np.arange(120), 3)),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_the_inputs_are_complete(make, assert_same, data, index):
    data = data.set_axis(index)
    data.iloc[3, 0] = np.nan
    recipe, matrices = make(
        FORMULA, data, weights=data.f, series=SeriesRequest((), "g", None), **OPTIONS
    )
    restored, again = restore(recipe.inputs())
    assert_same(again, matrices)
    assert_array_equal(again.used, matrices.used)
    assert_array_equal(again.series.positions, matrices.series.positions)
    pd.testing.assert_frame_equal(restored.frame, recipe.frame, check_freq=False)


def test_outside_names_are_kept_as_they_were(make, data):
    namespace = {"__name__": "__main__", "scipy": scipy, "knots": [0.0], "unused": sys.stdout}
    namespace |= {"dose": pd.Series([1.0, 2.0, 7.0], ["low", "mid", "top"]), "v": np.arange(120)}
    exec("power = 3\ndef scale(x): return x**power", namespace)
    formula = "y ~ bs(x, knots=knots) + scale(z) + scipy.special.expit(x) + a.map(dose) + v"
    recipe, matrices = make(formula, data, namespace)
    namespace["knots"].append(1.0)
    assert_array_equal(restore(recipe.inputs())[1].fixed.values, matrices.fixed.values)
    assert_allclose(matrices.fixed.values[:, -4], data.z**3)

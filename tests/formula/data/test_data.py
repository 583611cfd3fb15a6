import decimal
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from glmmx.exceptions import DataError, DataWarning, FormulaError, ModelError
from glmmx.formula import SeriesRequest

FORMULA = "y ~ poly(x, 2) + center(z) + a * flag + C(k) + (x | g)"


def as_polars(frame):
    pl = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    return pl.from_pandas(frame)


def as_arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": as_arrow,
    "object": lambda d: d.convert_dtypes().astype(object),
    "categorical": lambda d: d.assign(a=pd.Categorical(d.a, ["no", "low", "mid", "top"])),
    "decimal": lambda d: d.assign(z=d.z.map(decimal.Decimal)),
    "sparse": lambda d: d.assign(z=pd.arrays.SparseArray(d.z), k=pd.arrays.SparseArray(d.k)),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "records": lambda d: d.to_records(index=False),
    "polars": lambda d: as_polars(d.convert_dtypes()),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_any_container_gives_the_clean_matrices(make, assert_same, data, convert):
    holed = data.astype({"flag": object})
    for row, name in enumerate(["y", "x", "z", "a", "flag", "g", "s", "b"]):
        holed[name] = holed[name].where(holed.index != row)
    clean = make(FORMULA, data[7:], weights="s")[1]
    got = make(FORMULA, convert(holed), weights="s")[1]
    assert_same(got, clean)
    assert got.fixed.names == clean.fixed.names
    assert_array_equal(got.used, np.arange(120) >= 7)


def test_narrow_dtypes_do_not_overflow(make, assert_same, data):
    formula = "y ~ I(g * g + 100) + I(k - 3) + exp(z * 30)"
    narrow = data.astype({"g": "int8", "k": "uint8", "z": "float32"})
    assert_same(make(formula, narrow)[1], make(formula, narrow.astype(data.dtypes))[1])


def test_polars_factors(make, data):
    pl = pytest.importorskip("polars")
    kinds = {"a": pl.Enum(["top", "mid", "low"]), "b": pl.Categorical}
    got = make("y ~ a + b", as_polars(data).cast(kinds))[1]
    assert got.fixed.names == ("Intercept", "a[T.mid]", "a[T.low]", "b[T.M]")


def test_the_index_is_carried_and_the_frame_is_left_alone(make, data):
    data = data.set_index(["b", "f"]).assign(y=lambda d: d.y.where(d.k > 1))
    before = data.copy()
    recipe, got = make("y ~ wipe(x) + a", data, {"wipe": lambda x: x.__imul__(0)})
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, 1] = 99.0
    pd.testing.assert_index_equal(got.index, before.index[before.k > 1])
    pd.testing.assert_series_equal(recipe.frame.x, before.x[before.k > 1])


def test_every_argument_shares_the_row_mask(make, data):
    data = data.assign(t=np.arange(120.0)).astype({"k": float})
    offset = data.x.to_numpy().copy()
    offset[0] = data.loc[1, "z"] = data.loc[2, "k"] = data.loc[3, "t"] = data.loc[4, "b"] = np.nan
    options = {"variance_formulas": {"v": "~ k"}, "series": SeriesRequest(("t",), "b", None)}
    got = make("y ~ 1", data, offset=offset, exposure="z", **options)[1]
    assert_array_equal(got.used, np.arange(120) >= 5)


def test_zero_weights_and_zero_trials_are_absent_rows(make, assert_same, data):
    formula = "cbind(s, f) ~ scale(x) + a + (1 | g)"
    options = {"response_kind": "binomial", "weights": "z", "missing": "raise"}
    data.loc[0, ["z", "x", "a", "g"]] = [0, np.nan, "rare", 99]
    data.loc[1, ["s", "f", "x", "a", "g"]] = [0, 0, 50, "odd", 98]
    got = make(formula, data, **options)[1]
    assert_same(got, make(formula, data[2:], **options)[1])
    assert_array_equal(got.used, np.arange(120) >= 2)


def test_a_series_is_matched_by_its_index(make, data):
    shuffled = data.sample(frac=1, random_state=0)
    got = make("y ~ outside", shuffled, {"outside": data.k}, weights=data.z, offset=data.x)[1]
    assert_array_equal(got.weights, shuffled.z)
    assert_array_equal(got.offset, shuffled.x)
    assert_array_equal(got.fixed.values[:, 1], shuffled.k)
    got = make("y ~ I(x * other.z)", shuffled, {"other": data})[1]
    assert_array_equal(got.fixed.values[:, 1], shuffled.x * shuffled.z)
    with pytest.raises(DataError, match="index of 'weights' does not match"):
        make("y ~ x", data.set_axis(data.index + 1), weights=data.z)


@pytest.mark.parametrize(
    ("values", "example"),
    [
        (["1,5", "2,25", "3"], "1,5"),
        (["12 kg", "13 kg", "15 kg"], "12 kg"),
        (["1.5", "2.5", "."], r"\."),
        (["1", "2", "3"], "1"),
        (["5%", "7%", "9%"], "5%"),
        ([1.5, 2.5, "n/a"], "n/a"),
        ([*map(str, range(11)), "1O"], "1O"),
        ([f"{i}kg" for i in range(12)], "0kg"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*a mark for no value")
def test_numbers_stored_as_text(make, data, values, example):
    data["v"] = values * (120 // len(values))
    for formula in ("v ~ x", "y ~ v", "y ~ (v | g)", "y ~ log(v)", "y ~ offset(v)"):
        with pytest.raises(DataError, match=f"numbers stored as text, such as '{example}'"):
            make(formula, data)
    assert len(make("y ~ 0 + C(v) + (1 | v)", data)[1].fixed.names) == len(values)


@pytest.mark.parametrize(
    "labels", [["0", "1", "3+"], ["1st", "2nd", "3rd"], ["18-25", "26-40", "41"]]
)
def test_labels_with_digits_are_a_factor(make, data, labels):
    assert len(make("y ~ v", data.assign(v=labels * 40))[1].fixed.names) == 3


@pytest.mark.parametrize("convert", [lambda t: t, lambda t: t.dt.date, lambda t: t.astype(str)])
def test_dates_are_not_a_bare_predictor(make, data, convert):
    with pytest.raises(DataError, match="'t' holds dates"):
        make("y ~ t", data.assign(t=convert(pd.to_datetime(data.g, unit="D"))))


@pytest.mark.parametrize(
    ("label", "message"), [("Low", "'Low' and 'low'"), ("low ", "spaces"), ("", "blank")]
)
@pytest.mark.parametrize("formula", ["y ~ a", "y ~ (1 | a)"])
def test_untidy_labels_are_kept_apart(make, data, formula, label, message):
    data.loc[0, "a"] = label
    with pytest.warns(DataWarning, match=message):
        assert make(formula, data)[0].frame.a.nunique() == 4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(x=d.x.where(d.index != 3, -np.inf)), {}, "'x' is -inf in row 3"),
        (
            lambda d: d.assign(x=d.x.where(d.index != 3)),
            {"missing": "raise"},
            "'x' is missing in 1",
        ),
        (lambda d: d.assign(x=None), {}, "No rows are left.*'x' is missing in 120"),
        (lambda d: d[:0], {}, "No rows are left"),
        (lambda d: d.assign(g="u"), {}, "'g' has only one level, 'u'"),
        (lambda d: d.assign(x=1j), {}, "complex"),
        (lambda d: d.assign(x=[[1]] * 120), {}, "'x' holds lists"),
        (lambda d: d.rename(columns={"z": "x"}), {}, "2 columns called 'x'"),
        (lambda d: {"y": [1, 2], "x": [1]}, {}, "'x' has 1 values"),
        (lambda d: d.to_numpy(), {}, "not ndarray"),
        (lambda d: d, {"weights": 0}, "weight is zero in 120"),
        (lambda d: d, {"weights": "x"}, "weights column 'x' is -.*negative"),
        (lambda d: d, {"weights": "a"}, "'a' must be numeric"),
        (lambda d: d, {"weights": [1, 2]}, "length 2, but the data have 120"),
        (lambda d: d, {"weights": len}, "name or an array"),
        (lambda d: d, {"offset": np.ones((120, 2))}, "one dimension"),
        (lambda d: d, {"offset": np.inf}, "offset argument is inf"),
        (lambda d: d, {"exposure": "f"}, "must be positive"),
    ],
)
def test_bad_data(make, data, change, options, message):
    with pytest.raises(DataError, match=message):
        make("y ~ x + (1 | g)", change(data), **options)


def test_unknown_columns_and_options(make, data):
    with pytest.raises(FormulaError, match="reset_index"):
        make("y ~ (1 | g)", data.set_index("g"))
    with pytest.raises(FormulaError, match="sep=';'"):
        make("y ~ x", pd.read_csv(io.StringIO(data.to_csv(sep=";"))))
    with pytest.raises(FormulaError, match="Did you mean ' x'"):
        make("y ~ x", data.rename(columns={"x": " x"}))
    with pytest.raises(FormulaError, match="Unknown column 'w'"):
        make("y ~ x", data, weights="w")
    with pytest.raises(ModelError, match="Unknown missing 'none'"):
        make("y ~ x", data, missing="none")

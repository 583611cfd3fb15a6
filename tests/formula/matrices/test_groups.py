import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

from glmmx.exceptions import DataError
from glmmx.formula import restore
from glmmx.formula.data.levels import factorize


@settings(derandomize=True, database=None, deadline=None)
@given(arrays.arrays(st.sampled_from(["?", "i1", "u1", "i2", "i8", "u8"]), st.integers(0, 30)))
def test_factorize_equals_numpys(values):
    codes, levels = factorize(values)
    expected_levels, expected_codes = np.unique(values, return_inverse=True)
    assert_array_equal(codes, expected_codes)
    assert_array_equal(levels, expected_levels)
    assert levels.dtype == values.dtype


def test_bars_are_joined_and_double_bars_are_diagonal(make, data):
    (group,) = make("y ~ (x | g) + (0 + a || g)", data)[1].groupings
    assert group.names == ("Intercept", "x", "a[low]", "a[mid]", "a[top]")
    assert group.blocks == (2, 1, 1, 1)
    assert group.terms == ("(x | g)", *["(0 + a || g)"] * 3)
    assert_array_equal(group.values[:, 2:], pd.get_dummies(data.a))


def test_nesting(make, data):
    groupings = make("y ~ (1 | g/a/flag)", data)[1].groupings
    assert [each.name for each in groupings] == ["g", "g:a", "g:a:flag"]
    inner = groupings[2]
    assert_array_equal(inner.codes, data.groupby(["g", "a", "flag"]).ngroup())
    assert list(inner.levels[inner.codes]) == [
        f"{row.g}:{row.a}:{row.flag}" for row in data.itertuples()
    ]


def test_an_expression_is_a_grouping_of_its_own(make, data):
    plain, wrapped = make("y ~ (1 | g) + (1 | C(g))", data)[1].groupings
    assert (plain.name, wrapped.name) == ("g", "C(g)")
    pd.testing.assert_index_equal(plain.levels, wrapped.levels)


LABELS = {
    "sparse integers": lambda g: g * 10**15,
    "huge integers": lambda g: g.astype(object) * 10**30,
    "floats": lambda g: g / 10,
    "strings": lambda g: g.astype(str),
    "unused categories": lambda g: pd.Categorical(g, range(30)),
    "dates": lambda g: pd.to_datetime(g, unit="D"),
    "zoned dates": lambda g: pd.to_datetime(g, unit="D", utc=True).dt.tz_convert("Europe/Paris"),
    "durations": lambda g: pd.to_timedelta(g, unit="D"),
    "periods": lambda g: pd.to_datetime(g, unit="D").dt.to_period("D"),
    "intervals": lambda g: pd.cut(g, range(30)),
    "tuples": lambda g: pd.Categorical(g.map(lambda each: (each, "u"))),
}


@pytest.mark.parametrize("relabel", LABELS.values(), ids=LABELS)
def test_any_labels_give_the_same_codes(make, assert_same, data, relabel):
    formula = "y ~ C(g) + (x | g) + (1 | g:b)"
    frame = data.assign(g=relabel(data.g))
    recipe, got = make(formula, frame)
    assert_same(got, make(formula, data)[1])
    group = got.groupings[0]
    assert list(group.levels[group.codes]) == list(frame.g)
    restored, again = restore(recipe.inputs())
    assert again.fixed.names == got.fixed.names
    pd.testing.assert_index_equal(again.groupings[0].levels, group.levels)
    assert_same(restored.evaluate(frame[:3]), got, slice(3))
    assert_same(restored.evaluate(restored.frame), got)


def test_levels_of_an_interaction_cannot_share_a_name(make):
    frame = {"y": [1.0, 2.0], "a": ["u:v", "u"], "b": ["w", "v:w"]}
    with pytest.raises(DataError, match="both called 'u:v:w'"):
        make("y ~ (1 | a:b)", frame)

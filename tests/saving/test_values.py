from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays

import glmmx
from glmmx.saving import container, values
from saved_values import DAYS, VALUES, assert_same

WRITTEN = sorted(Path(__file__).parents[1].glob("saved/*/labels_pandas*/values.zip"))


def through_a_file(value):
    members = {}
    file = container.dumps(values.encode(value, members), members)
    assert all(name.endswith(".npy") for name in members)
    return values.decode(*container.loads(file))


@pytest.mark.parametrize("name", VALUES)
def test_a_value_survives_without_a_pickle(name):
    assert_same(through_a_file(VALUES[name]), VALUES[name])


@pytest.mark.parametrize("path", WRITTEN, ids=lambda path: path.parent.name)
def test_values_open_under_other_versions_of_pandas(path):
    expected = {"dateutil": DAYS.tz_localize("Europe/London"), **VALUES}
    for name, value in values.decode(*container.loads(path.read_bytes())).items():
        assert_same(value, expected[name], exact=False)


@settings(max_examples=40)
@given(
    arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
)
def test_any_array_survives(array):
    for each in (array, array.T, array.astype(str).astype(object)):
        back = through_a_file(each)
        assert (back.dtype, back.shape) == (each.dtype, each.shape)
        np.testing.assert_array_equal(back, each)


def test_a_new_option_needs_only_a_public_name(monkeypatch):
    @dataclass(frozen=True)
    class Given:
        matrix: pd.DataFrame
        by: str | None = None

    monkeypatch.setattr(glmmx, "Given", Given, raising=False)
    back = through_a_file(Given(VALUES["frame"], "arm"))
    assert (type(back), back.by) == (Given, "arm")
    assert_same(back.matrix, VALUES["frame"])

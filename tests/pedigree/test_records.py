import io
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from glmmx.exceptions import DataError, DataWarning
from glmmx.pedigree import Pedigree
from pedigrees import as_frame, tabular

CLEAN = as_frame([[0, 0], [0, 0], [1, 2], [1, 0], [4, 3], [5, 2]])

TYPES = {
    "int": lambda column: column,
    "float": lambda column: column.where(column > 0),
    "float32": lambda column: column.where(column > 0).astype("float32"),
    "nullable": lambda column: column.where(column > 0).astype("Int64"),
    "arrow": lambda column: column.where(column > 0).astype("Int64").astype("int64[pyarrow]"),
    "text": lambda column: column.astype(str),
    "text of floats": lambda column: column.where(column > 0).astype(str),
    "categorical": lambda column: column.where(column > 0).astype("category"),
    "mixed": lambda column: column.astype(object).where(column % 2 == 0, column.astype(str)),
}


def assert_same_as_clean(frame):
    pedigree = Pedigree(frame)
    assert len(pedigree) == 6
    assert_allclose(pedigree.relationship(range(1, 7)), tabular(CLEAN))


@pytest.mark.parametrize(("own", "parent"), list(product(TYPES, TYPES)))
def test_columns_of_different_types(own, parent):
    rows = CLEAN.iloc[1:]
    frame = pd.DataFrame(
        {"id": TYPES[own](rows.id), "sire": TYPES[parent](rows.sire), "dam": rows.dam}
    )
    before = frame.copy()
    assert_same_as_clean(frame)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("code", [0, 0.0, "0", "000", "", " ", None, np.nan, pd.NA, ".", "NA"])
def test_codes_for_an_unknown_parent(code):
    rows = [[value or code for value in row] for row in CLEAN.to_numpy().tolist()]
    assert_same_as_clean(pd.DataFrame(rows, dtype=object))


def test_untidy_tables():
    assert_same_as_clean(CLEAN.iloc[2:])
    assert_same_as_clean(pd.concat([CLEAN, CLEAN.astype(str)]))
    assert_same_as_clean(CLEAN.assign(born=np.nan).reindex(range(9)))
    assert_same_as_clean(CLEAN.set_axis(["a", "a", "a"], axis=1))
    assert_same_as_clean(CLEAN.to_dict("list"))
    assert_same_as_clean(pl.DataFrame(CLEAN.to_dict("list")))


def test_padded_numbers_that_a_reader_parsed_in_one_column_only():
    text = "id,sire,dam\n003,001,002\n004,001,.\n005,004,003\n006,005, 002\n002,,."
    assert_same_as_clean(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("ids", "sires", "expected"),
    [
        ([10.0, 2.0], ["1", "1"], [1, 2, 10]),
        (["10", "2"], [1.0, 1.0], ["1", "10", "2"]),
        ([10, 2], ["x", "x"], ["10", "2", "x"]),
        ([2**60 + 1, 2**60 + 2], [2**60, 0], [2**60, 2**60 + 1, 2**60 + 2]),
    ],
)
def test_individuals_are_sorted_and_of_one_type(ids, sires, expected):
    individuals = Pedigree(pd.DataFrame({"id": ids, "sire": sires, "dam": 0})).individuals
    assert repr(individuals.tolist()) == repr(expected)


@pytest.mark.parametrize(("first", "second"), [("a1", "A1"), ("a1", " a1"), ("012", "12")])
def test_look_alike_labels_are_kept_apart_with_a_warning(first, second):
    with pytest.warns(DataWarning, match=f"'{first}', '{second}'"):
        pedigree = Pedigree(pd.DataFrame({"id": [first, "b"], "sire": [0, second], "dam": 0}))
    assert pedigree.relationship([first, second, "b"]).loc["b"].tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("code", [-1, -999, "?", "Unknown"])
def test_a_parent_that_looks_like_a_missing_code_warns(code):
    with pytest.warns(DataWarning, match="taken as one real individual"):
        Pedigree(pd.DataFrame({"id": [1, 2], "sire": code, "dam": 0}))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (
            pd.DataFrame([[3, 1, 2], ["3", 1, 0]]),
            "conflicting records of 3: .* are 1 and 2 in one row, but 1 and unknown in another",
        ),
        (CLEAN.assign(id=CLEAN.id - 1), "Row 0 .* has 0 in the column of individuals, 'id'"),
        (pd.DataFrame([[1, 0, 0], [None, 1, 0]]), "Row 1 .* has nan in the column of individuals"),
        (CLEAN.assign(sire=[np.nan] * 5 + [1e17]), "'sire' .* loses their last digits"),
        (CLEAN.assign(dam=np.float32(2e7)), "'dam' .* float32"),
        (CLEAN.set_index("id"), "three columns .* reset_index"),
        (CLEAN.iloc[:0], "no rows"),
        ("pedigree.csv", "not a str"),
    ],
)
def test_bad_tables(frame, message):
    with pytest.raises(DataError, match=message):
        Pedigree(frame)

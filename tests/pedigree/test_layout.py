"""A pedigree's columns are read by their names, or the reader says why not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from glmmx.exceptions import DataError, DataWarning
from glmmx.pedigree import Pedigree
from pedigrees import as_frame, pedigrees, tabular

CLEAN = as_frame([[0, 0], [0, 0], [1, 2], [1, 0], [4, 3], [5, 2]])
TEXT = ("a" + CLEAN.astype(str)).replace("a0", "0")
NAMES = [
    ("id", "sire", "dam"),
    ("Animal", "Father", "Mother"),
    (" PROGENY", "Sire_ID", "damId"),
    ("individual", "id.sire", "Dam No"),
    ("IID", "PAT", "MAT"),
    ("Tier", "Vater", "Mutter"),
    ("individu", "Père", "Mère"),
]


def assert_reads_as(frame, clean=CLEAN):
    pedigree = Pedigree(frame)
    assert len(pedigree) == len(clean)
    assert_allclose(pedigree.relationship(clean["id"]), tabular(clean))


def reread(frame, header="infer", **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)), header=header)


@settings(max_examples=40, derandomize=True)
@given(pedigrees(), st.sampled_from(NAMES), st.permutations(range(5)), st.booleans())
def test_named_columns_in_any_order_among_others(clean, names, order, index):
    wide = clean.set_axis(names, axis=1).assign(sex="F", dam_age=3)
    assert_reads_as(reread(wide.iloc[:, order], index=index), clean)


READ = {
    "any first name": CLEAN.rename(columns={"id": "cow"}).assign(born=2020),
    "saved index": reread(CLEAN.rename(columns={"id": "cow"})),
    "individuals saved as the index": reread(CLEAN.set_index("id").rename_axis(None).assign(x=1)),
    "saved index and numbered columns": reread(CLEAN.set_axis(range(3), axis=1)),
    "no header, more columns": CLEAN.assign(born=2020).set_axis(range(4), axis=1),
    "foreign names": CLEAN.set_axis(["osobnik", "ojciec", "matka"], axis=1),
    "herd first": CLEAN.assign(herd=1)[["herd", "sire", "dam", "id"]],
    "record numbers": CLEAN.assign(animal=CLEAN.id, id=CLEAN.id + 100),
    "an indicator": CLEAN.assign(female=1)[["id", "female", "sire", "dam"]],
    "names too": CLEAN.assign(sire_name="Bo")[["id", "sire_name", "dam", "sire"]],
    "lazy": pl.DataFrame(CLEAN.to_dict("list")).select("dam", "id", "sire").lazy(),
    "records": CLEAN[["dam", "sire", "id"]].to_records(index=False),
    "series in two orders": {"id": CLEAN.id[::-1], "sire": CLEAN.sire, "dam": CLEAN.dam},
    "masked": {**CLEAN, "dam": np.ma.masked_equal([9, 9, 2, 9, 3, 2], 9)},
    "counted names": CLEAN.set_axis(["V1", "V2", "V3"], axis=1),
}


@pytest.mark.parametrize("frame", READ.values(), ids=READ)
def test_tables_that_are_clear(frame):
    assert_reads_as(frame)


@pytest.mark.parametrize("names", [["a", "b", "c", "d"], ["id", "sire", "dm", "born"]])
def test_a_guess_is_announced(names):
    with pytest.warns(DataWarning, match="only because they come first"):
        assert_reads_as(CLEAN.assign(born=2020).set_axis(names, axis=1))


REFUSED = {
    "no individual": (CLEAN.assign(x=1)[["sire", "dam", "x"]], "which is the individual"),
    "in the index": (CLEAN.set_index("id").assign(x=1), "reset_index"),
    "two individuals": (CLEAN.assign(animal=CLEAN.id.to_numpy()[::-1]), "which is the individual"),
    "id is not the key": (TEXT.assign(cow=TEXT.id, id=range(1, 7)), "which is the individual"),
    "two sires": (CLEAN.assign(father=0), "which is the sire"),
    "sex for the dam": (TEXT[["id", "sire"]].assign(sex="F"), "each parent"),
    "grandsire": (CLEAN.rename(columns={"dam": "MGS"}), "each parent"),
    "individual last": (CLEAN.set_axis(["s", "d", "id"], axis=1), "each parent"),
    "header as a record": (reread(CLEAN, header=None, index=False), "among its values"),
}


@pytest.mark.parametrize(("frame", "message"), REFUSED.values(), ids=REFUSED)
def test_tables_that_are_unclear(frame, message):
    with pytest.raises(DataError, match=message):
        Pedigree(frame)


@pytest.mark.parametrize(
    "frame", [CLEAN, TEXT, TEXT.replace("a", "V", regex=True), CLEAN.where(CLEAN > 0)]
)
@pytest.mark.parametrize("first", range(5))
def test_a_first_record_that_became_the_header(frame, first):
    text = frame[first:].to_csv(index=False, header=False)
    with pytest.raises(DataError, match="header=None"):
        Pedigree(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("mark", ["*", "-", "n.d.", "#N/A", "missing", "NULL"])
@pytest.mark.parametrize("listed", [False, True])
def test_marks_for_no_value_as_parents(mark, listed):
    frame = TEXT.replace("0", mark)
    if listed:
        frame.loc[6] = [mark, "0", "0"]
    with pytest.warns(DataWarning, match="mark for no value") as seen:
        Pedigree(frame)
    assert repr(mark) in str(seen[0].message)

from pathlib import Path

import pytest

from glmmx import datasets
from glmmx.exceptions import DataError

# The sizes that each source gives: rows, and the levels of one factor.
SIZES = {
    "cbpp": (56, "herd", 15),
    "dyestuff2": (30, "Batch", 6),
    "epil": (236, "subject", 59),
    "grouseticks": (403, "BROOD", 118),
    "herd": (240, "animal", 240),
    "machines": (54, "Worker", 6),
    "oats": (72, "Block", 6),
    "orthodont": (108, "Subject", 27),
    "ovary": (308, "Mare", 11),
    "owls": (599, "Nest", 27),
    "pastes": (60, "sample", 30),
    "pedigree": (260, "animal", 260),
    "penicillin": (144, "plate", 24),
    "ratpupweight": (322, "Litter", 27),
    "sires": (36, "sire", 4),
    "sleepstudy": (180, "Subject", 18),
    "wine": (72, "judge", 9),
}


def test_every_file_is_listed():
    files = (Path(datasets.__file__).parent / "data").iterdir()
    assert datasets.names() == sorted(file.stem for file in files) == sorted(SIZES)


@pytest.mark.parametrize("name", SIZES)
def test_size(name):
    n_rows, factor, n_levels = SIZES[name]
    data = datasets.load(name)
    assert (len(data), data[factor].nunique()) == (n_rows, n_levels)


@pytest.mark.parametrize("name", SIZES)
def test_description_gives_the_columns_and_the_source(name):
    _, _, columns, source = datasets.describe(name).split("\n\n")
    described = [line.split()[0] for line in columns.splitlines()[1:] if line[2] != " "]
    assert described == list(datasets.load(name))
    assert ("Simulated" if name in ("herd", "pedigree") else "Via") in source


def test_sires_has_the_corrected_record():
    assert datasets.load("sires").y[9] == 365


def test_each_load_is_a_new_copy():
    first = datasets.load("oats")
    first.loc[0, "yield"] = -1
    assert datasets.load("oats").loc[0, "yield"] == 111


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
@pytest.mark.parametrize("name", ["sleepstudie", "SleepStudy", "sleepstudy.csv"])
def test_unknown_name_suggests_the_nearest(function, name):
    with pytest.raises(DataError, match=f"no data set '{name}'. Did you mean 'sleepstudy'"):
        function(name)

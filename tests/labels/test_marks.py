import pytest

from glmmx.labels.lookalikes import find_alike, plain_forms
from glmmx.labels.marks import find_marks

IDS = [f"s{k}" for k in range(12)]


def marks(labels):
    return find_marks(labels, plain_forms(labels))


@pytest.mark.parametrize("others", [IDS, ["1", "2"], ["F", "M"], ["north", "south"]])
@pytest.mark.parametrize(
    "mark", ["", " ", ".", "?", "*", "-", "NA", " NA", "n.d.", "N/A", "nan", "Missing", "NULL"]
)
def test_marks_in_any_company(others, mark):
    assert marks([*others, mark]) == [mark]


@pytest.mark.parametrize("mark", ["none", "None", "unknown", "null"])
def test_words_among_identifiers(mark):
    assert marks([*IDS, mark]) == [mark]


@pytest.mark.parametrize(
    "labels",
    [
        ["none", "low", "high"],
        ["none", "10mg", "20mg"],
        ["-", "+"],
        ["-", "+", "++"],
        ["*", "**", "***"],
        ["NA", "ZA", "BW"],
        ["ND", "SD", "MN"],
        ["Na", "K", "Li"],
        ["D", "ND"],
        ["null", "het", "wild"],
        ["never", "former", "unknown"],
        ["Ann", "Nan", "Nat"],
    ],
)
def test_real_levels(labels):
    assert marks(labels) == []


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("308", "00308", True),
        ("308", "308.00", True),
        ("0", "00", True),
        ("2", "2?", True),
        ("a b", "A\nb", True),
        ("2020-01-01", "2020-01-01 00:00:00", True),
        ("1.1", "1.10", False),
        ("10", "100", False),
        ("ab", "a\u200bb", True),
        ("-1", "+1", False),
        ("0.5", "5", False),
    ],
)
def test_look_alikes(first, second, alike):
    labels = [first, second]
    assert find_alike(labels, plain_forms(labels)) == ([first, second] if alike else [])

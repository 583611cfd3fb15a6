import numpy as np
import pandas as pd
import pytest

from glmmx.labels import locate

DAYS = pd.to_datetime(["2020-01-01", "2020-01-02"])


@pytest.mark.parametrize(
    ("levels", "labels", "expected"),
    [
        ([5, 12], [12, 12.0, "12", "12.0", "012", " 5", 12.5, "x"], [1, 1, 1, 1, 1, 0, -1, -1]),
        (["5", "012"], [5.0, 12, "12", "012"], [0, 1, -1, 1]),
        (["012", "12"], [12, "012"], [1, 0]),
        (["012", "0012"], [12], [-1]),
        (["1.1", "1.10"], ["1.10", 1.1], [1, 0]),
        (["a", "nan", "None"], ["A", " a", None, np.nan, pd.NA], [-1] * 5),
        ([2**53, 2**53 + 1], [2**53 + 1, str(2**53 + 1), float(2**53)], [1, 1, 0]),
        ([1, 2], pd.Categorical(["2", None, "2"]), [1, -1, 1]),
        ([1, 2], pd.array([2, None], dtype="Int64"), [1, -1]),
        (DAYS, DAYS.to_numpy()[::-1], [1, 0]),
        ([("a", 1), ("b", 1)], [("b", 1), ("b", 2)], [1, -1]),
        ([1], [], []),
        ([], [1], [-1]),
    ],
)
def test_locate(levels, labels, expected):
    assert locate(pd.Index(levels), labels).tolist() == expected

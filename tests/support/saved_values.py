"""A value of every kind that a file holds without a pickle, and a strict comparison."""

import datetime as dt
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import patsy
from dateutil import tz
from scipy import sparse, special

import glmmx

DAYS = pd.date_range("2021-10-30", periods=3)
INDEXES = {
    "range": pd.RangeIndex(9, 0, -3, name=("a", 1)),
    "text": pd.Index(["a", np.nan, "é"]),
    "mixed": pd.Index([1, "1", (2, 3), None, 2.5, b"x"], dtype=object),
    "nullable": pd.Index(pd.array([2**60 + 1, None], "Int64")),
    "booleans": pd.Index(pd.array([True, None], "boolean")),
    "string": pd.Index(pd.array(["a", None], "string")),
    "days": DAYS,
    "seconds": DAYS.as_unit("s").insert(0, pd.NaT),
    "durations": pd.to_timedelta([1, None], unit="D"),
    "named_zone": DAYS.tz_localize("Europe/Paris"),
    "zoneinfo": DAYS.tz_localize(ZoneInfo("Asia/Tokyo")),
    "offset": DAYS.tz_localize("+05:30"),
    "utc": DAYS.tz_localize("UTC"),
    "quarters": pd.period_range("2020", periods=2, freq="Q-MAR").insert(0, pd.NaT),
    "weeks": pd.period_range("2020", periods=2, freq="W-TUE"),
    "minutes": pd.period_range("2020", periods=2, freq="15min"),
    "intervals": pd.IntervalIndex.from_breaks([-np.inf, 0, np.inf], "left"),
    "spans": pd.IntervalIndex.from_breaks(DAYS.tz_localize("Europe/Paris")),
    "categories": pd.CategoricalIndex(["b", None], ["c", "b"], ordered=True),
    "multi": pd.MultiIndex.from_arrays([DAYS, [1, None, 2]], names=["t", None]),
}
with suppress(AttributeError):  # an old pandas cannot read the zones of a new dateutil
    INDEXES["dateutil"] = DAYS.tz_localize(tz.gettz("Europe/London"))
VALUES = {
    **INDEXES,
    "floats": [np.nan, np.inf, -np.inf, -0.0, 0.1, 1 + 2j, 10**30],
    "scalars": [
        np.float32(0.1),
        np.uint64(2**64 - 1),
        np.bool_(1),
        np.str_("a"),
        np.float64("nan"),
    ],
    "numpy_times": [np.datetime64("2020-01"), np.timedelta64(3, "h"), np.datetime64("NaT", "s")],
    "numbers": [Decimal("0.10"), Fraction(1, 3), UUID(int=5), pd.NA, pd.NaT],
    "containers": [{"$": 1}, {(1, 2): {3}}, frozenset([1]), range(3), slice(2), ()],
    "dates": [dt.date(1, 2, 3), dt.time(4, 5), dt.timedelta(-1, 2, 3), dt.datetime(2020, 1, 2)],
    "second_hour": dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    "instants": [
        DAYS[0],
        pd.Timestamp(1, tz="Asia/Tokyo"),
        pd.Timedelta(1),
        pd.Period("2020", "Y"),
    ],
    "interval": pd.Interval(DAYS[0], DAYS[1], "both"),
    "holidays": pd.offsets.CustomBusinessDay(holidays=["2020-01-01"]),
    "months": pd.DateOffset(months=2),
    "masked": np.ma.array([1.0, 2.0], mask=[0, 1]),
    "categorical": pd.cut([1, 5, 9], [0, 2, 6]),
    "array": pd.array([0.5, None], "Float64"),
    "wrapped": pd.Series([1.5, 2.0]).array,
    "wrapped_dates": DAYS.array,
    "series": pd.Series([Decimal(1), "a", None], DAYS, name=3),
    "sparse_series": pd.Series([0.0, 1.0], dtype="Sparse[float]"),
    "frame": pd.DataFrame({"a": [1, 2, 3], 0: INDEXES["utc"]}).set_axis([7, 7, 8]),
    "sparse": [sparse.csc_array(np.eye(2)), sparse.coo_matrix(np.eye(2))],
    "contrasts": [patsy.Sum(1), patsy.Poly([1, 4]), patsy.ContrastMatrix(np.eye(2), ["a", "b"])],
    "imports": [np, np.log, np.abs, np.quantile, special.expit, patsy.Helmert, patsy.bs, pd.cut],
    "options": [glmmx.AR1(groups="g"), glmmx.CAR1("t")],
}


def _as_text(values):
    return [str(each) for each in np.asarray(values.astype(object)).flat]


def assert_same(found, expected, *, exact=True):
    """Unless `exact`, allow for the defaults and the zone library of another pandas."""
    assert type(found) is type(expected)
    if isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, exact=exact)
    elif isinstance(expected, pd.Index | pd.Series | pd.DataFrame) and not exact:
        assert _as_text(found) == _as_text(expected)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.api.extensions.ExtensionArray):
        assert list(map(str, found)) == list(map(str, expected))
        assert not exact or found.dtype == expected.dtype
    elif sparse.issparse(expected):
        assert np.array_equal(found.toarray(), expected.toarray())
    elif type(expected).__module__.startswith("patsy"):
        np.testing.assert_equal(vars(found), vars(expected))
    else:
        assert repr(found) == repr(expected)

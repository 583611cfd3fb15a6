"""The containers of NumPy, SciPy and pandas, in terms of plain arrays and lists."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx.saving.times import Described

_WRAPPER = type(pd.Series([0.0]).array)  # of a NumPy array; pandas has renamed it


def describe(value: Any) -> Described:
    """Return the kind and the fields of an array, a table or an index."""
    if type(value) is np.ma.MaskedArray:
        return "masked", {"values": value.data, "mask": np.ma.getmaskarray(value)}
    if type(value) is np.ndarray and value.dtype.kind in "OT":
        return "objects", {"items": value.ravel().tolist(), "shape": list(value.shape)}
    if isinstance(value, np.generic) and value.dtype.char not in "gGV":
        plain = value.astype(np.int64) if value.dtype.kind in "mM" else value
        return "scalar", {"dtype": value.dtype.str, "value": plain.item()}
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        fields = {"values": rows.data, "columns": rows.indices, "starts": rows.indptr}
        fields |= {"shape": list(map(int, rows.shape)), "layout": value.format}
        return "sparse", {**fields, "is_matrix": isinstance(value, sparse.spmatrix)}
    if isinstance(value, pd.Index):
        return _describe_index(value)
    if type(value) is pd.Series:
        return "series", {"values": _values(value), "index": value.index, "name": value.name}
    if type(value) is pd.DataFrame:
        columns = [_values(column) for _, column in value.items()]
        return "frame", {"values": columns, "index": value.index, "columns": value.columns}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _describe_extension(value)
    if type(value) is pd.Interval:
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if type(value) is pd.CategoricalDtype:
        return "categories", {"levels": value.categories, "ordered": value.ordered}
    return None


def _values(holder: Any) -> Any:
    return holder.to_numpy() if isinstance(holder.dtype, np.dtype) else holder.array


def _describe_index(index: pd.Index) -> Described:
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()  # the labels of rows that are not there
        fields = {"levels": list(index.levels), "codes": list(map(np.asarray, index.codes))}
        return "multi_index", {**fields, "names": list(index.names)}
    is_range = isinstance(index, pd.RangeIndex)
    values = range(index.start, index.stop, index.step) if is_range else _values(index)
    frequency = index.freq if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    return "index", {"values": values, "name": index.name, "frequency": frequency}


def _describe_extension(array: Any) -> Described:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", {"codes": array.codes, "categories": dtype}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.asi8, "frequency": array.freq}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", {"utc": array.tz_convert(None).to_numpy(), "zone": array.tz}
    if isinstance(dtype, np.dtype) or type(array) is _WRAPPER:
        return "extension", {"values": array.to_numpy()}
    values = np.asarray(array.astype(object))
    return "extension", {"values": values, "dtype": str(dtype)}


def objects(items: list[Any], shape: Any = -1) -> np.ndarray:
    """Return an array of objects, which may themselves be sequences."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def pandas_array(values: np.ndarray, dtype: str | None = None) -> Any:
    """Return values in a dtype of pandas; or in the nearest, if this installation lacks it."""
    if dtype is None:
        return pd.Series(values, dtype=values.dtype).array
    with suppress(ImportError, TypeError, ValueError, NotImplementedError):
        # Before pandas 3, "str" means NumPy's text, which would spell out what is missing.
        if not isinstance(wanted := pd.api.types.pandas_dtype(dtype), np.dtype):
            return pd.array(values, dtype=wanted)
    return _values(pd.Series(values, dtype=object).infer_objects())


def index(values: Any, name: Any = None, frequency: Any = None) -> pd.Index:
    """Return an index that keeps the dtype of its values."""
    labels = pd.Index(values, getattr(values, "dtype", None), name=name, tupleize_cols=False)
    if frequency is not None:
        with suppress(ValueError):  # pandas 3 counts days by the calendar, and pandas 2 by hours
            return type(labels)(labels, freq=frequency)
    return labels


def _series(values: Any, index: Any, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({k: _series(each, rows) for k, each in enumerate(values)}, rows)
    return frame.set_axis(index).set_axis(columns, axis=1)


def _sparse(
    values: Any, columns: Any, starts: Any, shape: Any, layout: str = "csr", is_matrix: bool = False
) -> Any:
    make = sparse.csr_matrix if is_matrix else sparse.csr_array
    return make((values, columns, starts), shape=tuple(shape)).asformat(layout)


READERS: dict[str, Callable[..., Any]] = {
    "masked": lambda values, mask: np.ma.MaskedArray(values, mask),
    "objects": objects,
    "scalar": lambda dtype, value: np.array(value).astype(dtype)[()],
    "sparse": _sparse,
    "index": index,
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "series": _series,
    "frame": _frame,
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(
        left, right, closed
    ),
    "categories": lambda levels, ordered: pd.CategoricalDtype(levels, ordered),
    "categorical": lambda codes, categories: pd.Categorical.from_codes(codes, dtype=categories),
    "extension": pandas_array,
}

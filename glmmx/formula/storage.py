"""Samples and outside names as built-in types and NumPy arrays, for a recipe's own pickle."""

import importlib
import pickle
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmmx.exceptions import FormulaError
from glmmx.formula.columns import Column
from glmmx.formula.sample import Sample

_PLAIN = (type(None), bool, int, float, str, bytes)


def pack_sample(sample: Sample) -> dict[str, Any]:
    """Convert a sample to plain data."""
    columns = {
        name: {
            "values": column.values,
            "levels": None if column.levels is None else pack_index(column.levels),
            "declared": column.declared,
            "ordered": column.ordered,
        }
        for name, column in sample.columns.items()
    }
    index = pack_index(sample.index)
    return {"columns": columns, "index": index, "used": sample.used, "arrays": dict(sample.arrays)}


def unpack_sample(packed: dict[str, Any]) -> Sample:
    """Undo `pack_sample`."""
    columns = {
        name: Column(**{**each, "levels": each["levels"] and unpack_index(each["levels"])})
        for name, each in packed["columns"].items()
    }
    return Sample(columns, unpack_index(packed["index"]), packed["used"], packed["arrays"])


def pack_value(value: Any, name: str) -> tuple[str, Any]:
    """Convert a module to its name, keep plain data, and pickle anything else by value."""
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if _is_plain(value):
        return "value", value
    if isinstance(value, pd.Timestamp):
        return "timestamp", pack_index(pd.DatetimeIndex([value]))
    if isinstance(value, pd.Index):
        return "index", pack_index(value)
    if isinstance(value, pd.Series):
        return "series", (pack_index(pd.Index(value.array)), pack_index(value.index))
    if type(value) is tuple:
        return "tuple", [pack_value(each, name) for each in value]
    import cloudpickle  # only a saved function needs it

    try:
        return "pickle", cloudpickle.dumps(value)
    except Exception as error:
        raise FormulaError(f"The formula uses {name!r}, which cannot be saved: {error}") from error


def unpack_value(packed: tuple[str, Any]) -> Any:
    """Undo `pack_value`."""
    kind, content = packed
    match kind:
        case "module":
            return importlib.import_module(content)
        case "timestamp":
            return unpack_index(content)[0]
        case "index":
            return unpack_index(content)
        case "series":
            return pd.Series(unpack_index(content[0]).array, unpack_index(content[1]))
        case "tuple":
            return tuple(map(unpack_value, content))
        case "pickle":
            return pickle.loads(content)
    return content


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, set):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    if type(value) is np.ndarray:
        return value.dtype != object or all(map(_is_plain, value.flat))
    return type(value) in _PLAIN or isinstance(value, np.generic)


def pack_index(index: pd.Index) -> dict[str, Any]:
    """Convert labels to plain data."""
    content: tuple[Any, ...]
    if isinstance(index, pd.RangeIndex):
        content = "range", index.start, index.stop, index.step
    elif isinstance(index, pd.MultiIndex):
        content = "multi", list(map(pack_index, index.levels)), list(map(np.array, index.codes))
    elif isinstance(index, pd.CategoricalIndex):
        content = "categorical", np.array(index.codes), pack_index(index.categories), index.ordered
    elif isinstance(index, pd.IntervalIndex):
        content = "interval", pack_index(index.left), pack_index(index.right), index.closed
    elif isinstance(index, pd.PeriodIndex):
        content = "period", index.asi8, index.freqstr
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        content = "zoned", index.tz_convert(None).to_numpy(), pack_value(index.tz, "a time zone")
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        content = "array", index.to_numpy(), str(index.dtype)
    else:
        labels = index.to_numpy(dtype=object, na_value=None) if index.hasnans else index.tolist()
        content = "objects", pack_value(tuple(labels), "the index"), str(index.dtype)
    return {"content": content, "names": pack_value(tuple(index.names), "the index")}


def unpack_index(packed: dict[str, Any]) -> pd.Index:
    """Undo `pack_index`."""
    match packed["content"]:
        case "range", start, stop, step:
            index = pd.RangeIndex(start, stop, step)
        case "multi", levels, codes:
            index = pd.MultiIndex(list(map(unpack_index, levels)), codes)
        case "categorical", codes, categories, ordered:
            index = pd.Index(pd.Categorical.from_codes(codes, unpack_index(categories), ordered))
        case "interval", left, right, closed:
            index = pd.IntervalIndex.from_arrays(unpack_index(left), unpack_index(right), closed)
        case "period", ordinals, frequency:
            index = pd.Index(pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(frequency)))
        case "zoned", utc, zone:
            index = pd.DatetimeIndex(utc, tz="UTC").tz_convert(unpack_value(zone))
        case "array", values, dtype:
            index = pd.Index(values, dtype=dtype)
        case _, labels, dtype:
            index = pd.Index(list(unpack_value(labels)), dtype=object, tupleize_cols=False)
            try:
                index = index.astype(dtype)
            except (ImportError, TypeError):  # an Arrow dtype, opened without pyarrow
                index = index.infer_objects()
    return index.set_names(list(unpack_value(packed["names"])))

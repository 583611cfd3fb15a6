"""Tables and vectors of any library as pandas objects, with their gaps, zones and indexes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Ints
from glmmx.exceptions import DataError


def is_polars(data: Any, kind: str) -> bool:
    """Whether something is polars' class of that name, without importing polars."""
    classes = type(data).__mro__
    return any(each.__name__ == kind and each.__module__.startswith("polars") for each in classes)


def collected(data: Any) -> Any:
    """The result of a lazy frame; anything else as it is."""
    return data.collect() if is_polars(data, "LazyFrame") else data


def has_row_labels(data: Any) -> bool:
    """Whether a table's rows have an index of the user's, by which a Series can be matched."""
    if isinstance(data, Mapping):
        return any(isinstance(each, pd.Series | Mapping) for each in data.values())
    return isinstance(data, pd.DataFrame)


def as_frame(data: Any) -> pd.DataFrame | None:
    """A table as a pandas frame, which may share its memory; None if it is not a table."""
    data = collected(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if is_polars(data, "DataFrame"):
        return _from_mapping({name: data[name] for name in data.columns})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    frame = data.to_pandas() if hasattr(data, "to_pandas") else None
    return frame if isinstance(frame, pd.DataFrame) else None


def as_vector(values: Any) -> Any:
    """A single column in a form that pandas reads without loss; anything else as it is."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if is_polars(values, "DataFrame") and values.width == 1:
        values = values.to_series()
    if is_polars(values, "Series"):
        return _from_polars(values)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = (np.asarray(values) if isinstance(values, np.matrix) else values)[:, 0]
    return _from_masked(values) if np.ma.isMaskedArray(values) else values


def find_rows(given: pd.Index, wanted: pd.Index) -> Ints | None:
    """The position of each wanted row among those given, if the two indexes settle it."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    if not (given.is_unique and wanted.is_unique) or given.nlevels != wanted.nlevels:
        return None
    positions = given.get_indexer(wanted) if wanted.isin(given).all() else None
    return None if positions is None or (positions < 0).any() else positions


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {
        name: pd.Series(each) if isinstance(each, Mapping) else as_vector(each)
        for name, each in data.items()
    }
    lengths = {name: len(each) for name, each in columns.items() if pd.api.types.is_list_like(each)}
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        raise DataError(
            f"The columns differ in length: {short!r} has {lengths[short]:,} values "
            f"and {long!r} has {lengths[long]:,}."
        )
    index = _common_index({name: columns[name] for name in lengths}) if lengths else [0]
    try:
        return pd.DataFrame(columns, index=index, copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data do not form a table: {error}.") from None


def _common_index(columns: Mapping[Any, Any]) -> pd.Index | None:
    """The index of the first Series, to which the others can be matched."""
    indexes = {name: each.index for name, each in columns.items() if isinstance(each, pd.Series)}
    if not indexes:
        return None
    first, index = next(iter(indexes.items()))
    arrays = [name for name in columns if name not in indexes]
    for name, other in indexes.items():
        if other.equals(index):
            continue
        if find_rows(other, index) is None:
            fault = "have indexes that do not match"
        elif arrays:
            fault = f"are in different orders, so the rows of the array {arrays[0]!r} are unclear"
        else:
            continue
        raise DataError(
            f"The Series {first!r} and {name!r} {fault}. Give all columns one index, or pass each "
            "one's .to_numpy() if their values are in the same order."
        )
    return index


def _from_masked(values: Any) -> Any:
    plain, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    if plain.dtype.names or not missing.any():
        return plain
    if plain.dtype.kind in "iu" and plain.ndim == 1:  # as floats, long identifiers would be rounded
        return pd.arrays.IntegerArray(plain, missing)
    if plain.dtype.kind in "fmM":
        return np.where(missing, np.array(None, dtype=plain.dtype), plain)
    return np.where(missing, np.array(None), plain.astype(object))


def _from_polars(column: Any) -> Any:
    """Convert without pyarrow, which polars' own conversion needs."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_numpy())
    if kind == "Datetime" and column.dtype.time_zone:  # NumPy gets the time in UTC
        times = pd.DatetimeIndex(column.to_numpy(), tz="UTC")
        return times.tz_convert(column.dtype.time_zone).array
    if kind in ("Int128", "UInt128", "Array", "Struct"):  # NumPy has no vector of these
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()

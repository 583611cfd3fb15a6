"""The user's data, whatever holds them: columns by name, and arrays that belong to their rows."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import suggestion
from glmmx.exceptions import DataError, FormulaError


class Table:
    """Read-only access to a pandas or polars frame, or to a dict of arrays."""

    def __init__(self, data: Any) -> None:
        self._is_polars = type(data).__module__.startswith("polars") and hasattr(data, "height")
        self._frame = data if self._is_polars else _as_frame(data)
        self._has_labels = isinstance(data, pd.DataFrame)
        self._adopted: dict[str, Any] = {}
        # A copy, since naming the index of a prediction would otherwise name the user's.
        self.index = pd.RangeIndex(len(data)) if self._is_polars else self._frame.index.copy()
        self._labels = {str(label): label for label in list(self._frame.columns)}

    def __contains__(self, name: str) -> bool:
        return name in self._labels or name in self._adopted

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Any:
        if name in self._adopted:
            return self._adopted[name]
        if name not in self._labels:
            raise self.unknown(name)
        column = self._frame[self._labels[name]]
        if self._is_polars:
            return _from_polars(column)
        if column.ndim != 1:
            raise DataError(f"The data have {column.shape[1]} columns called {name!r}. Keep one.")
        return column

    def adopt(self, name: str, values: Any) -> None:
        """Treat an array from outside the frame as a column, so that it loses the same rows."""
        self._adopted[name] = self.align(values, name)

    def align(self, values: Any, name: str) -> pd.Series:
        """Return one value for each row: a Series is matched by its index, an array by position."""
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if type(values).__module__.startswith("polars") and hasattr(values, "null_count"):
            values = _from_polars(values).array
        if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
            values = values[:, 0]
        try:
            series = pd.Series(values, copy=False)
        except (TypeError, ValueError):
            raise DataError(f"{name!r} must have one dimension, with a value a row.") from None
        if len(series) != len(self):
            raise DataError(
                f"{name!r} has length {len(series):,}, but the data have {len(self):,} rows."
            )
        by_label = isinstance(values, pd.Series) and self._has_labels
        if not by_label or series.index.equals(self.index):
            return series
        if series.index.is_unique and self.index.is_unique and self.index.isin(series.index).all():
            return series.reindex(self.index)
        raise DataError(
            f"The index of {name!r} does not match the index of the data. Make it a column of "
            "the data, or pass its .to_numpy() if its values are in the order of the rows."
        )

    def unknown(self, name: str) -> FormulaError:
        """Build the error for a column that is not there."""
        names = list(self._labels)
        if name in self.index.names:
            advice = " It is in the index: call reset_index() on the data."
        elif any(name in re.split(r"[\t;,\"]", each) for each in names):
            advice = " The columns were not split: read the file with sep=';', '\\t' or ','."
        elif self._has_labels and self._is_in_first_rows(name):
            advice = " It is among the values: read the file with skiprows= or header=."
        else:
            listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
            advice = suggestion(name, names) or f" The columns are: {listed or 'none'}."
        return FormulaError(f"Unknown column {name!r}.{advice}")

    def _is_in_first_rows(self, name: str) -> bool:
        """Whether a header was read as data, as it is below a title."""
        top = self._frame.head(10)
        return any(isinstance(each, str) and each == name for each in top.to_numpy().flat)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row of a frame
        return data.to_frame().T
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise DataError(
        f"The data must be a pandas or polars DataFrame or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    lengths = {name: len(each) for name, each in data.items() if pd.api.types.is_list_like(each)}
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        raise DataError(
            f"The columns differ in length: {short!r} has {lengths[short]:,} values "
            f"and {long!r} has {lengths[long]:,}."
        )
    try:
        return pd.DataFrame(dict(data), index=None if lengths else [0], copy=False)
    except (TypeError, ValueError) as error:
        raise DataError(f"The data do not form a table: {error}.") from None


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own conversion needs."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        categories = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_numpy(), categories, ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_numpy()))
    if column.dtype.is_integer() and column.null_count():
        numbers, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(numbers, missing))
    return pd.Series(column.to_numpy(), copy=False)

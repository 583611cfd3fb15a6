"""The user's data, whatever holds them: columns by name, and arrays that belong to their rows."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import suggestion
from glmmx._typing import Bools
from glmmx.exceptions import DataError, FormulaError
from glmmx.labels.containers import (
    as_frame,
    as_vector,
    collected,
    find_rows,
    has_row_labels,
    is_polars,
)

_SHOWN_COLUMNS = 12  # as many as fit in a message
_TOP_ROWS = 10  # searched for a header that was read as data


class Table:
    """Read-only access to a pandas or polars frame, or to a dict of arrays."""

    def __init__(self, data: Any) -> None:
        data = collected(data)
        self._is_polars = is_polars(data, "DataFrame")  # its columns are converted as they are read
        self._frame = data if self._is_polars else _as_frame(data)
        self._has_labels = has_row_labels(data)
        self._adopted: dict[str, Any] = {}
        # A copy, since naming the index of a prediction would otherwise name the user's.
        self.index = pd.RangeIndex(len(data)) if self._is_polars else self._frame.index.copy()
        self.n_given = len(self.index)  # the length of an array that goes with the data
        self._labels = {str(label): label for label in list(self._frame.columns)}

    @staticmethod
    def of(data: Any) -> "Table":
        """Return a table as it is, and anything else as a table."""
        return data if isinstance(data, Table) else Table(data)

    def __contains__(self, name: object) -> bool:
        return name in self._labels or name in self._adopted

    @property
    def names(self) -> list[str]:
        """The names of the user's columns."""
        return list(self._labels)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> Any:
        if name in self._adopted:
            return self._adopted[name]
        if name not in self._labels:
            raise self.unknown(name)
        column = self._frame[self._labels[name]]
        if self._is_polars:
            return pd.Series(as_vector(column), copy=False)
        if column.ndim != 1:
            raise DataError(f"The data have {column.shape[1]} columns called {name!r}. Keep one.")
        return column

    def adopt(self, name: str, values: Any) -> None:
        """Treat an array from outside the frame as a column, so that it loses the same rows."""
        self._adopted[name] = self.align(values, name)

    def align(self, values: Any, name: str) -> pd.Series:
        """Return one value for each row: a Series is matched by its index, an array by position."""
        series, has_index = _as_series(values, name)
        by_label = has_index and self._has_labels
        # A longer Series serves a selection of its rows, unless they may have been renumbered.
        is_selection = (
            by_label and len(series) > len(self) and not self.index.equals(pd.RangeIndex(len(self)))
        )
        if len(series) != len(self) and not is_selection:
            raise DataError(
                f"{name!r} has length {len(series):,}, but the data have {len(self):,} rows."
            )
        return _by_index(series, self.index, name) if by_label else series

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
            listed = ", ".join(map(repr, names[:_SHOWN_COLUMNS]))
            listed += ", ..." if len(names) > _SHOWN_COLUMNS else ""
            advice = suggestion(name, names) or f" The columns are: {listed or 'none'}."
        return FormulaError(f"Unknown column {name!r}.{advice}")

    def _is_in_first_rows(self, name: str) -> bool:
        """Whether a header was read as data, as it is below a title."""
        top = self._frame.head(_TOP_ROWS)
        return any(isinstance(each, str) and each == name for each in top.to_numpy().flat)


def select_rows(data: Any, subset: Any) -> Any:
    """Select rows of any kind of data, as ``data.loc[subset]`` does.

    Parameters
    ----------
    data : DataFrame or mapping
        A pandas or polars frame, or a dict of columns. Rows without labels are numbered from 0.
    subset : array_like, slice, callable or None
        Booleans, of which a missing one is false; or the labels of rows. A Series of booleans is
        matched by its index if the data have one. None selects all rows.

    Returns
    -------
    DataFrame
        A polars frame for a polars frame, and otherwise one of pandas.
    """
    if subset is None:
        return data
    data = collected(data)
    table = Table(data)
    subset = as_vector(subset(table._frame) if callable(subset) else subset)
    is_vector = pd.api.types.is_list_like(subset) and not isinstance(subset, tuple)
    if is_vector and pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        subset = table.align(subset, "subset").astype("boolean").to_numpy(bool, na_value=False)
    try:
        if table._is_polars:
            return data[np.atleast_1d(pd.Series(table.index).loc[subset])]
        return table._frame.loc[subset]
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset must be a boolean for each row, or labels of rows of the data: {error}"
        ) from None


def for_rows_used(values: Any, index: pd.Index, used: Bools, name: str) -> pd.Series:
    """Line up a vector with the rows that a model used.

    Parameters
    ----------
    values : array_like
        A Series is matched by its index. Anything else is matched by position, and has a value
        for each row of the data, or for each row used.
    index : Index
        The labels of the rows used.
    used : ndarray of bool
        Whether each row of the data was used.
    name : str
        What to call the vector in a message.

    Returns
    -------
    Series
        With that index. Masked and missing values are left in it as missing.
    """
    series, has_index = _as_series(values, name)
    is_whole = len(series) == len(used)
    if has_index:
        # Where labels repeat, only the positions can show which rows were left out.
        in_order = is_whole and series.index[used].equals(index)
        return _by_index(series[used] if in_order else series, index, name)
    if not is_whole and len(series) != len(index):
        raise DataError(
            f"{name!r} has length {len(series):,}, but the data have {len(used):,} rows"
            + (f", of which {len(index):,} were used." if len(index) < len(used) else ".")
        )
    return (series[used] if is_whole else series).set_axis(index)


def _as_series(values: Any, name: str) -> tuple[pd.Series, bool]:
    """Return a vector as a Series, and whether its index is the user's."""
    values = as_vector(values)
    if pd.api.types.is_list_like(values, allow_sets=False):
        with contextlib.suppress(TypeError, ValueError):
            return pd.Series(values, copy=False), isinstance(values, pd.Series)
    raise DataError(f"{name!r} must have one dimension, with a value a row.")


def _by_index(series: pd.Series, index: pd.Index, name: str) -> pd.Series:
    if series.index.equals(index):
        return series
    positions = find_rows(series.index, index)
    if positions is None:
        raise DataError(
            f"The index of {name!r} does not match the index of the data. Make it a column of "
            "the data, or pass its .to_numpy() if its values are in the order of the rows."
        )
    return series.iloc[positions].set_axis(index)


def _as_frame(data: Any) -> pd.DataFrame:
    frame = data.to_frame().T if isinstance(data, pd.Series) else as_frame(data)  # Series: one row
    if frame is None:
        raise DataError(
            f"The data must be a pandas or polars DataFrame or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    return frame

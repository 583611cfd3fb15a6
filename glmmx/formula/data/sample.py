"""Choose the rows to use, with one mask for everything that a model reads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import row_name
from glmmx._typing import Bools, Floats
from glmmx.exceptions import DataError
from glmmx.formula.data.columns import Column, read_column
from glmmx.formula.data.table import Table

_INFINITE = "Correct infinite values, or replace them by NaN to drop their rows."


@dataclass(frozen=True)
class Sample:
    """Clean copies of the columns that are read, for the rows that are used."""

    columns: Mapping[str, Column]
    index: pd.Index
    used: Bools  # (rows of the user's frame,)
    arrays: Mapping[str, Floats] = field(default_factory=dict)  # weights, offset, exposure, time

    def __len__(self) -> int:
        return len(self.index)

    def take(self, keep: Bools) -> "Sample":
        """Narrow the sample to some of its rows."""
        used = self.used.copy()
        used[self.used] = keep
        columns = {name: each.take(keep).without_unused() for name, each in self.columns.items()}
        arrays = {name: each[keep] for name, each in self.arrays.items()}
        return Sample(columns, self.index[keep], used, arrays)

    def repeats(self, other: "Sample") -> bool:
        """Whether the rows are those of another sample, as far as this one has columns."""
        return self.index.equals(other.index) and all(
            np.array_equal(column.values, other.columns[name].values)
            for name, column in self.columns.items()
        )

    def row(self, position: Any) -> str:
        """Name a row in a message."""
        return row_name(self.index, position)


def settle_argument(table: Table, role: str, value: Any) -> Any:
    """Return weights, an offset or an exposure as None, a name, a float or our own array."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = np.nan if np.ma.is_masked(value) else value.item()
    if isinstance(value, int | float | np.number):
        return float(value)
    if not pd.api.types.is_list_like(value, allow_sets=False):
        raise DataError(f"{role!r} must be a column's name or an array, not {value!r}.")
    return _floats(*read_column(table.align(value, role), role), role)


def _floats(column: Column, missing: Bools | None, name: str) -> Floats:
    if missing is None:
        return column.numbers(name)
    numbers = np.full(len(missing), np.nan)
    if not missing.all():
        numbers[~missing] = column.take(~missing).without_unused().numbers(name)
    return numbers


class Rows:
    """All the rows of the columns that are read, and where each column has no value."""

    def __init__(self, table: Table, names: Iterable[str], arguments: Mapping[str, Any]) -> None:
        self._index = table.index
        self.columns: dict[str, Column] = {}
        self.missing: dict[str, Bools] = {}  # by how a message names the column
        self.arrays: dict[str, Floats] = {}
        self._titles: dict[str, str] = {}
        named = [value for value in arguments.values() if isinstance(value, str)]
        for name in dict.fromkeys([*names, *named]):
            self.columns[name], missing = read_column(table[name], name)
            if missing is not None:
                self.missing[repr(name)] = missing
        for role, value in arguments.items():
            if isinstance(value, str):
                self._titles[role] = f"The {role} column {value!r}"
                self.arrays[role] = _floats(self.columns[value], self.gaps(value), value)
            elif value is not None:
                self._titles[role] = f"The {role} argument"
                self.arrays[role] = np.broadcast_to(value, len(table))
                if (missing := np.isnan(self.arrays[role])).any():
                    self.missing[f"The {role} argument"] = missing

    def gaps(self, name: str) -> Bools | None:
        """Return the rows in which a column is missing, if there are any."""
        return self.missing.get(repr(name))

    def excuse(self, name: str, rows: Bools) -> None:
        """Keep some rows whether or not a column is missing there; it gets an arbitrary value."""
        if (gaps := self.gaps(name)) is None:
            return
        column = self.columns[name]
        if gaps.all():
            self.columns[name] = Column(np.zeros(len(gaps)))
        else:
            values = np.where(gaps, column.values[gaps.argmin()], column.values)
            self.columns[name] = replace(column, values=values)
        if (rest := gaps & ~rows).any():
            self.missing[repr(name)] = rest
        else:
            del self.missing[repr(name)]

    def for_training(self, missing: str) -> Sample:
        """Keep the complete rows whose weight is not zero."""
        used = np.ones(len(self._index), dtype=bool)
        if "weights" in self.arrays:
            used &= self.arrays["weights"] != 0
        n_weightless = len(used) - np.count_nonzero(used)
        for title, gaps in self.missing.items():
            if missing == "raise" and (gaps := gaps & used).any():
                raise DataError(
                    f"{title} is missing in {gaps.sum():,} of {len(used):,} rows, first in "
                    f"{row_name(self._index, gaps.argmax())}. Fill them in, or pass missing='drop'."
                )
            used &= ~gaps
        if not used.any():
            causes = [
                f"{title} is missing in {gaps.sum():,}" for title, gaps in self.missing.items()
            ]
            causes += [f"the weight is zero in {n_weightless:,}"] if n_weightless else []
            raise DataError(
                "; ".join([f"No rows are left to fit: the data have {len(used):,} rows", *causes])
                + "."
            )
        sample = self._select(used)
        # Only here: new data are matched to the levels of the fit, however those were spelled.
        return replace(sample, columns={name: c.merged() for name, c in sample.columns.items()})

    def for_prediction(self) -> Sample:
        """Keep the complete rows."""
        used = np.ones(len(self._index), dtype=bool)
        for gaps in self.missing.values():
            used &= ~gaps
        return self._select(used)

    def _select(self, used: Bools) -> Sample:
        if used.all():
            columns, index = _copy(self.columns, len(used)), self._index.copy()
        else:
            columns = {name: each.take(used) for name, each in self.columns.items()}
            index = self._index[used]
        sample = Sample(
            {name: each.without_unused() for name, each in columns.items()}, index, used
        )
        for name, column in columns.items():
            if column.values.dtype.kind == "f":
                _refuse(sample, repr(name), column.values, np.isinf(column.values), _INFINITE)
        arrays = {role: values[used] for role, values in self.arrays.items()}
        for role, title in self._titles.items():
            values = arrays[role]
            _refuse(sample, title, values, np.isinf(values), _INFINITE)
            if role == "weights":
                _refuse(sample, title, values, values < 0, "Weights cannot be negative.")
            if role == "exposure":
                _refuse(sample, title, values, values <= 0, "An exposure must be positive.")
        return replace(sample, arrays=arrays)


def _copy(columns: Mapping[str, Column], n_rows: int) -> dict[str, Column]:
    # One large allocation is quicker than one for each column.
    block = np.empty((len(columns), n_rows))
    copies = {}
    for room, (name, column) in zip(block, columns.items(), strict=True):
        values = room.view(column.values.dtype)[:n_rows]
        values[:] = column.values
        copies[name] = replace(column, values=values)
    return copies


def _refuse(sample: Sample, title: str, values: Floats, bad: Bools, advice: str) -> None:
    if bad.any():
        first = bad.argmax()
        raise DataError(f"{title} is {values[first]:g} in {sample.row(first)}. {advice}")

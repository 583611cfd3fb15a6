"""The series along which residuals are correlated, and each row's time in its series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmx._typing import Floats, Ints
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import Column
from glmmx.formula.data.levels import factorize
from glmmx.formula.data.sample import Rows, Sample
from glmmx.formula.data.table import Table
from glmmx.formula.matrices.parts import Series


def series_columns(groups: str | None, table: Table) -> list[str]:
    """Return the columns whose combinations make the series: "a", "a:b" or "a/b"."""
    if groups is None:
        return []
    if not isinstance(groups, str):
        raise FormulaError("The groups of a correlation must be a column's name, or 'a:b'.")
    if groups in table:
        return [groups]
    names = [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|[^:/`])+", groups)]
    return names or [groups]


def row_positions(rows: Rows, names: Sequence[str], n_rows: int) -> Floats:
    """Count each row's place in its series, before any row is dropped."""
    columns = []
    for name in names:
        values, gaps = rows.columns[name].merged().values, rows.gaps(name)
        codes = factorize(values)[0]
        columns.append(Column(codes if gaps is None else np.where(gaps, -1, codes)))
    codes = _combine(columns, n_rows)
    sizes = np.bincount(codes)
    positions = np.empty(n_rows)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    positions[np.argsort(codes, kind="stable")] = np.arange(n_rows) - starts
    return positions


def read_series(time: str | None, names: Sequence[str], sample: Sample) -> Series:
    """Return the series of the rows used, refusing a time that repeats within one."""
    for name in names:
        sample.columns[name].check_identifiers(name)
    codes = _combine([sample.columns[name] for name in names], len(sample))
    if time is None:
        return Series(codes, sample.arrays["position"].copy())
    times = _as_time(sample.columns[time], time)
    order = np.lexsort((times, codes))
    repeated = (np.diff(codes[order]) == 0) & (np.diff(times[order]) == 0)
    if repeated.any():
        first, second = order[repeated.argmax() :][:2]
        where = [f"{name} = {sample.columns[name].to_pandas()[first]}" for name in names]
        raise DataError(
            f"The time {time!r} is repeated within a series ({', '.join(where) or 'all rows'}): "
            f"{sample.row(first)} and {sample.row(second)} both have "
            f"{sample.columns[time].to_pandas()[first]}. Give groups= that tell them apart."
        )
    return Series(codes, times)


def _combine(columns: Sequence[Column], n_rows: int) -> Ints:
    codes: Ints = np.zeros(n_rows, dtype=np.intp)
    for column in columns:
        inner, levels = column.factorized()
        codes = factorize(codes * len(levels) + inner)[0]
    return codes


def _as_time(column: Column, name: str) -> Floats:
    levels = column.levels
    if isinstance(levels, pd.PeriodIndex):
        levels = levels.to_timestamp()
    if isinstance(levels, pd.DatetimeIndex):
        local = levels.tz_localize(None)
        if (local == local.normalize()).all():  # whole days stay whole when the clocks change
            levels = local
        levels = levels - levels.min()
    if isinstance(levels, pd.TimedeltaIndex):
        return np.asarray((levels / pd.Timedelta(days=1)).to_numpy()[column.values])
    return column.numbers(name)

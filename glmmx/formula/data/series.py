"""The series along which residuals are correlated, and each row's time in its series."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.formula.data.columns import Column, combination_codes
from glmmx.formula.data.levels import factorize
from glmmx.formula.data.sample import Rows, Sample
from glmmx.formula.data.table import Table
from glmmx.formula.matrices.parts import Axis, Series
from glmmx.formula.request import SeriesRequest
from glmmx.linalg.indexing import occurrences

_RANK = "rank of "


def series_keys(request: SeriesRequest, table: Table) -> list[str]:
    """Return the columns whose combinations make the series."""
    groups, by = request.groups, [request.by] if request.by else []
    if groups is None or groups in table:
        return list(dict.fromkeys(filter(None, [groups, *by])))
    names = [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|[^:/`])+", groups)]
    return list(dict.fromkeys([*(names or [groups]), *by]))


def note_places(request: SeriesRequest, keys: Sequence[str], rows: Rows, n_rows: int) -> None:
    """Record each row's position or rank before rows are dropped, so that a gap keeps its lag."""
    if not request.axes:
        rows.arrays["position"] = _positions(rows, keys, n_rows)
    for name in request.axes:
        column, gaps = rows.columns[name], rows.gaps(name)
        if column.ordered:
            rows.arrays[_RANK + name] = column.values.astype(float)
        elif request.by_rank:
            there = np.arange(n_rows) if gaps is None else np.flatnonzero(~gaps)
            codes, labels = column.take(there).factorized()
            if (values := as_numbers(labels)) is not None:
                rows.arrays[_RANK + name] = ranks = np.zeros(n_rows)
                ranks[there] = np.argsort(np.argsort(values))[codes]


def _positions(rows: Rows, names: Sequence[str], n_rows: int) -> Floats:
    """Count each row's place in its series, before any row is dropped."""
    columns = []
    for name in names:
        values, gaps = rows.columns[name].merged().values, rows.gaps(name)
        codes = factorize(values)[0]
        columns.append(Column(codes if gaps is None else np.where(gaps, -1, codes)))
    return occurrences(combination_codes(columns, n_rows)).astype(float)


def read_series(request: SeriesRequest, keys: Sequence[str], sample: Sample) -> Series:
    """Return the series of the rows used, and the columns that place them."""
    axes = {name: _axis(name, sample) for name in (*keys, *request.axes)}
    for name in keys:
        sample.columns[name].check_identifiers(name)
    return Series(
        combination_codes([sample.columns[name] for name in keys], len(sample)),
        tuple(axes[name] for name in keys),
        tuple(axes[name] for name in request.axes),
        axes[request.by] if request.by else None,
        sample.arrays.get("position"),
    )


def _axis(name: str, sample: Sample) -> Axis:
    codes, labels = sample.columns[name].factorized()
    values, ranks = as_numbers(labels), None
    if _RANK + name in sample.arrays:
        ranks = np.zeros(len(labels))
        ranks[codes] = sample.arrays[_RANK + name]
    return Axis(name, codes, labels, values, ranks)


def as_numbers(levels: pd.Index) -> Floats | None:
    """Return numbers as they are and times in days; None for labels."""
    if isinstance(levels, pd.PeriodIndex):
        levels = levels.to_timestamp()
    if isinstance(levels, pd.DatetimeIndex):
        local = levels.tz_localize(None)
        if (local == local.normalize()).all():  # whole days stay whole when the clocks change
            levels = local
        levels = levels - levels.min()
    if isinstance(levels, pd.TimedeltaIndex):
        levels = levels / pd.Timedelta(days=1)
    return levels.to_numpy(dtype=float) if levels.dtype.kind in "biuf" else None

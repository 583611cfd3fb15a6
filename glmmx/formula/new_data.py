"""What new data must give beside X and Z: weights, offsets, trials, and residual series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import Column, conform
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.sample import Rows, Sample, settle_argument
from glmmx.formula.data.series import note_places, read_series
from glmmx.formula.data.table import Table
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.matrices.parts import Series
from glmmx.formula.request import SeriesRequest
from glmmx.formula.uses import Uses

_SAME_TRIALS = 1e-12  # a relative difference that is only the rounding of s + (n - s)


def argument(table: Table, role: str, given: Any, trained: Any) -> Any:
    """Return the weights, offset or exposure that is given, or else what the fit's implies."""
    if given is not None:
        return settle_argument(table, role, given)
    if role == "weights" and isinstance(trained, str):
        return trained if trained in table else None
    if isinstance(trained, np.ndarray) and role != "weights":
        raise DataError(
            f"The {role} was given as an array, so new data need their own: pass {role}=."
        )
    return None if isinstance(trained, np.ndarray) else trained


def level_positions(table: Table, name: str, trained: Column) -> Floats:
    """Return each row's position among a column's training levels; NaN if it is missing."""
    sample = Rows(table, [name], {}).for_prediction()
    codes, labels = sample.columns[name].factorized()
    positions = match_levels(trained.factorized()[1], labels)
    if (positions < 0).any():
        raise DataError(
            f"{name!r} has the level {labels[positions < 0].tolist()[0]!r}, whose residual "
            "variance the fit has not seen."
        )
    found = np.full(len(table), np.nan)
    found[sample.used] = positions[codes]
    return found


def series(
    table: Table, used: Bools, request: SeriesRequest, keys: Sequence[str], trained: Sample
) -> tuple[Series, Sample]:
    """Return the residual series of the used rows that have a time or place, and those rows."""
    rows = Rows(table, [*keys, *request.axes], {})
    for name, column in rows.columns.items():
        rows.columns[name] = conform(column, trained.columns[name])
    note_places(request, keys, rows, len(table))
    rows.missing["A predictor"] = ~used
    sample = rows.for_prediction()
    return read_series(request, keys, sample), sample


def trials(table: Table, uses: Uses, trained: Sample) -> Floats:
    """Return each row's successes plus failures; NaN where the data do not determine them.

    New data may lack s in ``cbind(s, n - s)``. So a missing value is filled with 0 and then with
    1, and a total counts as known if it is the same both times.
    """
    response, totals = uses.parsed.response, []
    names = uses.columns(response)
    rows = Rows(table, [name for name in names if name in table], {})
    for guess in (0.0, 1.0):
        columns = {}
        for name in names:
            values, gaps = np.full(len(table), guess), rows.gaps(name)
            if name in table:
                there = np.ones(len(table), dtype=bool) if gaps is None else ~gaps
                own = conform(rows.columns[name].take(there), trained.columns[name])
                values[there] = own.numbers(name)
            columns[name] = Column(values)
        reader = Reader(uses.variables, Sample(columns, table.index, np.ones(len(table), bool)))
        try:
            counts = [reader[each].column.numbers(each.name) for each in response]
        except (DataError, FormulaError):
            return np.full(len(table), np.nan)
        totals.append(np.column_stack(counts).sum(axis=1))
    return np.where(np.isclose(totals[0], totals[1], rtol=_SAME_TRIALS), totals[0], np.nan)

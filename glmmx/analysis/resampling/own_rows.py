"""The rows of each of many responses: those in which it and the model's other columns are there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Bools, Floats
from glmmx.analysis.resampling import responses
from glmmx.exceptions import DataError
from glmmx.formula.data.columns import read_column
from glmmx.formula.data.table import for_rows_used
from glmmx.specification import Specification


@dataclass(frozen=True)
class OwnResponse:
    """One response, and the model on its rows."""

    spec: Specification
    y: Floats
    note: str  # about values that could not be used


class OwnRows:
    """Reads responses, and builds the model once for each set of rows."""

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._candidates = (spec.recipe and spec.recipe.candidates) or spec.matrices
        self._models = {spec.matrices.used.tobytes(): spec}

    def read(self, given: Any, name: str) -> OwnResponse:
        """Return a response, given for all rows of the data or for those that the model uses."""
        spec = self._spec
        if np.ndim(given) != 1:
            return OwnResponse(spec, responses.read(spec, given, name), "")
        rows = self._candidates
        try:
            values = for_rows_used(given, rows.index, rows.used, name)
        except DataError:
            rows = spec.matrices
            values = for_rows_used(given, rows.index, rows.used, name)
        column, missing = read_column(values, name)
        there = np.ones(len(values), dtype=bool) if missing is None else ~missing
        if not there.all() and spec.recipe and spec.recipe.request.missing == "raise":
            raise DataError(f"The {name} is missing in {(~there).sum():,} rows: missing='raise'.")
        if not there.any():
            raise DataError(f"The {name} is missing in every row.")
        y = responses.as_numbers(spec, column.take(there).without_unused(), rows.index[there], name)
        used = rows.used.copy()
        used[used] = there
        if (key := used.tobytes()) not in self._models:
            self._models[key] = self._model_on(used, y, name)
        return OwnResponse(self._models[key], y, self._left_out(given))

    def _model_on(self, used: Bools, y: Floats, name: str) -> Specification:
        spec, keep = self._spec, used[self._candidates.used]
        response = replace(spec.response, name=name, values=y)
        if spec.recipe is None:
            recipe = spec.reader and spec.reader.with_rows(np.flatnonzero(keep))
            matrices = spec.matrices.take(np.flatnonzero(keep))
            matrices = replace(matrices, used=used, response=response)
        else:
            recipe, matrices = spec.recipe.retrained(keep, response)
        return Specification.build(spec.formula, recipe, matrices, spec.options)

    def _left_out(self, given: Any) -> str:
        """Tell of values in rows that were dropped, if the model's response may be the cause."""
        spec = self._spec
        if len(given) != len(spec.matrices.used) or (spec.recipe and spec.recipe.knows_candidates):
            return ""
        count = int(pd.Series(given).notna().sum())
        count -= for_rows_used(given, spec.matrices.index, spec.matrices.used, "").count()
        return f"Its {count:,} values in rows that the model dropped are left out." if count else ""

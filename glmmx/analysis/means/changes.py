"""The pairs of predictions whose differences are marginal effects: one pair for each variable."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.analysis.means import trends
from glmmx.analysis.means.steps import JUMP, Steps
from glmmx.analysis.prediction import new_rows
from glmmx.exceptions import ModelError
from glmmx.formula.fixed_inputs import ColumnFactor
from glmmx.formula.matrices.coding import WIDE_TERM
from glmmx.linalg.indexing import as_dense
from glmmx.postestimation.covariates import Rows
from glmmx.postestimation.targets import needs_dispersion
from glmmx.specification import Specification

PLACES = ("overall", "mean", "median", "zero", "all")
_STEP = 2.0**-13  # along the difference between two levels, taken as a covariate


class Change(NamedTuple):
    """The rows before and after a variable changes by a width, and its values; NaN for a factor."""

    name: str
    low: Rows
    high: Rows
    width: Floats | float
    values: Floats | float


@dataclass(frozen=True)
class Changes:
    """The arguments of `GLMMResults.get_margeff` that say where, and by how much."""

    spec: Specification
    at: str
    atexog: Mapping[str, Any]
    dummy: bool
    count: bool
    which: str

    @cached_property
    def _training(self) -> pd.DataFrame:
        """The variables; in a model of arrays, the columns of X."""
        if self.spec.recipe is not None:
            return self.spec.recipe.frame.reset_index(drop=True)
        columns = self.spec.matrices.fixed
        return pd.DataFrame(as_dense(columns.values), columns=list(columns.names))

    @cached_property
    def _covariates(self) -> list[str]:
        if self.spec.recipe is not None:
            return trends.covariates(self.spec.recipe)
        return list(self._training.columns[self._training.nunique() > 1])

    @property
    def _variables(self) -> list[str]:
        return list(self.spec.recipe.fixed_variables) if self.spec.recipe else self._covariates

    @cached_property
    def _frame(self) -> pd.DataFrame:
        frame = self._training.copy()
        if self.at in ("mean", "median", "zero"):
            for name in self._covariates:
                frame[name] = self._summary(frame[name].to_numpy(dtype=float)[:, None])[0]
        if self.at == "zero":
            for name in (each for each in self._variables if each not in self._covariates):
                frame[name] = self._levels(name)[1]
        for name, value in self.atexog.items():
            check_choice("variable in atexog", name, list(frame))
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise ModelError(f"atexog[{name!r}] must be one value, not {value!r}.")
            frame[name] = value
        return frame

    def _summary(self, columns: Floats) -> Floats:
        repeats = self.spec.records.repeats
        if self.at == "median":
            return np.median(
                columns if repeats is None else columns.repeat(repeats.astype(int), 0), 0
            )
        mean = np.average(columns, axis=0, weights=self.spec.records.frequencies)
        return mean * (self.at == "mean")

    def _rows(self, **changed: Any) -> Rows:
        spec, frame = self.spec, self._frame.assign(**changed)
        is_marginal, residual = self.which == "marginal", needs_dispersion(spec.family, self.which)
        given = dict.fromkeys(("offset", "exposure", "weights"))
        if spec.recipe is not None:
            for role in ("offset", "exposure"):
                if isinstance(values := getattr(spec.recipe.request, role), np.ndarray):
                    given[role] = values[spec.matrices.used]
        data = frame if spec.recipe else None
        rows = new_rows.read(
            spec, data, (), omitted=is_marginal, residual=residual, arguments=given
        ).rows
        if spec.recipe is None:
            rows = replace(rows, fixed=spec.stacking.fixed(frame.to_numpy(dtype=float), None))
        return self._typical(rows) if self.at in ("mean", "median") else rows

    def _typical(self, rows: Rows) -> Rows:
        """Give all rows the same columns, so that a factor's indicators are at their mean too."""
        count = self.spec.stacking.count
        both = np.column_stack([as_dense(rows.fixed), rows.offset])
        typical = np.array([self._summary(each) for each in np.split(both, count)])
        typical = typical.repeat(len(rows) // count, axis=0)
        return replace(rows, fixed=typical[:, :-1], offset=typical[:, -1])

    @cached_property
    def _factors(self) -> dict[str, ColumnFactor]:
        assert self.spec.recipe is not None
        return self.spec.recipe.fixed_inputs().column_factors()

    def _levels(self, name: str) -> tuple[str, Any, list[Any]]:
        """Return what the formula calls a factor, its reference level, and its other levels."""
        assert self.spec.recipe is not None
        if (own := self._factors.get(name)) is None:
            column = self.spec.recipe.fixed_inputs().reader.sample.columns[name]
            first, *others = column.factorized()[1].tolist()
            return name, first, others
        first, *others = own.from_reference.tolist()
        return own.expression.name, first, others

    @cached_property
    def too_wide(self) -> list[str]:
        """The factors that are left out, for their many levels."""
        factors = (each for each in self._variables if each not in self._covariates)
        return [name for name in factors if self._training[name].nunique() > WIDE_TERM]

    def __iter__(self) -> Iterator[Change]:
        """Yield those of the factors and then of the covariates, as patsy orders their columns."""
        for name in self._variables:
            if name not in self._covariates and name not in self.too_wide:
                yield from self._of_factor(name)
        yield from map(self._of_covariate, self._covariates)

    def _of_factor(self, name: str) -> Iterator[Change]:
        spelled, reference, others = self._levels(name)
        low, here = self._rows(**{name: reference}), self._rows()
        for level in others:
            title, high = f"{spelled}[T.{level}]", self._rows(**{name: level})
            if self.dummy:
                yield Change(title, low, high, 1.0, np.nan)
                continue
            step = _STEP * sparse.csr_array(high.fixed - low.fixed)
            sides = (replace(here, fixed=sparse.csr_array(here.fixed) + s * step) for s in (-1, 1))
            yield Change(title, next(sides), next(sides), 2 * _STEP, np.nan)

    def _of_covariate(self, name: str) -> Change:
        seen, values = self._training[name], self._frame[name].to_numpy(dtype=float)
        is_binary = set(seen) == {0, 1}
        if self.dummy and is_binary:
            return Change(name, self._rows(**{name: 0}), self._rows(**{name: 1}), 1.0, np.nan)
        is_count = self.count and not is_binary and (seen % 1 == 0).all()
        if self.spec.recipe is not None:
            for term, columns in self.spec.recipe.fixed_inputs().switches().items():
                if name in columns and not is_count:
                    raise ModelError(
                        f"The model jumps in {name!r}, through {term!r}, so no slope sums its "
                        "effect up. Make that factor a column, or use emtrends with at=."
                    )
        if is_count:
            low, high = (self._rows(**{name: values + each}) for each in (-1.0, 1.0))
            return Change(name, low, high, 2.0, values)
        return self._slope(name, values)

    def _slope(self, name: str, values: Floats) -> Change:
        steps = Steps.of(self._training[name], self.spec.recipe)

        def over(step: Floats) -> tuple[Rows, Rows]:
            return steps.sides(values, step, lambda moved: self._rows(**{name: moved}))

        step = steps.at(values)
        low, high = over(step)
        if steps.is_transformed:
            at_end = np.isin(values, [steps.seen.min(), steps.seen.max()])
            rows = np.flatnonzero(np.tile(at_end, self.spec.stacking.count))
            near, far = (
                sparse.csr_array(b.fixed - a.fixed) for a, b in ((low, high), over(2 * step))
            )
            usual = abs(near).sum() / near.shape[0] * len(rows)  # should it be flat at both ends
            if abs(near - far / 2)[rows].sum() > JUMP * max(abs(near[rows]).sum(), usual):
                raise ModelError(
                    f"The model has no finite slope in {name!r} at the end of its range, or "
                    "one too steep to measure. Use at='mean', or emtrends with at=."
                )
        return Change(name, low, high, 2 * step, values)

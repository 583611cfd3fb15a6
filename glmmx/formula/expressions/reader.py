"""The checked value of each variable on one sample, evaluated once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Floats, Ints
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import Column, read_column
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.sample import Sample
from glmmx.formula.expressions.contrasts import as_contrast
from glmmx.formula.expressions.variables import Variable
from glmmx.formula.grammar.tokens import Expression

_SHOWN_INPUTS = 3  # columns whose values a message lists


@dataclass(frozen=True)
class Value:
    """A column or a matrix of numbers, with the contrast that C() asked for."""

    column: Column  # its values have two dimensions for a spline or cbind()
    contrast: Any = None

    @cached_property
    def factorized(self) -> tuple[Ints, pd.Index]:
        """Codes and levels."""
        return self.column.factorized()

    def take(self, rows: Ints) -> "Value":
        """Copy some rows."""
        return Value(self.column.take(rows), self.contrast)


class Reader:
    """Evaluates the variables of a model on some rows, unless their values there are ``known``."""

    def __init__(
        self,
        variables: Mapping[Expression, Variable],
        sample: Sample,
        known: Mapping[Expression, Value] | None = None,
    ) -> None:
        self.variables = variables
        self.sample = sample
        self._values: dict[Expression, Value] = dict(known or {})

    def __getitem__(self, expression: Expression) -> Value:
        if expression not in self._values:
            self._values[expression] = self._evaluate(expression)
        return self._values[expression]

    def numbers(self, expression: Expression) -> Floats:
        """Return a variable that must be one column of numbers."""
        numbers = self[expression].column.numbers(expression.name)
        if numbers.ndim > 1:
            raise FormulaError(f"{expression.name!r} has {numbers.shape[1]} columns, not one.")
        return numbers

    def factor(self, expression: Expression) -> tuple[Ints, pd.Index]:
        """Return the codes and levels of a variable that is read as a factor."""
        if self[expression].column.values.ndim > 1:
            raise FormulaError(f"{expression.name!r} has several columns, so it is not a factor.")
        return self[expression].factorized

    def _evaluate(self, expression: Expression) -> Value:
        variable = self.variables[expression]
        if variable.bare is not None:
            return Value(self.sample.columns[variable.bare])
        result = variable.evaluate(self.sample)
        if expression.function == "offset" and np.isscalar(result):
            result = np.full(len(self.sample), result)
        if not all(hasattr(result, part) for part in ("data", "contrast", "levels")):
            return Value(self._column(result, variable))
        column = self._column(result.data, variable)  # patsy's C() wraps its arguments
        if column.values.ndim > 1:
            raise FormulaError(f"{variable.name!r} has several columns, so it is not a factor.")
        codes, levels = column.factorized()
        column = replace(column, values=codes, levels=levels, declared=True)
        if result.levels is not None:
            column = _with_levels(column, result.levels, variable.name)
            if result.contrast is None:  # a contrast may count on every level
                column = column.without_unused()
        return Value(column, as_contrast(result.contrast))

    def _column(self, result: Any, variable: Variable) -> Column:
        if not isinstance(result, pd.Series | pd.Categorical | pd.Index):
            try:
                result = np.asarray(result)
            except ValueError:
                raise FormulaError(f"The parts of {variable.name!r} differ in length.") from None
            result = result[:, 0] if result.shape[1:] == (1,) else result
        if result.shape[:1] != (len(self.sample),) or result.ndim > 2 or result.size == 0:
            raise FormulaError(
                f"{variable.name!r} must have a value for each of the {len(self.sample):,} rows "
                f"used, but has shape {result.shape}. Make it a column of the data."
            )
        if isinstance(result, pd.Series):
            result = self._in_row_order(result, variable)
        if result.ndim == 1:
            column, bad = read_column(pd.Series(result, copy=False), variable.name)
        elif result.dtype.kind in "biuf":
            column, bad = Column(result.astype(np.float64, copy=False)), None
        else:
            raise DataError(f"{variable.name!r} has several columns, which must all be numeric.")
        if column.values.dtype.kind == "f":
            finite = np.isfinite(column.values.reshape(len(self.sample), -1)).all(axis=1)
            bad = ~finite if bad is None else bad | ~finite
        if bad is not None and bad.any():
            raise self._undefined(variable, int(bad.argmax()))
        return column.without_unused()

    def _in_row_order(self, result: pd.Series, variable: Variable) -> pd.Series:
        expected = self.sample.index
        if result.index.equals(expected):
            return result
        if result.index.is_unique and expected.is_unique and expected.isin(result.index).all():
            return result.reindex(expected)
        raise DataError(
            f"The index of {variable.name!r} does not match the index of the data. Make it a "
            "column, or add .to_numpy() if its values are in the order of the rows."
        )

    def _undefined(self, variable: Variable, row: int) -> DataError:
        inputs = [
            f", where {name!r} is {self.sample.columns[name].to_pandas()[row]}"
            for name in variable.columns[:_SHOWN_INPUTS]
        ]
        return DataError(
            f"{variable.name!r} is infinite or undefined in {self.sample.row(row)}"
            f"{''.join(inputs)}. Change the expression, or leave such rows out."
        )


def _with_levels(column: Column, wanted: Any, name: str) -> Column:
    codes, labels = column.factorized()
    levels = pd.Index(list(wanted) if np.iterable(wanted) else [wanted], tupleize_cols=False)
    if not all(map(pd.api.types.is_hashable, levels)) or not levels.is_unique:
        raise FormulaError(f"The levels given in {name!r} must be a list of distinct labels.")
    positions = match_levels(levels, labels)[codes]
    if (positions < 0).any():
        stray = labels[codes[positions < 0][:1]].tolist()[0]
        raise DataError(f"The value {stray!r} is not among the levels given in {name!r}.")
    return Column(positions, levels, declared=True, ordered=True)

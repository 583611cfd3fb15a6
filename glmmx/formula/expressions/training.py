"""The variables as the fit saw them, and a check that they mean the same on new rows."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import Column
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.sample import Sample
from glmmx.formula.expressions.reader import Reader, Value
from glmmx.formula.expressions.variables import Variable
from glmmx.formula.grammar.tokens import Expression

_PROBED_ROWS = 3  # the first, the middle and the last
# Differences this small are rounding: relative to a value, and to the largest in its column.
_RTOL, _ATOL = 1e-9, 1e-12


class Training:
    """The training rows, and the values of the variables that may change after the fit."""

    def __init__(
        self,
        variables: Mapping[Expression, Variable],
        sample: Sample,
        kept: dict[Expression, Value],
    ) -> None:
        self.sample = sample
        self._variables, self._kept = variables, kept
        self._probed: set[Expression] = set()

    @classmethod
    def of(cls, reader: Reader, expressions: Iterable[Expression]) -> "Training":
        """Keep what a reader of the training rows has found."""
        kept = {each: reader[each] for each in expressions if reader.variables[each].is_opaque}
        return cls(reader.variables, reader.sample, kept)

    def reader(self) -> Reader:
        """Return a reader of the training rows."""
        return Reader(self._variables, self.sample, self._kept)

    def reader_with(
        self, name: str, values: Floats, variables: Mapping[Expression, Variable]
    ) -> Reader:
        """Return a reader of the training rows, with other numbers in one column."""
        sample = replace(self.sample, columns={**self.sample.columns, name: Column(values)})
        kept = {k: each for k, each in self._kept.items() if name not in variables[k].columns}
        return Reader(variables, sample, kept)

    def check_unchanged(self) -> None:
        """Refuse if some variable no longer has its training values."""
        for expression, value in self._kept.items():
            if not self._gives(expression, self.sample, value.column):
                raise FormulaError(
                    f"{expression.name!r} no longer gives the values that were fitted: a function "
                    "or a name in it has changed since, or is random. Make it a column of the "
                    "data, or fit the model again."
                )

    def take(self, rows: Ints) -> "Training":
        """Return some of the rows, in any order and with repeats."""
        kept = {each: value.take(rows) for each, value in self._kept.items()}
        return Training(self._variables, _rows_of(self.sample, rows), kept)

    def read(
        self, new: Sample, expressions: Iterable[Expression], known: Mapping[Expression, Value]
    ) -> Reader:
        """Return a reader of new rows; or refuse, if a variable is not the fit's function of them.

        The columns must have the training types, as `conform` gives them.
        """
        if new.repeats(self.sample):
            return Reader(self._variables, new, {**self._kept, **known})
        reader = Reader(self._variables, new, known)
        for each in expressions:
            if self._variables[each].bare is None and each not in known and len(new):
                self._check(each, reader)
        return reader

    def _check(self, expression: Expression, new: Reader) -> None:
        if self._rows_stand_alone(expression) and self._joins(expression, new):
            return
        self.check_unchanged()
        raise FormulaError(
            f"{expression.name!r} cannot be evaluated on new data, because its value in "
            "a row does not follow from that row alone. Make it a column of the data, or "
            "use center(), scale(), poly() or bs(), which remember the training data."
        )

    def _rows_stand_alone(self, expression: Expression) -> bool:
        if expression not in self._probed:
            whole = self.reader()[expression].column
            for row in np.linspace(0, len(self.sample) - 1, _PROBED_ROWS).astype(int)[:, None]:
                if not self._gives(expression, _rows_of(self.sample, row), whole.take(row)):
                    return False
            self._probed.add(expression)
        return True

    def _joins(self, expression: Expression, new: Reader) -> bool:
        """Say whether the training rows and the new ones keep their values when read together."""
        if expression not in self._kept:
            return True
        parts = self._kept[expression].column, new[expression].column
        names, old = self._variables[expression].columns, self.sample
        columns = {
            name: replace(own, values=np.concatenate([old.columns[name].values, own.values]))
            for name, own in new.sample.columns.items()
            if name in names
        }
        both = Sample(columns, old.index.append(new.sample.index), old.used)
        whole = self._evaluate(expression, both)
        halves = np.split(np.arange(len(both)), [len(old)])
        return whole is not None and all(map(_same, parts, map(whole.take, halves)))

    def _gives(self, expression: Expression, sample: Sample, expected: Column) -> bool:
        found = self._evaluate(expression, sample)
        return found is not None and _same(expected, found)

    def _evaluate(self, expression: Expression, sample: Sample) -> Column | None:
        try:
            return Reader(self._variables, sample)[expression].column
        except (DataError, FormulaError):
            return None


def _rows_of(sample: Sample, rows: Ints) -> Sample:
    columns = {name: each.take(rows) for name, each in sample.columns.items()}
    arrays = {name: each[rows] for name, each in sample.arrays.items()}
    return Sample(columns, sample.index[rows], np.ones(len(rows), dtype=bool), arrays)


def _same(first: Column, second: Column) -> bool:
    if first.values.shape != second.values.shape:
        return False
    if first.levels is None and second.levels is None:
        size = np.abs(first.values.astype(float)).max()
        return np.allclose(first.values, second.values, rtol=_RTOL, atol=_ATOL * size)
    (codes, levels), (others, labels) = first.factorized(), second.factorized()
    return np.array_equal(codes, match_levels(levels, labels)[others])

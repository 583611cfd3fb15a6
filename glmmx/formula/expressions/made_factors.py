"""Factors that a formula makes by grouping other values, such as ``C(week > 3)``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmx.formula.data.levels import factorize
from glmmx.formula.expressions.reader import Reader, Value
from glmmx.formula.grammar.tokens import Expression


@dataclass(frozen=True)
class MadeFactor:
    """Such a variable, with one row of its value for each level."""

    expression: Expression
    columns: tuple[str, ...]  # that it reads
    levels: pd.Index
    value: Value


def made_factor(expression: Expression, reader: Reader) -> MadeFactor | None:
    """Describe a variable that has levels or two values, unless it only renames a column's."""
    variable, value = reader.variables[expression], reader[expression]
    if variable.bare is not None or value.column.values.ndim > 1:
        return None
    codes, levels = value.factorized
    present, first = np.unique(codes, return_index=True)
    if not (value.column.is_factor or len(present) == 2):
        return None
    inputs = np.zeros(len(codes), dtype=np.intp)
    for name in variable.columns:
        own, labels = reader.sample.columns[name].factorized()
        inputs = factorize(inputs * len(labels) + own)[0]
    if inputs.max() + 1 == len(present):
        return None
    return MadeFactor(expression, variable.columns, levels[present], value.take(first))

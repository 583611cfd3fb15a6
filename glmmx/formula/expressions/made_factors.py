"""Factors that a formula makes by grouping other values, such as ``C(week > 3)``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmx.formula.data.columns import combination_codes
from glmmx.formula.expressions.reader import Reader, Value
from glmmx.formula.grammar.tokens import Expression


@dataclass(frozen=True)
class MadeFactor:
    """A factor that is computed from columns, with its value at each of its levels."""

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
    inputs = combination_codes([reader.sample.columns[n] for n in variable.columns], len(codes))
    if inputs.max() + 1 == len(present):
        return None
    return MadeFactor(expression, variable.columns, levels[present], value.take(first))

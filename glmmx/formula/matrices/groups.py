"""Grouping factors as integer codes, with the effects that vary over them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmx._typing import Ints
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.levels import as_text, factorize, match_levels
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.parser import Bar
from glmmx.formula.matrices.coding import Design, allocate
from glmmx.formula.matrices.parts import Grouping


class GroupDesign:
    """The levels of one grouping factor and the coding of its bars, from the training rows."""

    def __init__(self, name: str, bars: Sequence[Bar], reader: Reader) -> None:
        self.name = name
        self._parts = bars[0].group
        self._designs = [Design(bar.effects, reader) for bar in bars]
        self._names = tuple(name for design in self._designs for name in design.names)
        if len(set(self._names)) < len(self._names):
            raise FormulaError(f"The random effects of {name!r} repeat a name: {self._names}.")
        self._blocks: list[tuple[int, str]] = []
        for bar, design in zip(bars, self._designs, strict=True):
            width = len(design.names)
            self._blocks += [(width, bar.name)] if bar.correlated else [(1, bar.name)] * width
        self._part_levels = [reader.factor(part)[1] for part in self._parts]
        self._pairs: list[Ints] = []  # for each further part, the combinations that occur

    def train(self, reader: Reader) -> Grouping:
        """Learn which combinations of the parts occur, and code the training rows."""
        self._check_identifiers(reader)
        codes, self._levels = reader.factor(self._parts[0])
        for part in self._parts[1:]:
            inner, labels = reader.factor(part)
            codes, pairs = factorize(codes * len(labels) + inner)
            self._pairs.append(pairs)
            self._levels = _join(self._levels, pairs // len(labels), labels, pairs % len(labels))
        self._check_levels()
        is_shared = codes is reader[self._parts[0]].column.values
        return self._grouping(reader, codes.copy() if is_shared else codes, None)

    def _check_identifiers(self, reader: Reader) -> None:
        for variable in (reader.variables[part] for part in self._parts):
            for name in [variable.bare] if variable.bare else sorted(variable.factor_columns):
                reader.sample.columns[name].check_identifiers(name)

    def _check_levels(self) -> None:
        if len(self._levels) < 2:
            raise DataError(
                f"The grouping factor {self.name!r} has only one level, "
                f"{self._levels.tolist()[0]!r}, in the rows used. A variance needs at least two."
            )
        has_text = any(levels.dtype.kind == "O" for levels in self._part_levels)
        if self._pairs and has_text and not self._levels.is_unique:
            raise DataError(
                f"Two different levels of {self.name!r} are both called "
                f"{self._levels[self._levels.duplicated()][0]!r}. Take the ':' out of the labels."
            )

    def evaluate(self, reader: Reader, levels_wanted: bool) -> Grouping:
        """Code new rows, with -1 for a level that training did not see."""
        if not levels_wanted:
            return self._grouping(reader, np.full(len(reader.sample), -1), None)
        if len(reader.sample) == 0:
            return self._grouping(reader, np.empty(0, dtype=np.intp), self._levels[:0])
        self._check_identifiers(reader)
        own, labels = reader.factor(self._parts[0])
        codes = match_levels(self._part_levels[0], labels)[own]
        further = zip(self._parts[1:], self._part_levels[1:], self._pairs, strict=True)
        for part, levels, pairs in further:
            own_inner, inner_labels = reader.factor(part)
            inner = match_levels(levels, inner_labels)[own_inner]
            wanted = np.where((codes < 0) | (inner < 0), -1, codes * len(levels) + inner)
            found = np.searchsorted(pairs, wanted).clip(max=len(pairs) - 1)
            codes = np.where(pairs[found] == wanted, found, -1)
            own, own_pairs = factorize(own * len(inner_labels) + own_inner)
            outer_codes, inner_codes = np.divmod(own_pairs, len(inner_labels))
            labels = _join(labels, outer_codes, inner_labels, inner_codes)
        return self._grouping(reader, codes, labels.take(own))

    def _grouping(self, reader: Reader, codes: Ints, labels: pd.Index | None) -> Grouping:
        values, start = allocate(len(codes), self._names), 0
        for design in self._designs:
            design.fill(values[:, start : start + len(design.names)], reader)
            start += len(design.names)
        blocks, terms = zip(*self._blocks, strict=True)
        return Grouping(self.name, self._levels, codes, values, self._names, blocks, terms, labels)


def _join(outer: pd.Index, outer_codes: Ints, inner: pd.Index, inner_codes: Ints) -> pd.Index:
    return pd.Index((as_text(outer) + ":")[outer_codes] + as_text(inner)[inner_codes])

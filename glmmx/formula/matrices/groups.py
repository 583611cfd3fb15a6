"""Grouping factors as integer codes, with the effects that vary over them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from string import ascii_lowercase

import numpy as np
import pandas as pd

from glmmx._messages import first_few, warn
from glmmx._typing import Ints
from glmmx.covariance.effects.registry import STRUCTURES
from glmmx.exceptions import DataError, DataWarning, FormulaError
from glmmx.formula.data.levels import as_text, factorize, is_dates, match_levels
from glmmx.formula.data.series import as_numbers
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.bars import Bar, Shape
from glmmx.formula.matrices.coding import Design, allocate
from glmmx.formula.matrices.entries import Entries, read_entries
from glmmx.formula.matrices.parts import Grouping
from glmmx.formula.request import TRAIT
from glmmx.formula.traits import short_names

# The relative difference up to which steps count as equal.
_DATE_STEPS = 0.11  # months have 28 to 31 days
_NUMBER_STEPS = 1e-5  # numbers may have been rounded in a file
_SHOWN_LEVELS = 8


class GroupDesign:
    """The levels of one grouping factor and the coding of its bars, from the training rows."""

    def __init__(
        self, name: str, bars: Sequence[Bar], reader: Reader, traits: Sequence[str]
    ) -> None:
        self.name = name
        self._bars, self._traits = bars, traits
        self._designs = [Design(bar.effects, reader) for bar in bars]
        self._names = tuple(name for design in self._designs for name in design.names)
        self._names = short_names(self._names, traits) if traits else self._names
        if len(set(self._names)) < len(self._names):
            raise FormulaError(f"The random effects of {name!r} repeat a name: {self._names}.")
        self._blocks: list[tuple[int, str, Shape | None]] = []
        for bar, design in zip(bars, self._designs, strict=True):
            width = len(design.names)
            _check_shape(bar, design)
            widths = [width] if bar.correlated else [1] * width
            self._blocks += [(each, bar.name, bar.shape) for each in widths]
        self._pairs: list[Ints] = []  # for each further part, the combinations that occur

    def train(self, reader: Reader) -> Grouping:
        """Learn which combinations of the parts occur, and code the training rows."""
        entries = self._entries(reader)
        self._part_levels = [labels for _, labels in entries.factors]
        codes, self._levels = entries.factors[0]
        by_level: list[Ints] = [np.arange(len(self._levels))]
        for inner, labels in entries.factors[1:]:
            codes, pairs = factorize(codes * len(labels) + inner)
            self._pairs.append(pairs)
            outer_codes, inner_codes = np.divmod(pairs, len(labels) or 1)
            self._levels = join_labels(self._levels, outer_codes, labels, inner_codes)
            by_level = [*(each[outer_codes] for each in by_level), inner_codes]
        self._check_levels()
        self._typical_weight = None
        if entries.weights is not None and entries.rows is not None:
            self._typical_weight = np.sqrt(np.bincount(entries.rows, entries.weights**2).mean())
        is_shared = entries.rows is None and not self._pairs
        grouping = self._grouping(reader, entries, codes.copy() if is_shared else codes, None)
        factors = tuple(zip(self._part_levels, by_level, strict=True))
        return replace(grouping, factors=factors if self._pairs else ())

    def _entries(self, reader: Reader) -> Entries:
        bar = self._bars[0]
        weights = bar.membership.weights if bar.membership else ()
        for variable in (reader.variables[p] for p in bar.level_variables if p not in weights):
            for name in [variable.bare] if variable.bare else sorted(variable.factor_columns):
                reader.sample.columns[name].check_identifiers(name)
        return read_entries(bar, reader)

    def warn_about_order(self) -> None:
        """Warn where a structure takes the levels of a factor as steps, and they may not be."""
        for bar, design in zip(self._bars, self._designs, strict=True):
            if bar.shape and STRUCTURES[bar.shape.keyword].is_ordered:
                for each in design.factors.values():
                    is_trait = bool(self._traits) and each.name() == TRAIT
                    if each.levels is not None and not (is_trait or each.is_ordered):
                        _warn_if_no_steps(bar.name, each.name(), each.levels)

    def _check_levels(self) -> None:
        if not len(self._levels):
            raise DataError(f"No row that is used has a level of {self.name!r}. Remove the term.")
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
        n_rows = len(reader.sample)
        if not levels_wanted or not n_rows:  # a membership is then that of a typical row
            weight = self._typical_weight
            entries = Entries([], None, None if weight is None else np.full(n_rows, weight))
            labels = self._levels[:0] if levels_wanted else None
            return self._grouping(reader, entries, np.full(n_rows, -1), labels)
        entries = self._entries(reader)
        own, labels = entries.factors[0]
        codes = match_levels(self._part_levels[0], labels)[own]
        further = zip(entries.factors[1:], self._part_levels[1:], self._pairs, strict=True)
        for (own_inner, inner_labels), levels, pairs in further:
            inner = match_levels(levels, inner_labels)[own_inner]
            wanted = np.where((codes < 0) | (inner < 0), -1, codes * len(levels) + inner)
            found = np.searchsorted(pairs, wanted).clip(max=len(pairs) - 1)
            codes = np.where(pairs[found] == wanted, found, -1)
            own, own_pairs = factorize(own * len(inner_labels) + own_inner)
            outer_codes, inner_codes = np.divmod(own_pairs, len(inner_labels) or 1)
            labels = join_labels(labels, outer_codes, inner_labels, inner_codes)
        return self._grouping(reader, entries, codes, labels.take(own))

    def _grouping(
        self, reader: Reader, entries: Entries, codes: Ints, labels: pd.Index | None
    ) -> Grouping:
        values, start = allocate(len(reader.sample), self._names), 0
        for design in self._designs:
            design.fill(values[:, start : start + len(design.names)], reader)
            start += len(design.names)
        values = values if entries.rows is None else values[entries.rows]
        values = values if entries.weights is None else values * entries.weights[:, None]
        blocks, terms, shapes = zip(*self._blocks, strict=True)
        rest = labels, entries.rows, shapes if any(shapes) else ()
        grouping = Grouping(
            self.name, self._levels, codes, values, self._names, blocks, terms, *rest
        )
        diagonal = frozenset(bar.name for bar in self._bars if not bar.correlated)
        return replace(grouping, is_zero=self._bars[0].is_zero, diagonal=diagonal)


def join_labels(outer: pd.Index, outer_codes: Ints, inner: pd.Index, inner_codes: Ints) -> pd.Index:
    """Name the levels of an interaction."""
    return pd.Index((as_text(outer) + ":")[outer_codes] + as_text(inner)[inner_codes])


def _check_shape(bar: Bar, design: Design) -> None:
    if bar.shape is None:
        return
    names, has_factor = design.names, any(f.levels is not None for f in design.factors.values())
    is_mixed = () in bar.effects or (has_factor and len(design.factors) > 1)
    if STRUCTURES[bar.shape.keyword].is_ordered and is_mixed:
        what = "an intercept" if () in bar.effects else "several variables"
        raise FormulaError(
            f"{bar.name} has {what} among its effects, which must be the steps of one factor. "
            f"Write {bar.shape.keyword}(0 + C(time) | group)."
        )
    if len(names) == 1 and bar.shape.keyword != "homdiag":
        raise FormulaError(
            f"{bar.name} has the single effect {names[0]!r}, so there is no covariance to model. "
            "For an effect at each value of a number, write 0 + C(time). For correlated residuals, "
            "see correlation=."
        )
    if bar.shape.rank is not None and bar.shape.rank >= len(names):
        raise FormulaError(
            f"{bar.name} has {bar.shape.rank} factors for {len(names)} effects, and d must be "
            "smaller than that. For a free covariance, use a plain bar."
        )


def _warn_if_no_steps(bar: str, name: str, levels: pd.Index) -> None:
    labels = levels.tolist()
    if (values := as_numbers(levels)) is not None:
        steps = np.abs(np.diff(values))
        tolerance = _DATE_STEPS if is_dates(levels) else _NUMBER_STEPS
        is_doubtful = not np.allclose(steps, steps[:1], rtol=tolerance)
    else:  # text that was merely sorted, unless it is A, B, C or numbered in that order
        text = list(map(str, labels))
        numbers = [[int(each) for each in re.findall("[0-9]{1,18}", label)] for label in text]
        is_counted = all(numbers) and numbers == sorted(numbers)
        is_lettered = set(map(len, text)) == {1} and "".join(text).lower() in ascii_lowercase
        is_doubtful = text == sorted(text) and not (is_counted or is_lettered)
    if is_doubtful:
        warn(
            f"{bar} takes the levels of {name!r} as equal steps, in the order "
            f"{first_few(labels, _SHOWN_LEVELS)}. To change or confirm that, use "
            "pandas.Categorical(values, categories=[...], ordered=True).",
            DataWarning,
        )

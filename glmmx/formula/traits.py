"""Several traits. ``cbind(a, b) ~ x`` is the long model: a row for each trait of each record."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.sample import Rows
from glmmx.formula.data.table import Table
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.parser import Formula, parse
from glmmx.formula.grammar.terms import Term
from glmmx.formula.grammar.tokens import (
    Expression,
    Token,
    call_arguments,
    make_expression,
    split_tokens,
)
from glmmx.formula.matrices.parts import Response
from glmmx.formula.matrices.response import read_response
from glmmx.formula.request import RECORD, TRAIT

_TRAIT = make_expression([Token("name", TRAIT)])


def trait_names(formula: str) -> tuple[str, ...]:
    """Return the names in a response such as ``cbind(a, b)``; none for any other."""
    if "cbind" not in (token.text for token in split_tokens(formula)):
        return ()
    names = tuple(each.name for each in _traits(parse(formula)))
    if len(set(names)) < len(names):
        raise FormulaError(f"The response names a trait twice: {list(names)}.")
    if len(names) > 1 and any(t.text.strip("`") == TRAIT for t in split_tokens(formula)):
        raise FormulaError(
            f"With cbind, every term is already by trait, and the name {TRAIT!r} is taken. Leave "
            "it out, or rename that column. For other terms by trait, melt the data, and pass "
            "correlation=glmmx.Unstructured('trait', groups='record')."
        )
    return names if len(names) > 1 else ()


def _traits(parsed: Formula) -> tuple[Expression, ...]:
    if len(parsed.response) > 1 or parsed.response[0].function != "cbind":
        return ()
    arguments = call_arguments(split_tokens(parsed.response[0].name))
    return tuple(map(make_expression, filter(None, arguments)))


def by_trait(parsed: Formula) -> Formula:
    """Cross every fixed term and every effect of a bar with the traits."""

    def crossed(terms: Sequence[Term]) -> tuple[Term, ...]:
        return tuple((_TRAIT, *term) for term in terms)

    bars = tuple(replace(bar, effects=crossed(bar.effects)) for bar in parsed.bars)
    return Formula(_traits(parsed), crossed(parsed.fixed), parsed.offsets, bars)


def short_names(names: Sequence[str], traits: Sequence[str]) -> tuple[str, ...]:
    """Call the effects ``a`` and ``a:x``, and not ``trait[a]`` and ``trait[a]:x``."""
    pattern = rf"^{TRAIT}\[({'|'.join(map(re.escape, traits))})\]"
    return tuple(re.sub(pattern, r"\1", name) for name in names)


def long_name(name: str, traits: Sequence[str]) -> str:
    """Undo `short_names`."""
    return re.sub(rf"^({'|'.join(map(re.escape, traits))})(?=:|$)", rf"{TRAIT}[\1]", name)


class StackedTable(Table):
    """The rows of a table once for each trait, indexed by the trait and then as they were."""

    def __init__(self, data: Any, traits: Sequence[str]) -> None:
        self._records = Table(data)
        self.n_given = len(self._records)
        codes, self._rows = np.divmod(np.arange(len(traits) * self.n_given), self.n_given or 1)
        labels, index = pd.Categorical.from_codes(codes, list(traits)), self._records.index
        levels = (index.get_level_values(k)[self._rows] for k in range(index.nlevels))
        self.index = pd.MultiIndex.from_arrays(
            [pd.Index(list(traits))[codes], *levels], names=[TRAIT, *index.names]
        )
        self._adopted = {TRAIT: pd.Series(labels), RECORD: pd.Series(self._rows)}

    def __contains__(self, name: object) -> bool:
        return name in self._adopted or name in self._records

    def __getitem__(self, name: str) -> Any:
        return (
            self._adopted[name] if name in self._adopted else self._records[name].iloc[self._rows]
        )

    def align(self, values: Any, name: str) -> pd.Series:
        """Return one value for each row, from one for each record; an array may have them all."""
        if isinstance(values, np.ndarray) and values.shape == (len(self),):
            return pd.Series(values)
        return self._records.align(values, name).iloc[self._rows]

    def unknown(self, name: str) -> FormulaError:
        """Build the error for a column that is not there."""
        return self._records.unknown(name)


def keep_other_traits(rows: Rows, columns: Mapping[int, Sequence[str]], others: set[str]) -> None:
    """Drop a record with a missing value only from the traits that read that column.

    ``columns`` are those of each trait. A missing value in the ``others`` drops the whole record.
    """
    codes = rows.columns[TRAIT].values
    for name in {name for names in columns.values() for name in names} - others:
        rows.excuse(name, ~np.isin(codes, [k for k, names in columns.items() if name in names]))


def read_traits(parts: Sequence[Expression], reader: Reader) -> Response:
    """Evaluate each trait on its own rows."""
    codes, labels = reader.sample.columns[TRAIT].factorized()
    values = np.empty(len(codes))
    for part in parts:
        if part.name not in labels:
            raise DataError(f"The trait {part.name!r} has no value in the rows used. Remove it.")
        own = codes == labels.get_loc(part.name)
        alone = Reader(reader.variables, reader.sample.take(own))
        values[own] = read_response([part], "numeric", alone)[0].values
    return Response(f"cbind({', '.join(part.name for part in parts)})", values)

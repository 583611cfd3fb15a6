"""Design matrices: patsy chooses the coding of each term, and the columns are filled here."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from glmmx._guards import check_memory, refuse_giant, suggestion
from glmmx._typing import Floats, Ints, Sparse
from glmmx.exceptions import DataError, FormulaError
from glmmx.formula.data.columns import not_numeric
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.sample import Rows
from glmmx.formula.data.table import Table
from glmmx.formula.data.untidy import holds_dates, number_as_text
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.terms import Term, term_name, variables_of
from glmmx.formula.grammar.tokens import Expression
from glmmx.formula.matrices.parts import Columns, Indicators
from glmmx.formula.matrices.treatment import WideTreatment, entries_of
from glmmx.linalg.indexing import as_dense, row_products

WIDE_TERM = 100  # a term with more columns makes X sparse

# Rough numbers of doubles, for the memory checks.
_SQUARE_MATRICES = 6  # levels × levels matrices, held at once for contrasts other than treatment
_PER_COLUMN = 2_000  # for a column's name, and the search for empty cells
_PER_CODED_ENTRY = 3  # for a sparse entry of a coded factor, with its index
_PER_PRODUCT_ENTRY = 8  # for a sparse entry of an interaction, with the indices that build it

_SEARCHED_LEVELS = 1_000  # for a near spelling, so that the error comes quickly
_SHOWN_LEVELS = 8
_MOST_SINGLETONS = 3_000  # levels with a row each; finding the rank of more takes minutes
_NEARLY_ALL = 0.98  # of the rows; a continuous column may have a few ties
_ADVICE = (
    "If a factor in it is continuous, use it as a number. If it identifies subjects or records, "
    "make it a grouping: (1 | name)."
)


class Factor:
    """A variable with its training type, in the form of patsy's factor protocol."""

    origin = None

    def __init__(self, expression: Expression, reader: Reader) -> None:
        self.expression = expression
        self._variables = reader.variables
        value = reader[expression]
        self.contrast, self.is_ordered = value.contrast, value.column.ordered
        variable = reader.variables[expression]
        if self.contrast is None and value.column.is_factor:
            self.contrast = variable.contrast
        self.levels: pd.Index | None = None
        if value.column.is_factor:
            self.levels = value.factorized[1]
            self.width = len(self.levels)
            if getattr(self.contrast, "needs_order", False) and not self.is_ordered:
                _check_order(expression.name, self.levels)
            if self.width > WIDE_TERM:
                self.contrast = WideTreatment.replacing(self.contrast)
            if not value.column.declared:
                _check_bare_factor(expression.name, self.levels)
        else:
            self.width = math.prod(value.column.values.shape[1:])

    @property
    def code(self) -> str:
        """The name, under the attribute that patsy's own factors have."""
        return self.expression.name

    @property
    def has_own_matrix(self) -> bool:
        """Whether the formula gives contrasts that are held as a square matrix."""
        return not (self.contrast is None or isinstance(self.contrast, WideTreatment))

    def name(self) -> str:
        """Return the name that patsy builds column names from."""
        return self.expression.name

    def __repr__(self) -> str:
        return f"Factor({self.name()!r})"

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        """Tell patsy that the training is already done."""
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        """Give patsy the values on some data, or with no data just their type."""
        values = np.empty((0, self.width))
        if data is not None:
            names = self._variables[self.expression].columns
            sample = Rows(Table(data), names, {}).for_training("raise")
            values = self.read(Reader(self._variables, sample))
        if self.levels is None:
            return values
        labels = self.levels.tolist()
        return patsy.builtins.C([labels[code] for code in values], self.contrast, labels)

    def read(self, reader: Reader) -> Any:
        """Return positions among the training levels, or numbers of shape (rows, width)."""
        if self.levels is not None:
            return self._codes(reader, self.levels)
        column = reader[self.expression].column
        is_float = column.values.dtype == np.float64
        numbers = column.values if is_float else column.numbers(self.name())
        return numbers.reshape(len(numbers), self.width)

    def _codes(self, reader: Reader, levels: pd.Index) -> Ints:
        codes, labels = reader.factor(self.expression)
        if labels is levels:
            return codes
        positions = match_levels(levels, labels)[codes]
        if (positions < 0).any():
            label = labels[codes[positions < 0][:1]].tolist()[0]
            known = levels[:_SEARCHED_LEVELS].tolist()
            listed = ", ".join(map(repr, known[:_SHOWN_LEVELS]))
            listed += ", ..." if len(known) > _SHOWN_LEVELS else ""
            raise DataError(
                f"{self.name()!r} has the level {label!r}, which the fit has not seen."
                f"{suggestion(label, known)} Its levels are {listed}."
            )
        return positions


def _check_order(name: str, levels: pd.Index) -> None:
    if levels.dtype.kind not in "biufmM":
        raise DataError(
            f"{name!r} has labels without an order, such as {str(levels[0])!r}. State it with "
            "levels=, as in ordered(dose, levels=['low', 'high'])."
        )


def _check_bare_factor(name: str, levels: pd.Index) -> None:
    as_factor = f"If each value is a level of a factor, write C({name})."
    if holds_dates(levels):
        raise DataError(
            f"{name!r} holds dates or times, such as {str(levels[0])!r}. Convert it to a number, "
            f"such as days since the start. {as_factor}"
        )
    if number_as_text(levels) is not None:
        raise DataError(f"{not_numeric(name, levels)} {as_factor}")


class Design:
    """The coding of a list of terms, learned from the training rows."""

    def __init__(self, terms: Sequence[Term], reader: Reader) -> None:
        self.factors = {each: Factor(each, reader) for each in variables_of(terms)}
        self._check_size(terms)
        self._check_singletons(len(reader.sample))
        self.info = self._code(terms)
        self.names: tuple[str, ...] = tuple(self.info.column_names)

    def _check_size(self, terms: Sequence[Term]) -> None:
        """Refuse contrasts whose dense matrices are too large, and a giant interaction."""
        for term in terms:
            factors = [self.factors[each] for each in term]
            count = math.prod(each.width for each in factors)
            dense = max((f.width for f in factors if f.has_own_matrix), default=0)
            check_memory(
                max(_SQUARE_MATRICES * float(dense) ** 2, _PER_COLUMN * float(count)),
                f"The term {term_name(term)!r} has about {count:,} columns, and the model",
                _ADVICE,
            )

    def _check_singletons(self, n_rows: int) -> None:
        for factor in self.factors.values():
            is_wide = factor.width > max(_MOST_SINGLETONS, _NEARLY_ALL * n_rows)
            if is_wide and factor.levels is not None:
                refuse_giant(
                    f"The factor {factor.name()!r} has {factor.width:,} levels in {n_rows:,} rows, "
                    "which leaves nothing to estimate them from. If it is continuous, use it as a "
                    "number. If it identifies records, remove it."
                )

    def _code(self, terms: Sequence[Term]) -> Any:
        coded = [patsy.Term([self.factors[each] for each in term]) for term in terms]
        try:
            (info,) = patsy.design_matrix_builders(
                [coded], lambda: [None], patsy.EvalEnvironment([])
            )
        except Exception as error:  # a contrast is the user's code
            raise FormulaError(self._why_not_coded(terms, error)) from error
        for term, columns in info.term_slices.items():
            for factor in term.factors if columns.start == columns.stop else ():
                if factor.levels is not None and factor.width == 1:
                    raise DataError(
                        f"The factor {factor.name()!r} has only one level, "
                        f"{factor.levels.tolist()[0]!r}, in the rows used. Remove it."
                    )
        subterms = itertools.chain.from_iterable(info.term_codings.values())
        codings = (pair for each in subterms for pair in each.contrast_matrices.items())
        for factor, coding in codings:
            if factor.has_own_matrix and not np.isfinite(coding.matrix).all():
                raise FormulaError(
                    f"The contrasts of {factor.name()!r} are not finite for its {factor.width:,} "
                    "levels. Choose other contrasts; for a continuous column use poly(x, 2)."
                )
        return info

    def _why_not_coded(self, terms: Sequence[Term], error: Exception) -> str:
        for name, count in Counter(map(term_name, terms)).items():
            if count > 1:
                return f"Two different terms are called {name!r}. Rename the column."
        if "column_names" in str(error):
            return "Two columns of the design get the same name. Rename a column or a level."
        names = [repr(each.name()) for each in self.factors.values() if each.levels is not None]
        return f"The factors {', '.join(names)} cannot be coded: {error}"

    def columns(self, reader: Reader, *, allow_sparse: bool = False) -> Columns:
        """Build the matrix for the reader's rows."""
        slices = dict(self.info.term_name_slices)
        if allow_sparse and any(each.stop - each.start > WIDE_TERM for each in slices.values()):
            return Columns(self._sparse(reader), self.names, slices)
        values = allocate(len(reader.sample), self.names)
        self.fill(values, reader)
        return Columns(values, self.names, slices)

    def fill(self, out: Floats, reader: Reader) -> None:
        """Write the dense matrix into ``out``, a column at a time."""
        if len(out) == 0:
            return
        values = self._read(reader)
        targets = iter(out.T)
        for subterm in self._subterms():
            # Patsy lets the first factor vary fastest.
            factors = subterm.factors[::-1]
            contrasts = [subterm.contrast_matrices.get(each) for each in factors]
            choices = [
                values[factor].T if contrast is None else as_dense(entries_of(contrast)).T
                for factor, contrast in zip(factors, contrasts, strict=True)
            ]
            for choice in itertools.product(*choices):
                pieces = [
                    piece if factor.levels is None else piece.take(values[factor])
                    for factor, piece in zip(factors, choice, strict=True)
                ]
                target = next(targets)
                target[:] = pieces[0] if pieces else 1.0
                for piece in pieces[1:]:
                    target *= piece

    def _sparse(self, reader: Reader) -> Sparse:
        n_rows = len(reader.sample)
        if n_rows == 0:
            return sparse.csr_array((0, len(self.names)))
        values = self._read(reader)
        blocks = []
        for subterm in self._subterms():
            codings = {f: entries_of(contrast) for f, contrast in subterm.contrast_matrices.items()}
            blocks.append(_product(subterm.factors, values, codings, n_rows))
        return sparse.csr_array(sparse.hstack(blocks, format="csr"))

    def indicators(self, reader: Reader) -> dict[str, Indicators]:
        """Build each term without contrasts, with a column for every cell of its factors."""
        values, terms = self._read(reader), {}
        for term in self.info.terms:
            codings = {f: sparse.identity(f.width) for f in term.factors if f.levels is not None}
            n_first = np.zeros(1, dtype=np.intp)
            for factor in term.factors:
                is_first = (np.arange(factor.width) == 0) & (factor in codings)
                n_first = np.add.outer(is_first, n_first).ravel()
            terms[term.name()] = Indicators(
                _product(term.factors, values, codings, len(reader.sample)),
                frozenset(f.name() for f in codings),
                frozenset(f.name() for f in term.factors if f not in codings),
                n_first,
            )
        return terms

    def _read(self, reader: Reader) -> Mapping[Factor, Any]:
        return {factor: factor.read(reader) for factor in self.factors.values()}

    def _subterms(self) -> list[Any]:
        return [each for subterms in self.info.term_codings.values() for each in subterms]


def allocate(n_rows: int, names: Sequence[str]) -> Floats:
    """Return an empty dense matrix for these columns, or refuse if memory is short."""
    if names:
        what = f"The {len(names):,} columns from {names[0]!r} to {names[-1]!r}"
        check_memory(float(n_rows) * len(names), what, _ADVICE)
    return np.empty((n_rows, len(names)), order="F")


def _product(
    factors: Sequence[Factor], values: Mapping[Factor, Any], codings: Mapping[Factor, Any], n: int
) -> Sparse:
    block = None
    for factor in factors:
        if factor in codings:
            part = _coded_rows(codings[factor], values[factor], factor.name())
        else:
            part = sparse.csr_array(values[factor])
        block = part if block is None else _row_products(block, part)
    return sparse.csr_array(np.ones((n, 1))) if block is None else block


def _coded_rows(contrast: Floats, codes: Ints, name: str) -> Sparse:
    coding = sparse.csr_array(contrast, dtype=np.float64)
    n_entries = float(np.diff(coding.indptr) @ np.bincount(codes, minlength=contrast.shape[0]))
    check_memory(
        _PER_CODED_ENTRY * n_entries, f"The contrasts of {name!r}", "Use treatment contrasts."
    )
    return coding[codes]


def _row_products(fast: Sparse, slow: Sparse) -> Sparse:
    n_entries = float(np.diff(fast.indptr).astype(float) @ np.diff(slow.indptr))
    check_memory(_PER_PRODUCT_ENTRY * n_entries, "An interaction", _ADVICE)
    return row_products(fast, slow)

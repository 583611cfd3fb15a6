"""Which columns the fixed terms read and how, for the reference grid of marginal means."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmx.formula.data.levels import match_levels
from glmmx.formula.expressions.made_factors import MadeFactor, made_factor
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.fixed_part import FixedPart
from glmmx.formula.grammar.tokens import Expression, split_tokens
from glmmx.formula.matrices.treatment import entries_of
from glmmx.formula.uses import Uses

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class ColumnFactor(NamedTuple):
    """A factor that has the values of one column as its levels, in an order of its own."""

    expression: Expression
    levels: pd.Index
    is_ordered: bool  # its contrasts rest on that order
    reference: int  # the place of the level that the coefficients compare with; else the first

    @property
    def from_reference(self) -> pd.Index:
        """The levels, with the reference first."""
        return self.levels.delete(self.reference).insert(0, self.levels[self.reference])


@dataclass(frozen=True)
class FixedInputs:
    """The fixed terms, with a reader of the training rows."""

    design: FixedPart
    uses: Uses
    reader: Reader

    def made_factors(self) -> dict[str, MadeFactor]:
        """Find the variables that group other values, as ``C(week > 3)`` does."""
        found = (made_factor(each, self.reader) for each in self.design.factors)
        return {each.expression.name: each for each in found if each is not None}

    def for_factors(self) -> frozenset[str]:
        """Return the columns that are read only to make factors of."""
        factors = self.design.factors
        covariates = self.uses.columns(each for each in factors if factors[each].levels is None)
        return frozenset(self.uses.columns(factors)) - frozenset(covariates)

    def column_factors(self) -> dict[str, ColumnFactor]:
        """Find the columns that just one factor reads alone, as ``C(a, levels=...)`` does."""
        readers: dict[tuple[str, ...], list[Expression]] = {}
        for each in self.design.factors:
            readers.setdefault(self.uses.columns([each]), []).append(each)
        found = {}
        for names, (each, *others) in readers.items():
            if len(names) == 1 and not others and self.design.factors[each].levels is not None:
                codes, levels = self.reader[each].factorized
                own, seen = self.reader.sample.columns[names[0]].factorized()
                if set(levels) == set(seen) and (match_levels(levels, seen)[own] == codes).all():
                    is_ordered = getattr(self.reader[each].contrast, "needs_order", False)
                    found[names[0]] = ColumnFactor(each, levels, is_ordered, self._reference(each))
        return found

    def _reference(self, expression: Expression) -> int:
        factor = self.design.factors[expression]
        for subterm in (s for each in self.design.info.term_codings.values() for s in each):
            if factor in subterm.contrast_matrices:
                sizes = np.ravel(abs(entries_of(subterm.contrast_matrices[factor])).sum(axis=1))
                if sizes.min() == 0:
                    return int(sizes.argmin())
        return 0

    def transformed(self) -> tuple[str, ...]:
        """Return the columns that some fixed term reads through a function."""
        variables = self.uses.variables
        return self.uses.columns(k for k in self.design.factors if variables[k].bare is None)

    def switches(self) -> dict[str, tuple[str, ...]]:
        """Return the variables that hold a comparison, with the columns they read."""
        return {
            each.name: self.uses.columns([each])
            for each in self.design.factors
            if each.column is None
            and any(token.text in _COMPARISONS for token in split_tokens(each.name))
        }

    def by_term(self, made: Collection[str] = ()) -> dict[str, frozenset[str]]:
        """Return the columns that each term reads, with some made factors in their place."""
        return {
            term: frozenset(
                name
                for each in variables
                for name in ([each.name] if each.name in made else self.uses.columns([each]))
            )
            for term, variables in self.design.terms()
        }

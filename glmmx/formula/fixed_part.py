"""The fixed terms and the offsets of the mean, and of the zero part if there is one."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np

from glmmx._typing import Floats
from glmmx.exceptions import FormulaError
from glmmx.formula.expressions.reader import Reader
from glmmx.formula.grammar.parser import Formula
from glmmx.formula.grammar.terms import in_zero_part, term_name
from glmmx.formula.grammar.tokens import Expression
from glmmx.formula.matrices.coding import Design
from glmmx.formula.matrices.parts import Columns, Indicators, ZeroPart


class FixedPart:
    """The coding learned from the training rows. Names in the zero part become ``zero(name)``."""

    def __init__(self, parsed: Formula, reader: Reader) -> None:
        self._parts = parsed.parts
        self._designs = [Design(part.fixed, reader) for part in parsed.parts]
        self.info = self._designs[0].info
        self.factors = {k: v for design in self._designs for k, v in design.factors.items()}
        self.offsets = [each for part in parsed.parts for each in part.offsets]
        terms = [name for name, _ in self.terms()]
        if len(set(terms)) < len(terms):
            raise FormulaError("Beside a zero part, no term of the mean can be called zero(...).")

    def _each(self) -> Iterator[tuple[Formula, Design, Callable[[str], str]]]:
        return zip(self._parts, self._designs, (str, in_zero_part), strict=False)

    def terms(self) -> Iterator[tuple[str, list[Expression]]]:
        """Yield the name of each term, with its variables."""
        for _, design, named in self._each():
            for term in design.info.terms:
                yield named(term.name()), [factor.expression for factor in term.factors]

    def read(self, reader: Reader) -> tuple[Columns, Floats, ZeroPart | None]:
        """Return all columns, the offset of the mean, and the zero part."""
        columns, *zero = (design.columns(reader, allow_sparse=True) for design in self._designs)
        offset, arrays = _sum(self._parts[0].offsets, reader), reader.sample.arrays
        if "offset" in arrays:
            offset += arrays["offset"]
        if "exposure" in arrays:
            offset += np.log(arrays["exposure"])
        if not zero:
            return columns, offset, None
        terms = {in_zero_part(name): own for name, own in zero[0].terms.items()}
        more = Columns(zero[0].values, tuple(map(in_zero_part, zero[0].names)), terms)
        part = ZeroPart(len(columns.names), _sum(self._parts[1].offsets, reader))
        return columns.then(more), offset, part

    def indicators(self, reader: Reader) -> dict[str, Indicators]:
        """Build each term without contrasts, in the formula's order but with main effects first."""
        found = {}
        for part, design, named in self._each():
            terms = design.indicators(reader)
            for name in map(term_name, sorted(part.fixed, key=len)):
                each = terms[name]
                factors, covariates = (
                    frozenset(map(named, s)) for s in (each.factors, each.covariates)
                )
                found[named(name)] = replace(each, factors=factors, covariates=covariates)
        return found


def _sum(offsets: Collection[Expression], reader: Reader) -> Floats:
    total = np.zeros(len(reader.sample))
    for expression in offsets if len(total) else ():
        total += reader.numbers(expression)
    return total

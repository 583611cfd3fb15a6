"""Patsy's algebra of terms, with limits that hold before anything is expanded."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from glmmx.exceptions import FormulaError
from glmmx.formula.grammar.tokens import Expression, shorten

# Crossing n variables gives 2ⁿ terms, so a short formula could expand without end.
_MAX_TERMS = 5_000
_MAX_ORDER = 10
_MAX_STEPS = 200_000

Term: TypeAlias = tuple[Expression, ...]  # the empty term is the intercept
Terms: TypeAlias = dict[frozenset[Expression], Term]  # ordered; a:b and b:a are one term


def in_zero_part(name: str) -> str:
    """Name a term, coefficient or group of the zero part, so that it differs from the mean's."""
    return f"zero({name})"


def within_zero_part(name: str) -> str:
    """Undo `in_zero_part`."""
    return name[len("zero(") : -1]


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join(each.name for each in term) or "Intercept"


def variables_of(terms: Iterable[Term]) -> list[Expression]:
    """List the variables of some terms, each once."""
    return list(dict.fromkeys(each for term in terms for each in term))


class Algebra:
    """The operators of one formula, which share a budget of work."""

    def __init__(self) -> None:
        self._steps = 0

    def extend(self, terms: Terms, more: Terms) -> None:
        """Add terms in place: ``a + b``."""
        self.spend(len(more))
        for key, term in more.items():
            terms.setdefault(key, term)
        _check_count(terms)

    def interact(self, left: Terms, right: Terms) -> Terms:
        """Expand ``a:b``."""
        self.spend(len(left) * len(right))
        terms: Terms = {}
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                key = left_key | right_key
                if key not in terms:
                    terms[key] = _product(left_term + right_term)
            _check_count(terms)
        return terms

    def cross(self, left: Terms, right: Terms) -> Terms:
        """Expand ``a*b`` to ``a + b + a:b``."""
        return self._union(left, right, self.interact(left, right))

    def nest(self, left: Terms, right: Terms) -> Terms:
        """Expand ``a/b`` to ``a + a:b``."""
        outer = _product(variables_of(left.values()))
        return self._union(left, self.interact({frozenset(outer): outer}, right))

    def power(self, base: Terms, exponent: int) -> Terms:
        """Expand ``(a + b + c)**2`` to all interactions up to that order."""
        terms, highest = self._union(base), base
        for _ in range(1, min(exponent, len(base))):
            highest = self.interact(base, highest)
            self.extend(terms, highest)
        return terms

    def spend(self, steps: int) -> None:
        """Count work that is about to be done."""
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise FormulaError(
                f"Expanding the formula would take more than the limit of {_MAX_STEPS:,} steps. "
                "Use fewer interactions."
            )

    def _union(self, *parts: Terms) -> Terms:
        terms: Terms = {}
        for part in parts:
            self.extend(terms, part)
        return terms


def _product(variables: Sequence[Expression]) -> Term:
    term = tuple(dict.fromkeys(variables))
    if len(term) > _MAX_ORDER:
        raise FormulaError(
            f"The interaction {shorten(term_name(term))} has more than the limit of "
            f"{_MAX_ORDER} variables."
        )
    return term


def _check_count(terms: Terms) -> None:
    if len(terms) > _MAX_TERMS:
        raise FormulaError(
            f"The formula expands to more than the limit of {_MAX_TERMS:,} terms. "
            "Use fewer interactions."
        )

"""A random term as a formula writes it: its structure, and a membership in several levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from glmmx.covariance.effects.registry import STRUCTURES
from glmmx.exceptions import FormulaError
from glmmx.formula.grammar.terms import Term
from glmmx.formula.grammar.tokens import (
    Expression,
    Token,
    call_arguments,
    is_count,
    make_expression,
    shorten,
    spell,
    split_tokens,
)

KEYWORDS = ("us", "diag", *STRUCTURES)
_TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_MM = "Write mm(a, b), or mm(a, b, weights=cbind(wa, wb)); scale=False keeps the weights as given."


class Shape(NamedTuple):
    """A covariance structure such as ``ar1`` or ``rr``, with its number of factors if any."""

    keyword: str
    rank: int | None = None


@dataclass(frozen=True)
class Membership:
    """``mm(a, b)``: a row belongs to several levels of one factor, each named in a column."""

    factor: Expression  # its name as a part of the grouping factor
    members: Term
    weights: Term  # one for each member, or none
    adds_up: bool  # the weights of a row are scaled to a sum of one


@dataclass(frozen=True)
class Bar:
    """One random term on one grouping factor; ``(x | a/b)`` makes two."""

    effects: tuple[Term, ...]
    group: Term
    correlated: bool
    name: str  # such as "(Days | Subject)"
    shape: Shape | None = None
    membership: Membership | None = None
    is_zero: bool = False  # it belongs to the zero part

    @property
    def level_variables(self) -> Term:
        """The variables that say which levels a row has."""
        if (mm := self.membership) is None:
            return self.group
        return (*(each for each in self.group if each != mm.factor), *mm.members, *mm.weights)


def with_structure(bar: Bar, keyword: str, arguments: Sequence[Sequence[Token]]) -> Bar:
    """Apply a call such as ``rr(..., d=2)`` to its bar, given the arguments after that."""
    kind, name = STRUCTURES.get(keyword), keyword + bar.name
    if not bar.correlated and keyword != "diag":
        raise FormulaError(
            f"{name} has a double bar, but {keyword} says how its effects covary. Use one bar."
        )
    rank = kind.default_rank if kind else None
    if arguments and rank is None:
        raise FormulaError(
            f"{keyword}(...) takes a bar and nothing more, as in {keyword}(0 + a | g)."
        )
    if arguments:
        *label, value = (token.text for token in arguments[0] or [Token("", "")])
        if len(arguments) > 1 or label not in ([], ["d", "="]) or not is_count(value):
            raise FormulaError(
                f"{name} takes the number of factors as a whole number of at least 1, as in d=2."
            )
        rank = int(value)
    name = name if rank is None else f"{name[:-1]}, d={rank})"
    return replace(
        bar, correlated=keyword != "diag", name=name, shape=Shape(keyword, rank) if kind else None
    )


def with_specific_variances(bars: Sequence[Bar]) -> tuple[Bar, ...]:
    """Read ``rr(a | g) + diag(a | g)``, which is how glmmTMB writes it, as ``fa(a | g)``."""
    joined = list(bars)
    for bar in bars:
        twin = next((b for b in joined if _is_diagonal_of(b, bar)), None)
        if twin and bar.shape and bar.shape.keyword == "rr":
            shape, name = Shape("fa", bar.shape.rank), f"{bar.name} + {twin.name}"
            joined[joined.index(bar)] = replace(bar, shape=shape, name=name)
            joined.remove(twin)
    return tuple(joined)


def _is_diagonal_of(bar: Bar, other: Bar) -> bool:
    return not bar.correlated and (bar.effects, bar.group) == (other.effects, other.group)


def read_group(group: Term) -> tuple[Term, Membership | None]:
    """Return the parts of a grouping factor, with any membership under its short name."""
    calls = [each for each in group if each.function == "mm"]
    if not calls:
        return group, None
    if len(calls) > 1:
        raise FormulaError("A grouping factor can hold only one mm(...).")
    membership = _membership(calls[0].name)
    return tuple(membership.factor if each in calls else each for each in group), membership


def _membership(text: str) -> Membership:
    members, options = [], {}
    for tokens in filter(None, call_arguments(split_tokens(text))):
        if len(tokens) > 2 and tokens[1].text == "=":
            options[tokens[0].text] = tokens[2:]
        else:
            members.append(make_expression(tokens))
    given, scale = options.pop("weights", []), spell(options.pop("scale", [])) or "True"
    is_bound = bool(given) and make_expression(given).function == "cbind"
    weights = tuple(map(make_expression, filter(None, call_arguments(given)))) if is_bound else ()
    if len(members) < 2 or options or scale not in _TRUTHS:
        raise FormulaError(f"{shorten(text)} is not a membership in several levels. {_MM}")
    if given and len(weights) != len(members):
        raise FormulaError(f"{shorten(text)} needs a weight for each of its columns. {_MM}")
    factor = Expression(f"mm({', '.join(each.name for each in members)})")
    return Membership(factor, tuple(members), weights, _TRUTHS[scale])

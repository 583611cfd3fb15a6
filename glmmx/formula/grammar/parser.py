"""The grammar of a formula: a response, fixed terms, offsets and bars. No data are read here."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

from glmmx.exceptions import FormulaError
from glmmx.formula.grammar.bars import (
    KEYWORDS,
    Bar,
    read_group,
    with_specific_variances,
    with_structure,
)
from glmmx.formula.grammar.terms import Algebra, Term, Terms, in_zero_part, term_name, variables_of
from glmmx.formula.grammar.tokens import (
    CLOSING,
    OPENING,
    Expression,
    Token,
    call_arguments,
    is_count,
    make_expression,
    shorten,
    spell,
    split_at,
    split_tokens,
)

_BARS = ("|", "||")
_OPERATORS = frozenset({"+", "-", "*", "/", ":", "**", *_BARS})
_ADD = "Add it as a term of the model."
_NEGATE = "Put the sign inside, as in + offset(-x)."


@dataclass(frozen=True)
class Formula:
    """A parsed formula."""

    response: tuple[Expression, ...]  # two for "s + f ~"
    fixed: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]  # those of a zero part too
    zero: "Formula | None" = None  # the fixed terms and the offsets of a zero part

    @property
    def parts(self) -> tuple["Formula", ...]:
        """The formula of the mean, followed by that of the zero part if there is one."""
        return (self,) if self.zero is None else (self, self.zero)

    @property
    def groupings(self) -> dict[str, list[Bar]]:
        """The bars of each grouping factor, under the name with which it first appears."""
        joined: dict[tuple[bool, frozenset[Expression]], list[Bar]] = {}
        for bar in self.bars:
            joined.setdefault((bar.is_zero, frozenset(bar.group)), []).append(bar)
        return {
            (in_zero_part if is_zero else str)(term_name(bars[0].group)): bars
            for (is_zero, _), bars in joined.items()
        }


def parse(formula: str) -> Formula:
    """Parse ``response ~ terms``, or raise FormulaError."""
    sides = split_at(split_tokens(formula), "~")
    if len(sides) != 2 or not sides[0]:
        raise FormulaError(
            f"The formula {shorten(formula)} needs a response, one '~' and terms, "
            "as in 'y ~ x + (1 | g)'."
        )
    parsed = _right_side(sides[1], formula)
    parsed = replace(parsed, response=_response(sides[0]))
    _check_groupings(parsed)
    return parsed


def _right_side(tokens: Sequence[Token], formula: str) -> Formula:
    right = _Parser(tokens, formula).read()
    offsets = [term[0] for term in right.terms.values() if _is_offset(term)]
    fixed = tuple(term for term in right.with_intercept() if not _is_offset(term))
    _refuse_offsets(fixed, "in an interaction")
    return Formula((), fixed, tuple(offsets), with_specific_variances(right.bars))


def _without_response(formula: str, what: str) -> Sequence[Token]:
    sides = split_at(split_tokens(formula), "~")
    if len(sides) > 2 or (len(sides) == 2 and sides[0]):
        raise FormulaError(f"The {what} {shorten(formula)} must have no response, as in '~ env'.")
    return sides[-1]


def with_zero_part(parsed: Formula, formula: str) -> Formula:
    """Add a zero part. As in glmmTMB, ``~ .`` has the terms of the mean, but not its offsets."""
    if "".join(formula.split()) == "~.":
        zero = replace(parsed, offsets=())
    else:
        tokens = _without_response(formula, "formula of the zeros")
        if any(token.text == "." for token in (*tokens[:1], *tokens[-1:])):
            raise FormulaError(f"In {shorten(formula)}, '.' must stand alone. Write the terms out.")
        zero = _right_side(tokens, formula)
    if not (zero.fixed or zero.offsets or zero.bars):
        raise FormulaError(
            f"The formula of the zeros, {shorten(formula)}, has no term. For one probability in "
            "all rows write '~ 1'; for none, leave the argument out."
        )
    bars = tuple(
        replace(
            bar, is_zero=True, name=in_zero_part(bar.name[1:-1] if bar.name[0] == "(" else bar.name)
        )
        for bar in zero.bars
    )
    whole = replace(parsed, bars=parsed.bars + bars, zero=Formula((), zero.fixed, zero.offsets, ()))
    _check_groupings(whole)
    return whole


def parse_one_sided(formula: str) -> tuple[Term, ...]:
    """Parse a variance formula such as ``~ env``, or raise FormulaError."""
    right = _Parser(_without_response(formula, "variance formula"), formula).read()
    if right.bars:
        raise FormulaError(f"The variance formula {shorten(formula)} cannot hold a random term.")
    _refuse_offsets(right.terms.values(), "in a variance formula")
    return right.with_intercept()


def _response(tokens: Sequence[Token]) -> tuple[Expression, ...]:
    # Apart from statsmodels' "s + f", the left side is arithmetic, as in R: "cases / size ~".
    pieces = split_at(tokens, "+")
    if len(pieces) > 2 or not all(pieces) or len(split_at(tokens, "|")) > 1:
        raise FormulaError(
            f"{shorten(spell(tokens))} cannot be the response. Give one variable, or successes "
            "and failures as cbind(s, f); put arithmetic in I()."
        )
    return tuple(make_expression(piece) for piece in pieces)


def _is_structured(tokens: Sequence[Token]) -> bool:
    """Recognise one call of a structure, whose first argument is a bar."""
    if tokens[0].text not in KEYWORDS or len(tokens) < 4 or tokens[1].text != "(":
        return False
    depths = accumulate((each.text in OPENING) - (each.text in CLOSING) for each in tokens[1:-1])
    return all(depths) and any(len(split_at(call_arguments(tokens)[0], bar)) > 1 for bar in _BARS)


def _is_offset(term: Term) -> bool:
    return len(term) == 1 and term[0].function == "offset"


def _refuse_offsets(terms: Iterable[Term], place: str, advice: str = _ADD) -> None:
    for variable in variables_of(terms):
        if variable.function == "offset":
            raise FormulaError(f"{shorten(variable.name)} cannot stand {place}. {advice}")


def _check_groupings(parsed: Formula) -> None:
    groupings = parsed.groupings
    if sum(map(len, groupings.values())) != len(parsed.bars):
        raise FormulaError("Two different grouping factors have the same name. Rename a column.")
    for name, bars in groupings.items():
        if len({bar.membership for bar in bars}) > 1:
            raise FormulaError(f"The terms of {name!r} must all have the same weights.")
        seen: dict[frozenset[Expression], Bar] = {}
        for bar in bars:
            for effect in bar.effects:
                first = seen.setdefault(frozenset(effect), bar)
                if first is not bar:
                    raise FormulaError(
                        f"The random effect {term_name(effect)!r} of {name!r} is repeated: it is "
                        f"in {first.name} and in {bar.name}. Keep one; a bar has an intercept "
                        "unless it starts with '0 +'."
                        + " To have both, give one a copy of the group's column."
                        * any(b.shape for b in (first, bar))
                    )


@dataclass
class _Sum:
    """What a piece of a formula expands to."""

    terms: Terms = field(default_factory=dict)
    intercept: bool | None = None  # None if the piece does not say
    bars: list[Bar] = field(default_factory=list)

    def with_intercept(self) -> tuple[Term, ...]:
        return (*([] if self.intercept is False else [()]), *self.terms.values())


class _Parser:
    """Recursive descent, from the loosest operator to the tightest: | + * : **."""

    def __init__(
        self, tokens: Sequence[Token], formula: str, algebra: Algebra | None = None
    ) -> None:
        self._tokens, self._whole = tokens, formula
        self._formula = shorten(formula)
        self._position = 0
        self._algebra = algebra or Algebra()

    def read(self) -> _Sum:
        result = self._sum()
        if self._next in _BARS:
            raise FormulaError(
                f"The formula {self._formula} has a bar outside brackets. "
                "Write each random term in its own brackets, as in 'y ~ x + (1 | g)'."
            )
        self._expect("")
        return result

    @property
    def _next(self) -> str:
        return self._tokens[self._position].text if self._position < len(self._tokens) else ""

    def _accept(self, *operators: str) -> str:
        operator = self._next
        if operator not in operators:
            return ""
        self._position += 1
        return operator

    def _expect(self, text: str) -> None:
        if self._next != text:
            raise FormulaError(f"Unexpected {shorten(self._next)} in the formula {self._formula}.")
        self._position += 1

    def _sum(self) -> _Sum:
        total = _Sum()
        sign = self._accept("+", "-") or "+"
        while sign:
            if sign == "+":  # "x + -1"
                sign = self._accept("+", "-") or "+"
            part = self._product()
            if part.intercept is not None:
                total.intercept = part.intercept == (sign == "+")
            if sign == "+":
                self._algebra.extend(total.terms, part.terms)
                total.bars += part.bars
            elif part.bars:
                raise FormulaError(f"The random term {part.bars[0].name} cannot be subtracted.")
            else:
                _refuse_offsets(part.terms.values(), "after a minus sign", _NEGATE)
                for key in part.terms:
                    total.terms.pop(key, None)
            sign = self._accept("+", "-")
        return total

    def _product(self) -> _Sum:
        left = self._interaction()
        while operator := self._accept("*", "/"):
            expand = self._algebra.cross if operator == "*" else self._algebra.nest
            left = self._combine(expand, left, self._interaction())
        return left

    def _interaction(self) -> _Sum:
        left = self._power()
        while self._accept(":"):
            left = self._combine(self._algebra.interact, left, self._power())
        return left

    def _power(self) -> _Sum:
        start = self._position
        base = self._atom()
        end = self._position
        if not self._accept("**"):
            return base
        exponent = self._next
        if not is_count(exponent):
            raise FormulaError(
                f"In {self._formula}, a power of terms must be a whole number from 1 to 9999. "
                "For arithmetic write I(x^0.5)."
            )
        self._position += 1
        terms = self._plain(base)
        if len(terms) == 1 and int(exponent) > 1:  # patsy and R would silently fit x for x^2
            name = term_name(*terms.values())
            given = name if base.intercept is None else spell(self._tokens[start:end])
            raise FormulaError(
                f"In a formula, a power crosses terms, so {given}^{exponent} would be just {name}. "
                f"For arithmetic write I({given}^{exponent})."
            )
        return _Sum(self._algebra.power(terms, int(exponent)), base.intercept)

    def _combine(self, expand: Callable[[Terms, Terms], Terms], left: _Sum, right: _Sum) -> _Sum:
        """As in R, a 0 or 1 in an operand is not crossed: the last one decides the intercept."""
        intercept = left.intercept if right.intercept is None else right.intercept
        return _Sum(expand(self._plain(left), self._plain(right)), intercept)

    def _plain(self, operand: _Sum) -> Terms:
        if operand.bars:
            raise FormulaError(
                f"The random term {operand.bars[0].name} can only be added to other terms."
            )
        if operand.intercept is not None and not operand.terms:  # R would drop x from 1*x
            raise FormulaError(
                f"In {self._formula}, 0 or 1 is part of an interaction. For arithmetic use I()."
            )
        return operand.terms

    def _atom(self) -> _Sum:
        if self._accept("("):
            return self._brackets()
        start, depth = self._position, 0
        while self._next and (depth or not (self._next in _OPERATORS or self._next == ")")):
            depth += (self._next in OPENING) - (self._next in CLOSING)
            self._position += 1
        tokens = self._tokens[start : self._position]
        if not tokens:
            place = f"before {self._next!r}" if self._next else "at the end"
            raise FormulaError(f"A term is missing {place} in the formula {self._formula}.")
        if _is_structured(tokens):
            first, *arguments = call_arguments(tokens)
            inner = _Parser([tokens[1], *first, tokens[-1]], self._whole, self._algebra).read()
            return _Sum(bars=[with_structure(bar, tokens[0].text, arguments) for bar in inner.bars])
        if len(tokens) == 1 and tokens[0].text in ("0", "1"):
            return _Sum(intercept=tokens[0].text == "1")
        if len(tokens) == 1 and tokens[0].kind == "number":
            raise FormulaError(
                f"The number {shorten(tokens[0].text)} cannot be a term. Put arithmetic in I(), "
                "and a column with such a name in back quotes."
            )
        if len(tokens) == 1 and tokens[0].text == ".":
            raise FormulaError("'.' does not stand for all other columns here. Name each one.")
        if "% in %" in " ".join(token.text for token in tokens):
            raise FormulaError("Write a/b for b nested in a, and x.isin([...]) for membership.")
        term = (make_expression(tokens),)
        return _Sum({frozenset(term): term})

    def _brackets(self) -> _Sum:
        start = self._position
        inside = self._sum()
        end = self._position
        if bar := self._accept(*_BARS):
            inside = self._bars(inside, spell(self._tokens[start:end]), bar, self._sum())
        self._expect(")")
        return inside

    def _bars(self, left: _Sum, text: str, bar: str, right: _Sum) -> _Sum:
        if left.bars or right.bars:
            raise FormulaError(f"A random term stands inside another in {self._formula}.")
        if right.intercept is not None or not right.terms:
            raise FormulaError(
                f"In {self._formula}, a bar must be followed by a grouping factor, as in (1 | g)."
            )
        effects = left.with_intercept()
        self._algebra.spend(len(effects) * len(right.terms))
        _refuse_offsets([*effects, *right.terms.values()], "in a random term")
        bars = [
            Bar(effects, group, bar == "|", f"({text} {bar} {term_name(group)})", None, membership)
            for group, membership in map(read_group, right.terms.values())
        ]
        if not effects:
            raise FormulaError(f"The random term {bars[0].name} has no effect in it.")
        return _Sum(bars=bars)

"""Change a formula by one with dots, as R's ``update`` does."""

from collections.abc import Sequence
from typing import NamedTuple

from glmmx.exceptions import FormulaError
from glmmx.formula.grammar.parser import parse
from glmmx.formula.grammar.tokens import (
    CLOSING,
    OPENING,
    Token,
    shorten,
    spell,
    split_at,
    split_tokens,
)

_OPEN, _CLOSE = Token("operator", "("), Token("operator", ")")


class _Piece(NamedTuple):
    """What stands between two plus or minus signs, with the sign before it."""

    sign: str
    tokens: list[Token]

    @property
    def is_fixed(self) -> bool:
        """Whether it is neither a random term nor an offset, which no operator can act on."""
        parsed = parse(f"y ~ {spell(self.tokens)}")
        return not (parsed.bars or parsed.offsets)


def edited(formula: str, change: str) -> str:
    """Return the change, with each dot replaced by that side of the formula."""
    left, right = split_at(split_tokens(formula), "~")
    *new_left, new_right = split_at(split_tokens(change), "~")
    if len(new_left) != 1:
        raise FormulaError(f"The change {shorten(change)} needs one '~', as in '. ~ . + x'.")
    is_bare = [token.text for token in new_left[0]] in ([], ["."])
    response = spell(left if is_bare else _filled(new_left[0], left))
    old, pieces = _pieces(right), []
    fixed = split_tokens(_joined([each for each in old if each.is_fixed]))
    for piece in _pieces(new_right):
        if [token.text for token in piece.tokens] == ["."] and piece.sign == "+":
            pieces += old
        elif (filled := _filled(piece.tokens, [_OPEN, *fixed, _CLOSE])) != piece.tokens:
            pieces += [_Piece(piece.sign, filled), *(each for each in old if not each.is_fixed)]
        elif piece.sign == "-":
            pieces = _without(pieces, piece)
        else:
            pieces.append(piece)
    return f"{response} ~ {_joined(pieces)}"


def _pieces(tokens: Sequence[Token]) -> list[_Piece]:
    pieces, depth = [_Piece("+", [])], 0
    for token in tokens:
        depth += (token.text in OPENING) - (token.text in CLOSING)
        if depth or token.text not in ("+", "-"):
            pieces[-1].tokens.append(token)
        else:
            pieces.append(_Piece(token.text, []))
    return [each for each in pieces if each.tokens]


def _joined(pieces: list[_Piece]) -> str:
    text = " ".join(f"{each.sign} {spell(each.tokens)}" for each in pieces)
    return text.removeprefix("+ ") or "1"


def _filled(tokens: Sequence[Token], content: Sequence[Token]) -> list[Token]:
    """Replace the dots that stand alone, and not those that reach an attribute."""
    filled: list[Token] = []
    for before, token in zip([_OPEN, *tokens], tokens, strict=False):
        is_alone = token.text == "." and before.kind == "operator" and before.text not in CLOSING
        filled += content if is_alone else [token]
    return filled


def _without(pieces: list[_Piece], gone: _Piece) -> list[_Piece]:
    """Take a term out, or refuse if that would change nothing."""
    before = parse(f"y ~ {_joined(pieces)}")
    rest = [each for each in pieces if each != _Piece("+", gone.tokens)]
    if gone.is_fixed:
        subtracted = [*pieces, gone]
        after = parse(f"y ~ {_joined(subtracted)}").fixed
        if after != before.fixed:
            return rest if parse(f"y ~ {_joined(rest)}").fixed == after else subtracted
    elif len(rest) < len(pieces):
        return rest
    raise FormulaError(
        f"{shorten(spell(gone.tokens))} cannot be taken out of {shorten(_joined(pieces))}, which "
        "does not have it in that spelling."
    )

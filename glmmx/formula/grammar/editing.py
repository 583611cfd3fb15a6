"""Edit a formula with a change such as ``. ~ . + x``, as R's ``update`` does."""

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

_OPEN, _CLOSE, _DOT = (Token("operator", text) for text in "().")


class _Piece(NamedTuple):
    """What stands between two plus or minus signs, with the sign before it."""

    sign: str
    tokens: list[Token]

    @property
    def is_fixed(self) -> bool:
        """Whether it has only fixed terms. Random terms and offsets cannot be crossed."""
        parsed = parse(f"y ~ {spell(self.tokens)}")
        return not (parsed.bars or parsed.offsets)


def edited(formula: str, change: str) -> str:
    """Return the change, with each dot replaced by that side of the formula."""
    left, right = split_at(split_tokens(formula), "~")
    *new_left, new_right = split_at(split_tokens(change), "~")
    if len(new_left) != 1:
        raise FormulaError(f"The change {shorten(change)} needs one '~', as in '. ~ . + x'.")
    if not new_right:
        raise FormulaError(f"The change {shorten(change)} needs terms, as in '. ~ . + x'.")
    old, pieces = _pieces(right), list[_Piece]()
    fixed = [_OPEN, *split_tokens(_joined([each for each in old if each.is_fixed])), _CLOSE]
    others = [each for each in old if not each.is_fixed]
    subtracts = any(each.sign == "-" and each.tokens[0].kind != "number" for each in old)
    for piece in _pieces(new_right):
        # Without brackets, a term that the old formula subtracts would cancel a new one before it.
        if piece == _Piece("+", [_DOT]) and not (pieces and subtracts):
            pieces += [each for each in old if each.is_fixed or each not in pieces]
        elif (filled := _filled(piece.tokens, fixed)) != piece.tokens:
            pieces += [_Piece(piece.sign, filled), *(each for each in others if each not in pieces)]
        elif piece.sign == "-":
            pieces = _without(pieces, piece)
        else:
            pieces.append(piece)
    return f"{_response(new_left[0], left)} ~ {_joined(pieces)}"


def _response(new: list[Token], old: list[Token]) -> str:
    """Fill in the left side. Arithmetic is bracketed, so that ``. / 2`` halves all of ``a - b``."""
    if new in ([], [_DOT]):
        return spell(old)
    signs = {token.text for token in old if token.kind == "operator"} - {".", *OPENING, *CLOSING}
    is_arithmetic = any(len(split_at(old, sign)) > 1 for sign in signs)
    is_argument = new[1:] == [_OPEN, _DOT, _CLOSE] and new[0].kind == "name"  # as in log(.)
    return spell(_filled(new, [_OPEN, *old, _CLOSE] if is_arithmetic and not is_argument else old))


def _pieces(tokens: Sequence[Token]) -> list[_Piece]:
    pieces, depth = [_Piece("+", [])], 0
    for token in tokens:
        depth += (token.text in OPENING) - (token.text in CLOSING)
        if depth or token.text not in ("+", "-"):
            pieces[-1].tokens.append(token)
        else:
            pieces.append(_Piece(token.text, []))
    if _Piece("-", []) in pieces:
        raise FormulaError(f"A term is missing after '-' in {shorten(spell(tokens))}.")
    return [each for each in pieces if each.tokens]


def _joined(pieces: list[_Piece]) -> str:
    text = " ".join(f"{each.sign} {spell(each.tokens)}" for each in pieces)
    return text.removeprefix("+ ") or "1"


def _filled(tokens: Sequence[Token], content: Sequence[Token]) -> list[Token]:
    """Replace each dot that stands alone, but not the one in ``log(x).abs()``."""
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

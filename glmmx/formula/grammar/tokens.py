"""Split a formula into tokens, and turn a run of tokens into a Python expression."""

import ast
import keyword
import re
import tokenize
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from patsy.tokens import pretty_untokenize

from glmmx.exceptions import FormulaError

# Limits that stop a runaway formula before it exhausts the time or Python's stack.
_MAX_LENGTH = 100_000
_MAX_NESTING = 50
_MAX_EXPRESSION_TOKENS = 1_000
_MAX_DIGITS = 4  # of a power or a number of factors

_QUOTED = 120  # characters of a formula that a message shows
_EXCERPT = 30  # characters that are enough to point to a place in it

OPENING = {"(": ")", "[": "]", "{": "}"}
CLOSING = frozenset(OPENING.values())

_LETTER = r"(?:[A-Za-z_]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\\\r?\n|\#[^\n]*)
    |(?P<string>[rR]?(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'))
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_LETTER}(?:{_LETTER}|[0-9.])*)
    |(?P<operator>\*\*|\|\||//|[<>=!]=|[-+*/:~|^%&<>=,.()\[\]{{}}])""",
    re.VERBOSE,
)
_PYTHON_KIND = {"operator": tokenize.OP, "number": tokenize.NUMBER, "string": tokenize.STRING}


class Token(NamedTuple):
    """A name, back-quoted name, number, string or operator."""

    kind: str
    text: str


@dataclass(frozen=True)
class Expression:
    """One variable of a formula, such as ``age`` or ``log(dose + 1)``."""

    name: str  # as patsy would print it
    column: str | None = None  # set if the expression is a name and nothing more
    source: str = field(default="", compare=False)  # Python, with stand-ins for awkward names
    spellings: Mapping[str, str] = field(default_factory=dict, compare=False)  # by stand-in
    function: str | None = field(default=None, compare=False)  # if it is one call


def shorten(text: str, limit: int = _QUOTED) -> str:
    """Quote a piece of a formula in a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def split_tokens(formula: str) -> list[Token]:
    """Return the tokens of a formula whose brackets and quotes are balanced."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula must be a string, not {type(formula).__name__}.")
    if len(formula) > _MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is {_MAX_LENGTH:,}."
        )
    tokens, position = [], 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            rest = formula[position:]
            if rest[0] in "`'\"":
                raise FormulaError(
                    f"The quote at {shorten(rest, _EXCERPT)} is empty or never closed."
                )
            raise FormulaError(
                f"The formula cannot be read at {shorten(rest, _EXCERPT)}. "
                "Put a column name that holds such a character in back quotes."
            )
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), "**" if match[0] == "^" else match[0]))
        position = match.end()
    _check_brackets(tokens, formula)
    return tokens


def _check_brackets(tokens: Sequence[Token], formula: str) -> None:
    opened: list[str] = []
    for token in tokens:
        if token.text in OPENING:
            opened.append(token.text)
            if len(opened) > _MAX_NESTING:
                raise FormulaError(f"Brackets are nested deeper than the limit of {_MAX_NESTING}.")
        elif token.text in CLOSING and (not opened or OPENING[opened.pop()] != token.text):
            raise FormulaError(
                f"Unbalanced brackets in {shorten(formula)}: a {token.text!r} closes nothing."
            )
    if opened:
        raise FormulaError(
            f"Unbalanced brackets in {shorten(formula)}: a {opened[-1]!r} is never closed."
        )


def is_count(text: str) -> bool:
    """Whether a token's text is a whole number from 1 to 9999."""
    return text.isascii() and text.isdigit() and len(text) <= _MAX_DIGITS and int(text) > 0


def split_at(tokens: Sequence[Token], operator: str) -> list[list[Token]]:
    """Split at an operator wherever it stands outside all brackets."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token.text in OPENING) - (token.text in CLOSING)
        if depth == 0 and token.text == operator:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def call_arguments(tokens: Sequence[Token]) -> list[list[Token]]:
    """Return the arguments of one call."""
    return split_at(tokens[2:-1], ",")


def spell(tokens: Sequence[Token]) -> str:
    """Print tokens with patsy's spacing."""
    typed = [(_PYTHON_KIND.get(kind, tokenize.NAME), text) for kind, text in tokens]
    return str(pretty_untokenize(typed))


def make_expression(tokens: Sequence[Token]) -> Expression:
    """Read tokens as one Python expression, without evaluating anything."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        name = tokens[0].text.strip("`")
        return Expression(name, name, "_name0_", {"_name0_": name})
    name = spell(tokens)
    if len(tokens) > _MAX_EXPRESSION_TOKENS:
        raise FormulaError(
            f"{shorten(name, _EXCERPT)} is longer than the limit of {_MAX_EXPRESSION_TOKENS:,} "
            "names, numbers and operators."
        )
    source, spellings = _python_source(tokens)
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{shorten(name)} is not a valid term. Join terms with '+', and put a column name "
            "that holds spaces or signs in back quotes."
        ) from None
    if any(map(_compares_bits, ast.walk(tree))):
        raise FormulaError(
            f"In {shorten(name)}, & and | would act before the comparison, unlike in R. "
            "Put each comparison in brackets, as in (x > 0) & (z < 1)."
        )
    function = column = None
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        function, column = tree.func.id, quoted_column(tree)
    return Expression(name, column, source, spellings, function)


def _compares_bits(node: ast.AST) -> bool:
    """Recognise ``x > 0 & z``, which Python reads as ``x > (0 & z)``."""
    if not isinstance(node, ast.Compare):
        return False
    first, *bare, last = node.left, *node.comparators
    # An operand at either end is in brackets if the comparison reaches beyond it.
    if first.col_offset == node.col_offset:
        bare.append(first)
    if last.end_col_offset == node.end_col_offset:
        bare.append(last)
    return any(isinstance(getattr(each, "op", None), ast.BitAnd | ast.BitOr) for each in bare)


def quoted_column(call: ast.Call) -> str | None:
    """Return the column that patsy's ``Q("name")`` stands for, or None for any other call."""
    match call:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def _python_source(tokens: Sequence[Token]) -> tuple[str, dict[str, str]]:
    stand_ins: dict[str, str] = {}

    def stand_in(name: str) -> str:
        return stand_ins.setdefault(name, f"_name{len(stand_ins)}_")

    words, after_operand = [], False
    for position, (kind, text) in enumerate(tokens):
        is_syntax = kind == "name" and _is_syntax(tokens, position, after_operand)
        if kind == "quoted":
            words.append(stand_in(text[1:-1]))
        elif kind == "name" and not is_syntax and text not in ("True", "False", "None"):
            is_keyword = [each.text for each in tokens[position + 1 : position + 2]] == ["="]
            parts = (
                [text.lower().replace(".", "_")] if is_keyword and "." in text else text.split(".")
            )
            words.append(".".join(each if _is_plain(each) else stand_in(each) for each in parts))
        else:
            words.append(text)
        after_operand = text in CLOSING or (kind != "operator" and not is_syntax)
    return " ".join(words), {short: name for name, short in stand_ins.items()}


def _is_plain(name: str) -> bool:
    # Python would normalise letters outside ASCII, and then miss the column.
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name)


def _is_syntax(tokens: Sequence[Token], position: int, after_operand: bool) -> bool:
    """Tell a keyword that acts as one from a column called ``yield`` or ``class``."""
    text = tokens[position].text
    if not keyword.iskeyword(text):
        return False
    if text == "lambda":
        return position + 1 < len(tokens) and tokens[position + 1].kind == "name"
    return after_operand or text == "not" or (text == "in" and tokens[position - 1].text == "not")

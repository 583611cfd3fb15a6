"""Labels that differ, but that a reader would take for the same."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

HOW_THEY_DIFFER = (
    "differ only by case or outer spaces, leading zeros, a final full stop or question mark, or "
    "the encoding of a letter"
)

_INVISIBLE = re.compile(r"[\x00\xad\u200b-\u200f\u2060\ufeff]")
_ENDING = re.compile(r"\.$|(?<=\w)\?$|(?<=\d)[ t]00:00:00$")
_ORDINARY = bytes(range(ord("!"), ord("~") + 1)).translate(None, b".?:+")
_UNTIDY = ("  ", " \n", "\n ", ".\n", "?\n", ":00\n")
_PADDING = re.compile(r"\n(?:\+0*|0+)(?=\d+(?:\.0+)?\n)")
_ZERO_DECIMALS = re.compile(r"(\n-?\d+)\.0+(?=\n)")


def plain_forms(labels: list[str]) -> list[str]:
    """Remove differences of case, spacing and padding. Return the same list if none changes."""
    # One long text, because searching it is far quicker than looking at each label.
    given = "\n".join(["", *labels, ""])
    text, rest = given.lower(), given.encode(errors="replace").translate(None, _ORDINARY)
    is_simple = len(rest) == len(labels) + 1  # nothing but the line ends
    if not is_simple and (
        len(rest.translate(None, b" .?:+")) > len(labels) + 1
        or any(each in text for each in _UNTIDY)
    ):
        text = "\n".join(["", *map(_as_read, labels), ""])
    # Numbers that are all padded to one width cannot be alike.
    step = len(labels[0]) + 1 if labels else 1
    if not (is_simple and text[::step] == "\n" * (len(labels) + 1)):
        text = _PADDING.sub("\n", text) if "\n0" in text or "+" in text else text
        text = _ZERO_DECIMALS.sub(r"\1", text) if "." in text else text
    return labels if text == given else text.split("\n")[1:-1]


def find_alike(labels: Sequence[str], plain: Sequence[str]) -> list[str]:
    """Return the first set of distinct labels that share a plain form, if there is one."""
    if plain is labels or len(set(plain)) == len(plain):
        return []
    forms = pd.Index(plain, dtype=object)
    return pd.Index(labels, dtype=object)[forms == forms[forms.duplicated()][0]].tolist()


def _as_read(label: str) -> str:
    plain = unicodedata.normalize("NFKC", _INVISIBLE.sub("", label)).casefold()
    return _ENDING.sub("", " ".join(plain.split()))

"""What the name of a pedigree's column says about its contents."""

import re
import unicodedata
from itertools import product
from typing import Any

_WORDS = {
    "individual": "id|iid|animal|anim|individual|indiv|ind|progeny|offspring|child|self|calf|lamb"
    "|foal|tier|dier|individu|individuo",
    "sire": "sire|father|dad|pat|paternal|male|pollen|parent1|par1|p1|pere|vater|vader|padre|pai",
    "dam": "dam|mother|mom|mum|mat|maternal|female|seed|parent2|par2|p2|mere|mutter|moeder|madre"
    "|mae",
}
_AFFIX = "(?:id|ident|identifier|no|nr|num|number|code|tag|name|key|label|reg|parent){0,2}"
_ROLES = {role: re.compile(f"{_AFFIX}(?:{words})s?{_AFFIX}") for role, words in _WORDS.items()}
# Words that also name traits and effects, so that they give way to a plainer name.
_VAGUE = re.compile(r"(?:fe)?male|[pm]at(?:ernal)?|pollen|seed|p[12]")
_GRANDPARENT = re.compile(r"[mp]g[sd]|.*grand.*|(?:sire|dam)s?(?:of)?(?:sire|dam).*")
_ROW_NUMBER = re.compile(r"|unnamed\d+|index|level0|row(?:no|nr|names?|number)?|obs|x")
_COUNTED = ("v", "x", "f", "var", "col", "column", "field")  # as in R's V1, V2, V3


def role_of(name: Any) -> str | None:
    """Whether a name is that of the individual, the sire or the dam."""
    bare = _bare(name)
    if "parent" in bare and _ROLES["individual"].fullmatch(bare):  # parent_id is no individual
        return None
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(bare)), None)


def is_vague(name: Any) -> bool:
    """Whether a parent's name could as well be that of something else, as "female" could."""
    return _VAGUE.fullmatch(_bare(name)) is not None


def is_description(name: Any) -> bool:
    """Whether a name is one such as sire_name, which often stands beside the identifier."""
    return "name" in _bare(name)


def is_grandparent(name: Any) -> bool:
    """Whether a name is one such as mgs, for the maternal grandsire."""
    return _GRANDPARENT.fullmatch(_bare(name)) is not None


def is_row_number(name: Any) -> bool:
    """Whether a name is one that programs give to the index when they save it."""
    return isinstance(name, str) and _ROW_NUMBER.fullmatch(_bare(name)) is not None


def are_placeholders(names: list[Any]) -> bool:
    """Whether names only count the columns, as when a file is read without a header."""
    if not any(isinstance(each, str) for each in names):
        return True
    bare = list(map(_bare, names))
    starts = [("", 0), *product(_COUNTED, (0, 1))]
    return any(bare == [f"{word}{start + k}" for k in range(len(bare))] for word, start in starts)


def _bare(name: Any) -> str:
    """A name without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(name)).casefold())

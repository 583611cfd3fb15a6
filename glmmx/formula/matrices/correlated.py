"""Groups on one set of levels, joined into a term whose rows have an entry for each of them."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from glmmx._guards import suggestion
from glmmx._typing import Ints
from glmmx.exceptions import ModelError
from glmmx.formula.data.levels import match_levels, unite
from glmmx.formula.grammar.bars import Bar
from glmmx.formula.matrices.parts import Grouping, Member
from glmmx.labels import as_index, listing

_Sets = Sequence[Sequence[str]]


def _joined_name(members: Iterable[str]) -> str:
    """Name the term of some correlated groups."""
    return "+".join(members)


def check_sets(sets: _Sets, groups: Mapping[str, Sequence[Bar]]) -> None:
    """Refuse a name in ``correlated`` that is not a group, or is one of the zero part."""
    for name in (name for members in sets for name in members):
        if name not in groups:
            raise ModelError(
                f"correlated names {name!r}, which is not a group of the model."
                f"{suggestion(name, groups)} The groups are {list(groups)}."
            )
        if groups[name][0].is_zero:
            raise ModelError(
                f"correlated names {name!r}, but the terms of a zero part are independent of all "
                "others."
            )


def join_trained(groupings: Mapping[str, Grouping], sets: _Sets) -> dict[str, Grouping]:
    """Join each set of correlated groups on the training rows, on the union of their levels."""
    levels = {}
    for members in sets:
        own = [groupings[name] for name in members]
        for each in own:
            if len(each.blocks) > 1 or each.shapes or each.factors:
                raise ModelError(
                    f"correlated gives the effects of {_joined_name(members)!r} a free covariance, "
                    f"so {each.name!r} needs a single plain bar on one factor, and not "
                    f"{' + '.join(dict.fromkeys(each.terms))}."
                )
        levels[_joined_name(members)] = unite([each.levels for each in own])[0]
    return join(groupings, sets, levels)


def join(
    groupings: Mapping[str, Grouping], sets: _Sets, levels: Mapping[str, pd.Index]
) -> dict[str, Grouping]:
    """Replace each set of correlated groups by one grouping, on the given levels."""
    found = {}
    for name, grouping in groupings.items():
        members = next((each for each in sets if name in each), None)
        if members is None:
            found[name] = grouping
        elif (key := _joined_name(members)) not in found:
            found[key] = _joined([groupings[each] for each in members], key, levels[key])
    return found


def _joined(parts: Sequence[Grouping], name: str, levels: pd.Index) -> Grouping:
    rows = np.concatenate([np.arange(len(p.codes)) if p.rows is None else p.rows for p in parts])
    order, ends = np.argsort(rows, kind="stable"), np.cumsum([len(p.names) for p in parts]).tolist()
    labels = None
    if any(each.labels is not None for each in parts):  # of new rows; None where they were not read
        own = ([None] * len(p.codes) if p.labels is None else p.labels for p in parts)
        labels = as_index(label for each in own for label in each)[order]
    names = (p.name if e == "Intercept" else f"{p.name}:{e}" for p in parts for e in p.names)
    return Grouping(
        name,
        levels,
        np.concatenate([_codes(each, levels) for each in parts])[order],
        linalg.block_diag(*(each.values for each in parts))[order],
        tuple(names),
        (ends[-1],),
        (" + ".join(each.terms[0] for each in parts),),
        labels,
        rows[order],
        members=tuple(
            Member(each.name, slice(end - len(each.names), end), each.names)
            for each, end in zip(parts, ends, strict=True)
        ),
    )


def _codes(part: Grouping, levels: pd.Index) -> Ints:
    if part.labels is None:
        return np.append(match_levels(levels, part.levels), -1)[part.codes]
    codes, labels = part.labels.factorize()  # a new dam may have been seen as an animal
    return match_levels(levels, labels)[codes]


def check_shared_levels(grouping: Grouping) -> None:
    """Refuse members without a level in common, if nothing else relates them."""
    own = [
        np.unique(grouping.codes[grouping.values[:, m.run].any(axis=1)]) for m in grouping.members
    ]
    for member, codes in zip(grouping.members, own, strict=True):
        others = np.concatenate([each for each in own if each is not codes])
        if not np.isin(codes, others).any():
            raise ModelError(
                f"The correlated groups of {grouping.name!r} must be on the same levels, but "
                f"{member.name!r} has {listing(grouping.levels[codes])}, and none of those is "
                f"among the others: {listing(grouping.levels[np.unique(others)])}."
            )

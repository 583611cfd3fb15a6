"""The random terms in some rows: which entries have a predicted effect, and which do not."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats, Ints
from glmmx.design import Block
from glmmx.exceptions import ModelError, UnseenLevelWarning
from glmmx.formula import Grouping
from glmmx.formula.grammar.terms import within_zero_part
from glmmx.labels import listing, locate
from glmmx.postestimation.covariates import TermRows
from glmmx.specification import Specification, Term
from glmmx.specification.options import as_named
from glmmx.specification.related import group_columns


def chosen_groups(spec: Specification, re: Any, *, whole: bool) -> list[str]:
    """Return the groups that the argument ``re`` names; correlated ones each by its own name.

    With ``whole``, variances are at stake, and correlated groups cannot be parted.
    """
    members = {term.name: [each.name for each in term.members] for term in spec.terms}
    names = [name for own in members.values() for name in own]
    for term in (each for each in spec.terms if each.grouping.is_zero):  # 'g' also names 'zero(g)'
        members.setdefault(within_zero_part(term.name), []).append(term.name)
    if isinstance(re, bool | np.bool_):
        return names if re else []
    if not isinstance(re, Iterable):
        raise ModelError(f"re must be True, False or a list of groups from {names}, not {re!r}.")
    chosen: list[str] = []
    for name in (as_named(each, names) for each in ([re] if isinstance(re, str) else re)):
        check_choice("group in re", name, dict.fromkeys([*names, *members]))
        chosen += members.get(name, [name])
    for name, own in ((t.name, [each.name for each in t.members]) for t in spec.terms):
        if whole and 0 < len(set(own) & set(chosen)) < len(own):
            raise ModelError(
                f"The effects of {name!r} are correlated, so those that re leaves out would depend "
                "on the others. Name all of them or none; predict() can take one alone."
            )
    return chosen


def term_rows(
    spec: Specification,
    term: Term,
    grouping: Grouping,
    n_rows: int,
    kept: Collection[str],
    *,
    warns: bool,
) -> tuple[TermRows, Floats]:
    """Return a term with the effects of the groups kept, and its genetic groups' columns.

    If it ``warns``, levels that the fit has not seen are unexpected.
    """
    levels, values = _levels(term, grouping), grouping.values.T
    left_out = [each.run for each in term.members if each.name not in kept]
    omitted = len(left_out) == len(term.members)
    if left_out and not omitted:
        values = values.copy()
        values[np.r_[tuple(left_out)]] = 0.0
    if warns and not omitted:
        _warn_if_unseen(grouping, levels)
    is_seen, genetic_groups = (levels >= 0) & (not omitted), term.genetic_groups
    block = Block(
        n_rows, term.block.n_levels, np.maximum(levels, 0), values * is_seen, grouping.rows
    )
    columns = group_columns(genetic_groups, block) if genetic_groups else np.empty((n_rows, 0))
    seen = replace(block, values=term.basis.T @ block.values) if is_seen.any() else None
    free, own_variance = replace(block, values=term.basis.T @ (values * ~is_seen)), 1.0
    if spec.recipe is None:  # the columns of a Z are all known
        free = replace(free, relationship=term.block.relationship)
    elif term.related is not None:
        own_variance = float(term.related.relationship.diagonal.mean())
    if (grouping.rows is not None or grouping.labels is not None) and (levels < 0).any():
        labels = grouping.labels  # a level that is not read is a new one
        new = np.full(len(levels), -1) if labels is None else labels.factorize()[0]
        new = pd.factorize(np.where(new < 0, len(new) + np.arange(len(new)), new))[0]
        free = replace(free, levels=new, n_levels=int(new.max()) + 1)
    if is_seen.all():
        return TermRows(seen, None, omitted, own_variance, np.empty(0)), columns
    return TermRows(seen, free, omitted, own_variance, term.kinship), columns


def _warn_if_unseen(grouping: Grouping, levels: Ints) -> None:
    if grouping.labels is not None and (lost := (levels < 0) & grouping.labels.notna()).any():
        warn(
            f"The fit has not seen {listing(grouping.labels[lost].unique())} in "
            f"{grouping.name!r}. Their effects are taken as zero, with their full variance. To "
            "leave the group out without this warning, use re=.",
            UnseenLevelWarning,
        )


def _levels(term: Term, grouping: Grouping) -> Ints:
    """Return each entry's position among all the term's levels, or -1."""
    levels, related = grouping.codes.astype(np.intp), term.related
    if related is not None:
        levels = np.where(levels < 0, -1, related.positions[levels])
        if grouping.labels is not None and (lost := levels < 0).any():  # relatives without records
            levels[lost] = locate(related.levels, grouping.labels[lost])
    return levels

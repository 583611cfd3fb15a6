"""From a ``relmat`` argument and a group's levels to the arrays that the solver needs."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_memory, suggestion
from glmmx._messages import warn
from glmmx._typing import Ints
from glmmx.covariance.relationship import Relationship
from glmmx.exceptions import DataError, DataWarning
from glmmx.labels import as_index, convert, listing, locate, quote, spell
from glmmx.labels.marks import means_no_parent
from glmmx.pedigree.dense import dense_relationship
from glmmx.pedigree.inverse import GeneticGroups, InverseRelationship
from glmmx.pedigree.labelled import HOW_TO_LABEL, align_columns, symmetric_values
from glmmx.pedigree.pedigree import Pedigree

_INSPECTED = 100  # absent levels that are searched for a hint, so that the error comes quickly
_COPIES = 7.0  # of a dense matrix, held at once to check and invert it


def resolve_relmat(
    relmat: Pedigree | InverseRelationship | pd.DataFrame, levels: pd.Index, group: str
) -> tuple[pd.Index, Ints, Relationship]:
    """Match a group's levels with their known relationships.

    Parameters
    ----------
    relmat : Pedigree, InverseRelationship or DataFrame
        A DataFrame is symmetric and positive semi-definite, up to rounding to six digits. Its
        index and columns hold the same labels, in any order.
    levels : Index
        The distinct levels in the data.
    group : str
        The group's name.

    Returns
    -------
    all_levels : Index
        The levels of ``relmat`` in its order, with or without records. They have the dtype of
        ``levels`` where they can.
    positions : ndarray of int
        The position of each of ``levels`` in ``all_levels``.
    relationship : Relationship
        In the order of ``all_levels``.

    Notes
    -----
    A singular matrix is made invertible by raising its eigenvalues to at least 1e-8 times its
    mean diagonal.
    """
    name = f"relmat[{group!r}]"
    if isinstance(relmat, Pedigree | InverseRelationship):
        advice = (
            f"Add a row for each{', with 0 for unknown parents' * isinstance(relmat, Pedigree)}."
        )
        labels, groups = relmat.individuals, genetic_groups(relmat)
        if groups and (coded := locate(groups.names, levels) >= 0).any():
            raise DataError(
                f"The levels {listing(levels[coded])} of {group!r} are genetic groups. "
                "Make those values missing, and name the column in keep_unknown."
            )
        positions = _find_levels(labels, levels, name, advice)
        relationship = relmat._relationship()
    else:
        columns = align_columns(relmat, name)
        labels = relmat.index
        positions = _find_levels_in_matrix(relmat, levels, name)
        check_memory(_COPIES * len(labels) ** 2, f"Inverting {name}", "Keep fewer levels in it.")
        matrix = symmetric_values(relmat, columns, name)
        relationship = dense_relationship(matrix, name)
    spelled_as_in_data = as_index(labels).to_numpy(copy=True)
    spelled_as_in_data[positions] = as_index(levels).to_numpy()
    return (
        convert(as_index(spelled_as_in_data), levels).rename(levels.name),
        positions,
        relationship,
    )


def genetic_groups(relmat: Any) -> GeneticGroups | None:
    """Return the genetic groups of a ``relmat``, if it has any."""
    return relmat._groups if isinstance(relmat, Pedigree | InverseRelationship) else None


def labels_of(relmat: Any) -> pd.Index:
    """Return the levels of a ``relmat``; none if it is not one."""
    if isinstance(relmat, Pedigree | InverseRelationship):
        return relmat.individuals
    return relmat.index if isinstance(relmat, pd.DataFrame) else as_index([])


def are_same(first: Any, second: Any) -> bool:
    """Say whether two ``relmat`` arguments hold the same relationships."""
    if first is second or type(first) is not type(second):
        return first is second
    if not isinstance(first, Pedigree | InverseRelationship):
        return isinstance(first, pd.DataFrame) and first.equals(second)
    ours, theirs = (genetic_groups(each) or () for each in (first, second))
    return (
        first.individuals.equals(second.individuals)
        and not (first.inverse() != second.inverse()).nnz
        and len(ours) == len(theirs)
        and all(map(np.array_equal, ours, theirs))
    )


def _find_levels(labels: pd.Index, levels: pd.Index, name: str, advice: str) -> Ints:
    positions = locate(labels, levels)
    absent = levels[positions < 0]
    if len(absent):
        hint = suggestion(absent[0], map(spell, labels))
        if any(map(means_no_parent, absent[:_INSPECTED])):
            hint = " To keep records whose level is unknown, name its column in keep_unknown."
        raise DataError(
            f"{name} lacks {len(absent):,} of the {len(levels):,} levels in the data: "
            f"{listing(absent)}.{hint} Its own labels are "
            f"{listing(labels)}. {advice}"
        )
    repeated = positions[pd.Index(positions).duplicated()]
    if len(repeated):
        raise DataError(
            f"The data's levels {listing(levels[positions == repeated[0]])} are all "
            f"{quote(labels[repeated[0]])} in {name}. Write them alike."
        )
    return positions


def _find_levels_in_matrix(frame: pd.DataFrame, levels: pd.Index, name: str) -> Ints:
    if not all(map(_is_default, frame.axes)):
        return _find_levels(frame.index, levels, name, "Add them, or drop their rows of data.")
    unlabelled = f"It has only pandas' default row numbers as labels. {HOW_TO_LABEL}"
    positions = _find_levels(frame.index, levels, name, unlabelled)
    if 0 not in positions:  # levels numbered from 1 would each get their neighbour's row
        warn(f"The first row of {name} is taken as level 0. {unlabelled}", DataWarning)
    return positions


def _is_default(axis: pd.Index) -> bool:
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step, axis.name) == (0, 1, None)

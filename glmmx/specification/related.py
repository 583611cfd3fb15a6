"""A ``relmat`` matched with the levels of a group, and the fixed effects of its genetic groups."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.covariance import Relationship
from glmmx.design import Block
from glmmx.exceptions import DataError
from glmmx.formula import Grouping
from glmmx.formula.data.levels import as_text
from glmmx.formula.matrices.groups import join_labels
from glmmx.labels import locate
from glmmx.pedigree import GeneticGroups, resolve_relmat
from glmmx.pedigree.relmat import genetic_groups, labels_of

_PER_ENTRY = 6.0  # doubles for each entry of the repeated inverse, with its indices and copies


@dataclass(frozen=True)
class Related:
    """A relmat that has been matched with a group's levels."""

    levels: pd.Index
    positions: Ints
    relationship: Relationship
    groups: GeneticGroups | None = None

    def matched(self, levels: pd.Index, group: str) -> "Related":
        """Return the same relationships, matched with another set of the data's levels."""
        if len(levels) == len(self.positions) and self.levels[self.positions].equals(levels):
            return self
        positions = locate(self.levels, levels)
        if (positions < 0).any():
            stray = levels[positions < 0][:1].tolist()[0]
            raise DataError(f"relmat[{group!r}] lacks the level {stray!r} of the data.")
        return replace(self, positions=positions)


def relate(relmat: Any, grouping: Grouping) -> Related:
    """Match a relmat with a group; or, if it has no level of an interaction, its first factor."""
    if isinstance(relmat, Related):  # the rows may be others than it was matched with
        return relmat.matched(grouping.levels, grouping.name)
    if not grouping.factors or (locate(labels_of(relmat), grouping.levels) >= 0).any():
        return Related(
            *resolve_relmat(relmat, grouping.levels, grouping.name), genetic_groups(relmat)
        )
    (first, by_level), *others = grouping.factors
    levels, positions, relationship = resolve_relmat(relmat, first, grouping.name)
    rest = reduce(lambda a, b: a + ":" + b, (as_text(labels)[codes] for labels, codes in others))
    inner, labels = pd.factorize(rest)
    check_memory(
        _PER_ENTRY * relationship.precision.nnz * len(labels),
        f"The relationships within each of the {len(labels):,} cells of {grouping.name!r}",
        "The related factor comes first, as in line:site.",
    )
    outer_codes, inner_codes = np.divmod(np.arange(len(levels) * len(labels)), len(labels))
    cells = join_labels(levels, outer_codes, pd.Index(labels), inner_codes)
    return Related(
        cells, positions[by_level] * len(labels) + inner, relationship.repeated(len(labels))
    )


def group_columns(groups: GeneticGroups, block: Block) -> Floats:
    """Return ZQ without the reference, effect by effect, for a block of the user's values."""
    shares = groups.shares[None, :, 1:]
    return np.hstack(
        [replace(block, values=each[None]).multiply(shares, None) for each in block.values]
    )

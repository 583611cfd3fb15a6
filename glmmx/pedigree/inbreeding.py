"""Inbreeding, relationships and the inverse relationship matrix of a pedigree.

An individual's genetic value is the mean of its parents' plus an independent Mendelian term. So
A = T D T′, where T = (I − P)⁻¹, P holds the halves and D the Mendelian variances. A column of A
then costs one pass up the pedigree and one down (Colleau's indirect method), and A⁻¹ is as sparse
as the pedigree (Henderson's rules). A itself is never formed.
"""

import numpy as np
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._messages import warn
from glmmx._typing import Floats, Ints
from glmmx.covariance.relationship import Relationship
from glmmx.exceptions import DataWarning
from glmmx.pedigree.dense import VARIANCE_FLOOR
from glmmx.pedigree.genealogy import UNKNOWN, Genealogy, transmission
from glmmx.pedigree.tabular import table_sizes, tabular_inbreeding

_MAX_COLUMNS = 128  # more columns at once would have more ancestors, and leave the cache
_FEWEST_COLUMNS = 8  # at once, so that they share the search for their ancestors
_MAX_VALUES = 2**24  # of one work array: 128 MB
_DEEP = 30  # generations; in fewer, a pass over the ancestors for each one costs little
_LARGEST_TABLE = 5_000  # individuals; the table and its copies then take 800 MB
_LONG_WAIT = 30.0  # seconds
# Rough times, in seconds. They choose between two exact routes, and decide whether to warn.
_STEP = 1e-4  # the interpreter's share of one generation in one pass
_ENTRY = 1e-8  # one entry of the table or of a column
_TABLE_COPIES = 4  # held at once while the table moves down a generation


def inbreeding_coefficients(genealogy: Genealogy) -> Floats:
    """F of each individual: half the relationship of its parents."""
    depth = int(genealogy.generation[-1]) + 1
    if depth <= _DEEP:
        return _inbreeding_by_columns(genealogy)
    sizes, by_columns = table_sizes(genealogy).astype(float), _time_by_columns(genealogy)
    by_table = depth * _STEP + _ENTRY * sizes @ sizes if sizes.max() <= _LARGEST_TABLE else np.inf
    if min(by_table, by_columns) > _LONG_WAIT:
        warn(
            f"The pedigree has {depth:,} generations, so its inbreeding may take minutes or more "
            "to compute. Check the parents' columns, or cut off the oldest generations.",
            DataWarning,
        )
    if by_columns <= by_table:
        return _inbreeding_by_columns(genealogy)
    check_memory(
        _TABLE_COPIES * sizes.max() ** 2,
        "The inbreeding of this pedigree",
        "Keep fewer individuals.",
    )
    return tabular_inbreeding(genealogy)


def _time_by_columns(genealogy: Genealogy) -> float:
    """Each batch of sires takes a pass up and a pass down, over the parents born before them."""
    generation, parents = genealogy.generation, genealogy.parents
    sides = (np.unique(side[side != UNKNOWN]) for side in parents.T)
    sires, dams = sorted(
        (np.bincount(generation[side], minlength=generation[-1]) for side in sides), key=np.sum
    )
    steps = 2 * np.ceil(sires / _MAX_COLUMNS) @ np.arange(1, len(sires) + 1)
    return float(_STEP * steps + _ENTRY * sires @ np.cumsum(sires + dams))


def _inbreeding_by_columns(genealogy: Genealogy) -> Floats:
    parents = genealogy.parents
    inbreeding = np.zeros(len(parents))
    mendelian = np.ones(len(parents))
    bred = np.flatnonzero((parents != UNKNOWN).all(axis=1))
    # One column of A serves all of a parent's matings, so take the sex with fewer parents.
    sires, dams = sorted(parents[bred].T, key=lambda side: len(np.unique(side)))
    # A sire's column needs D of its lineage alone, and that needs only its grandsires' columns.
    for members in genealogy.slices():
        mendelian[members] = mendelian_variances(parents[members], inbreeding)
        mated = (members.start <= sires) & (sires < members.stop)
        inbreeding[bred[mated]] = relationships(genealogy, mendelian, sires[mated], dams[mated]) / 2
    return inbreeding


def mendelian_variances(parents: Ints, inbreeding: Floats) -> Floats:
    """D for the individuals with these parents: what the known parents leave unexplained."""
    return 1 - np.where(parents == UNKNOWN, 0, 1 + inbreeding[parents]).sum(axis=1) / 4


def relationships(genealogy: Genealogy, mendelian: Floats, first: Ints, second: Ints) -> Floats:
    """A[first[k], second[k]] for each k, at a cost that grows with the distinct ``first``."""
    distinct, column = np.unique(first, return_inverse=True)
    width = min(_MAX_COLUMNS, max(_FEWEST_COLUMNS, _MAX_VALUES // len(mendelian)))
    values, order = np.empty(len(first)), np.argsort(column, kind="stable")
    starts = np.arange(0, len(distinct), width)
    batches = np.split(order, np.searchsorted(column[order], starts[1:]))
    for start, pairs in zip(starts, batches, strict=False):
        rows, block = _columns(genealogy, mendelian, distinct[start : start + width], second[pairs])
        values[pairs] = block[np.searchsorted(rows, second[pairs]), column[pairs] - start]
    return values


def pedigree_relationship(parents: Ints, inbreeding: Floats) -> Relationship:
    """A⁻¹ = (I − P)′ D⁻¹ (I − P) and log det A, for individuals in any order."""
    mendelian = np.maximum(mendelian_variances(parents, inbreeding), VARIANCE_FLOOR)
    root = sparse.csr_array(sparse.identity(len(parents))) - transmission(parents)
    precision = root.T @ root.multiply(1 / mendelian[:, None])
    symmetric = sparse.csr_array((precision + precision.T) / 2)
    symmetric.sort_indices()
    return Relationship(symmetric, float(np.log(mendelian).sum()), 1 + inbreeding)


def group_shares(genealogy: Genealogy, origins: Ints, n_groups: int) -> Floats:
    """Q: the share of each individual's genes that comes from each genetic group."""
    shares, (child, side) = np.zeros((len(origins), n_groups)), np.nonzero(origins != UNKNOWN)
    np.add.at(shares, (child, origins[child, side]), 0.5)
    _pass_down(genealogy, shares)
    return shares


def _columns(
    genealogy: Genealogy, mendelian: Floats, columns: Ints, wanted: Ints
) -> tuple[Ints, Floats]:
    """Some columns of A, in the rows of the wanted individuals' lineage; and those rows."""
    ancestors, rows = genealogy.lineage(columns), genealogy.lineage(wanted)
    shares = np.zeros((len(ancestors), len(columns)))
    shares[np.searchsorted(ancestors, columns), np.arange(len(columns))] = 1
    _pass_up(genealogy.take(ancestors), shares)
    shares *= mendelian[ancestors, None]

    _, source, target = np.intersect1d(ancestors, rows, assume_unique=True, return_indices=True)
    block = np.zeros((len(rows), len(columns)))
    block[target] = shares[source]
    _pass_down(genealogy.take(rows), block)
    return rows, block


def _pass_up(genealogy: Genealogy, values: Floats) -> None:
    """Multiply by T′ in place: each parent gains half of what its offspring hold."""
    halves = transmission(genealogy.parents).T.tocsr()
    for members in reversed(genealogy.slices()[:-1]):
        values[members] += halves[members] @ values


def _pass_down(genealogy: Genealogy, values: Floats) -> None:
    """Multiply by T in place: each offspring gains half of what its parents hold."""
    halves = transmission(genealogy.parents)
    for members in genealogy.slices()[1:]:
        values[members] += halves[members] @ values

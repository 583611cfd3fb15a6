"""Inbreeding, relationships and the inverse relationship matrix of a pedigree.

An individual's genetic value is the mean of its parents' plus an independent Mendelian term. So
A = T D T′, where T = (I − P)⁻¹, P holds the halves and D the Mendelian variances. A column of A
then costs one pass up the pedigree and one down (Colleau's indirect method), and A⁻¹ is as sparse
as the pedigree (Henderson's rules). A itself is never formed.
"""

import numpy as np
from scipy import sparse

from glmmx._typing import Floats, Ints
from glmmx.covariance.relationship import Relationship
from glmmx.pedigree.dense import VARIANCE_FLOOR
from glmmx.pedigree.genealogy import UNKNOWN, Genealogy, transmission

_MAX_COLUMNS = 128  # more columns at once would have more ancestors, and leave the cache
_MAX_VALUES = 2**24  # of one work array: 128 MB


def inbreeding_coefficients(genealogy: Genealogy) -> Floats:
    """F of each individual: half the relationship of its parents."""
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
    width = max(1, min(_MAX_COLUMNS, _MAX_VALUES // len(mendelian)))
    values = np.empty(len(first))
    for start in range(0, len(distinct), width):
        pairs = np.flatnonzero((start <= column) & (column < start + width))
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

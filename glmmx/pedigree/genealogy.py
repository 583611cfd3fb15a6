"""The graph of a pedigree: generations, loops and ancestors.

Individuals are numbered from zero. ``parents`` has shape (individuals, 2), with `UNKNOWN` for a
parent that is not known.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from glmmx._typing import Bools, Ints, Sparse
from glmmx.linalg.indexing import ranges

UNKNOWN = -1


def transmission(parents: Ints) -> Sparse:
    """P, whose row for an individual has ½ at each known parent (so 1 after selfing)."""
    is_known = parents != UNKNOWN
    starts = np.append(0, np.cumsum(is_known.ravel())[1::2])
    halves = np.full(starts[-1], 0.5), parents[is_known], starts
    return sparse.csr_array(halves, shape=(len(parents),) * 2)


def generations(parents: Ints) -> Ints:
    """The length of the longest line of ancestors; `UNKNOWN` in a loop or descended from one."""
    offspring = transmission(parents).T.tocsr()
    counts = np.diff(offspring.indptr)
    generation = np.full(len(parents) + 1, UNKNOWN)
    generation[UNKNOWN] = 0  # a spare last place, which an unknown parent indexes
    current, number = np.flatnonzero((parents == UNKNOWN).all(axis=1)), 0
    while len(current):
        generation[current] = number
        children = np.unique(offspring.indices[ranges(offspring.indptr[current], counts[current])])
        current = children[(generation[parents[children]] != UNKNOWN).all(axis=1)]
        number += 1
    return generation[:-1]


def find_loop(parents: Ints, unplaced: Bools) -> list[int]:
    """One loop, each member a child of the next, among the individuals without a generation."""
    steps: dict[int, int] = {}
    individual = int(np.argmax(unplaced))
    while individual not in steps:
        steps[individual] = len(steps)
        sire, dam = parents[individual]
        individual = int(sire if sire != UNKNOWN and unplaced[sire] else dam)
    return list(steps)[steps[individual] :]


@dataclass(frozen=True)
class Genealogy:
    """A pedigree numbered by generation, so that each generation is a slice after its parents."""

    parents: Ints
    generation: Ints

    def slices(self) -> list[slice]:
        """The generations, oldest first."""
        numbers = np.arange(self.generation[-1] + 2 if len(self.generation) else 0)
        starts = np.searchsorted(self.generation, numbers).tolist()
        return [slice(start, stop) for start, stop in pairwise(starts) if start < stop]

    def lineage(self, individuals: Ints) -> Ints:
        """These individuals and all their ancestors, in order."""
        included = np.zeros(len(self.parents) + 1, dtype=bool)
        included[individuals] = True
        for members in reversed(self.slices()):
            included[self.parents[members].take(np.flatnonzero(included[members]), axis=0)] = True
        return np.flatnonzero(included[:-1])

    def take(self, individuals: Ints) -> "Genealogy":
        """These individuals, numbered in the given order. Their parents must be among them."""
        number = np.empty(len(self.parents) + 1, dtype=np.intp)  # of which few places may be used
        number[individuals], number[UNKNOWN] = np.arange(len(individuals)), UNKNOWN
        parents = number[self.parents.take(individuals, axis=0)]
        return Genealogy(parents, self.generation[individuals])

"""Inbreeding by the tabular method, for a pedigree that is deep and narrow.

The table holds the relationships among those who still have offspring to come, and moves down the
pedigree once. So the time grows with the number of generations, and not with its square.
"""

import numpy as np

from glmmx._typing import Floats, Ints
from glmmx.pedigree.genealogy import UNKNOWN, Genealogy


def table_sizes(genealogy: Genealogy) -> Ints:
    """The number of individuals in the table after each generation."""
    enters, leaves = _stays(genealogy)
    count, breeds = genealogy.generation[-1] + 1, leaves > 0
    changes = np.bincount(enters[breeds], minlength=count)
    return np.cumsum(changes - np.bincount(leaves[breeds], minlength=count))


def tabular_inbreeding(genealogy: Genealogy) -> Floats:
    """F of each individual."""
    parents, slices = genealogy.parents, genealogy.slices()
    enters, leaves = _stays(genealogy)
    breeders = np.flatnonzero(leaves > 0)
    breeders = breeders[np.argsort(enters[breeders], kind="stable")]
    arrivals = np.split(breeders, np.searchsorted(enters[breeders], np.arange(1, len(slices))))
    inbreeding = np.zeros(len(parents))
    # The first row and column are zeros, and stand for an unknown parent.
    table, present = np.zeros((1, 1)), np.array([UNKNOWN])
    row, leaves = np.zeros(len(parents) + 1, dtype=np.intp), np.append(leaves, len(slices))
    for number, (members, new) in enumerate(zip(slices, arrivals, strict=True)):
        inbreeding[members] = table[tuple(row[parents[members]].T)] / 2
        sires, dams = row[parents[new]].T
        across = (table[sires] + table[dams]) / 2
        among = (across[:, sires] + across[:, dams]) / 2
        np.fill_diagonal(among, 1 + inbreeding[new])
        stay = np.flatnonzero(leaves[present] > number)
        table = np.block([[table[stay][:, stay], across[:, stay].T], [across[:, stay], among]])
        present = np.append(present[stay], new)
        row[present] = np.arange(len(present))
    return inbreeding


def _stays(genealogy: Genealogy) -> tuple[Ints, Ints]:
    """Return the generations in which each individual enters the table and leaves it.

    It leaves with its last offspring; 0 means that it has none.
    """
    generation = genealogy.generation
    child, side = np.nonzero(genealogy.parents != UNKNOWN)
    parent = genealogy.parents[child, side]
    first, last = np.full_like(generation, len(generation)), np.zeros_like(generation)
    np.minimum.at(first, parent, generation[child])
    np.maximum.at(last, parent, generation[child])
    # A founder is related to nobody until it breeds, so an immigrant need not wait in the table.
    return np.where(generation == 0, first - 1, generation), last

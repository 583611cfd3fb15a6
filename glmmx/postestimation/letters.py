"""Compact letter displays: two means share a letter if and only if they do not differ."""

from string import ascii_letters

import numpy as np

from glmmx._typing import Bools, Floats


def compact_letters(values: Floats, differs: Bools) -> list[str]:
    """Return the letters of each value, with "a" for the largest and none for NaN.

    ``differs`` marks the pairs that differ, in the order of `numpy.triu_indices`.
    """
    order = np.argsort(-values)[: np.count_nonzero(~np.isnan(values))]
    apart = np.zeros((len(values),) * 2, dtype=bool)
    apart[np.triu_indices(len(values), 1)] = differs
    sets = _cover(~(apart | apart.T)[np.ix_(order, order)])
    count = len(ascii_letters)
    names = [ascii_letters[k % count] + str(k // count or "") for k in range(len(sets))]
    found = np.full(len(values), "", dtype=object)
    for name, members in zip(names, sets, strict=True):
        found[order[members]] += name
    return found.tolist()


def _cover(alike: Bools) -> list[Bools]:
    """Cover every edge and node of a graph by cliques, greedily; each becomes a letter."""
    left, sets = alike.copy(), []
    while left.any():
        members = np.isin(np.arange(len(alike)), np.unravel_index(left.argmax(), left.shape))
        while (fitting := alike[members].all(axis=0) & ~members).any():
            members[fitting.argmax()] = True
        left[np.ix_(members, members)] = False
        sets.append(members)
    counts = sum(np.outer(each, each).astype(int) for each in sets)
    for k in reversed(range(len(sets))):  # later sets may have made one needless
        if (np.asarray(counts)[np.ix_(sets[k], sets[k])] > 1).all():
            needless = sets.pop(k)
            counts = counts - np.outer(needless, needless)
    return sorted(sets, key=lambda members: tuple(~members))

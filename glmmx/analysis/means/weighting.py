"""Which combinations of levels a mean averages over, and with which weights.

A *block* is a frame with a column of codes for each of some variables, and a weight for each row.
Blocks are independent of each other, given the variables that the means are for.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from glmmx._typing import Floats, Ints
from glmmx.exceptions import ModelError

WEIGHT, CELL = 0, 1  # labels of columns, which no variable has
Nests = Mapping[str, tuple[str, ...]]  # the factors within which each nested one lies


@dataclass(frozen=True)
class Weighting:
    """Equal or proportional weights, over all combinations or those that nesting allows.

    Attributes
    ----------
    sizes : dict
        The number of values of each variable.
    codes : DataFrame
        Each training row's value of each factor; -1 if the grid leaves that value out.
    frequencies : array
        The records in each of those rows.
    """

    sizes: Mapping[str, int]
    codes: pd.DataFrame
    frequencies: Floats
    focus: Sequence[str]
    is_proportional: bool
    nests: Nests

    @cached_property
    def _clusters(self) -> list[set[str]]:
        """The sets of factors that nesting ties together."""
        clusters: list[set[str]] = []
        for inner, outer in self.nests.items():
            tied = [each for each in clusters if each & {inner, *outer}]
            clusters = [*(c for c in clusters if c not in tied), {inner, *outer}.union(*tied)]
        return clusters

    def _counts(self, names: Collection[str], among: Collection[str]) -> pd.DataFrame:
        """Count the records of each combination, in the rows whose levels ``among`` are kept."""
        kept = (self.codes[sorted(among)] >= 0).all(axis=1).to_numpy()
        if not kept.any():
            raise ModelError(f"No row has the values of {sorted(among)} that at= chooses.")
        counts = pd.Series(self.frequencies)[kept].groupby([self.codes[n] for n in sorted(names)])
        return counts.sum().rename(WEIGHT).reset_index()

    def _nested(self, cluster: set[str]) -> pd.DataFrame:
        """Give each factor's levels equal shares of the combination that they lie within."""
        block = self._counts(cluster, cluster)
        block[WEIGHT] = 1.0
        for inner in cluster & self.nests.keys():
            block[WEIGHT] /= block.groupby(list(self.nests[inner]))[inner].transform("nunique")
        return block

    def _all_values(self, name: str) -> pd.DataFrame:
        return pd.DataFrame({name: np.arange(self.sizes[name]), WEIGHT: 1.0})

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The codes of each mean, with the last variable varying fastest."""
        focus = list(self.focus)
        tied = [each for each in self._clusters if each.intersection(focus)]
        blocks = [self._all_values(name) for name in focus if not any(name in t for t in tied)]
        blocks += [self._counts(each.intersection(focus), each) for each in tied]
        cells = _joined(pd.DataFrame({WEIGHT: [1.0]}), blocks)
        return cells.sort_values(focus, ignore_index=True)[focus]

    def blocks(self, averaged: Collection[str]) -> list[pd.DataFrame]:
        """Return those that average over some variables."""
        factors = set(averaged).intersection(self.codes)
        if self.is_proportional:
            tied = (each for each in self._clusters if each.difference(self.focus))
            given = set(self.focus).intersection(set().union(*tied))
            blocks = [self._counts(factors | given, self.codes.columns)] if factors else []
            return blocks + [self._all_values(name) for name in averaged if name not in factors]
        clusters = [each for each in self._clusters if each & factors]
        free = (name for name in averaged if not any(name in each for each in clusters))
        return [*map(self._nested, clusters), *map(self._all_values, free)]

    def combinations(self, cells: slice, blocks: list[pd.DataFrame]) -> pd.DataFrame:
        """Return the rows that some cells average, with weights that add up to one in each."""
        own = self.cells[cells].copy()
        own[CELL], own[WEIGHT] = np.arange(len(own)), 1.0
        rows = _joined(own, blocks)
        rows[WEIGHT] /= rows.groupby(CELL)[WEIGHT].transform("sum")
        if rows[CELL].nunique() < len(own):
            raise ModelError("Some of these means have no records to take proportions from.")
        return rows


def _joined(rows: pd.DataFrame, blocks: list[pd.DataFrame]) -> pd.DataFrame:
    """Pair rows with those of each block that agree with them, and multiply the weights."""
    for block in blocks:
        shared = [name for name in block if name != WEIGHT and name in rows]
        other = block.rename(columns={WEIGHT: -1})
        rows = rows.merge(other, on=shared) if shared else rows.merge(other, how="cross")
        rows[WEIGHT] *= rows.pop(-1)
    return rows


def find_nests(codes: Mapping[str, Ints], terms: Collection[frozenset[str]]) -> Nests:
    """Find the factors that lie within others, given each row's level and each term's variables.

    In the data, each of its levels then meets a single level of the other. Or the formula has it
    only together with the other, as ``a/b`` has b.
    """
    nests: dict[str, tuple[str, ...]] = {}
    counts = {name: len(np.unique(each)) for name, each in codes.items()}
    for inner, outer in permutations(codes, 2):
        n_pairs = len(np.unique(codes[inner] * (codes[outer].max() + 1) + codes[outer]))
        in_data = n_pairs == counts[inner] > counts[outer] > 1
        own, others = ({t for t in terms if name in t} for name in (inner, outer))
        in_formula = bool(own) and own < others and n_pairs < counts[inner] * counts[outer]
        if in_data or (in_formula and n_pairs > counts[outer]):
            nests[inner] = (*nests.get(inner, ()), outer)
    return nests

"""The labelled pedigree that users hold."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_memory
from glmmx._typing import Ints, Sparse
from glmmx.covariance.relationship import Relationship
from glmmx.exceptions import DataError
from glmmx.labels import as_index, listing, locate, quote
from glmmx.labels.digits import check_digits
from glmmx.pedigree.genealogy import UNKNOWN, Genealogy, find_loop, generations
from glmmx.pedigree.inbreeding import (
    inbreeding_coefficients,
    mendelian_variances,
    pedigree_relationship,
    relationships,
)
from glmmx.pedigree.records import read_records


class Pedigree:
    """The parents of each individual, and the additive relationships that follow from them.

    Pass it as ``relmat={"animal": pedigree}`` to fit an animal or a sire model.

    Parameters
    ----------
    frame : DataFrame
        The individual, its sire and its dam, with rows in any order. Columns with names such as
        ``id`` or ``animal``, ``sire`` or ``father``, and ``dam`` or ``mother`` can be in any order,
        among others. Without such names, the first three are taken.
        An unknown parent is 0, a missing value, or the text ``""``, ``"0"``, ``"."`` or ``"NA"``.
        A parent with no row of its own is a founder. A row may be repeated, and the sire may be
        the dam (selfing). The identifiers 12, 12.0 and ``"12"`` are the same individual.

    Raises
    ------
    DataError
        If an individual is its own ancestor, or has two different records, or if it is unclear
        which columns to read.

    Notes
    -----
    Founders and unknown parents are taken as unrelated and not inbred.

    Examples
    --------
    >>> import pandas as pd
    >>> from glmmx import Pedigree
    >>> pedigree = Pedigree(pd.DataFrame({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]}))
    >>> pedigree.inbreeding.to_dict()
    {1: 0.0, 2: 0.0, 3: 0.0, 4: 0.25}
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._individuals, self._parents = read_records(frame)
        generation = generations(self._parents)
        _check_no_loop(self._individuals, self._parents, generation)
        order = np.argsort(generation, kind="stable")
        self._genealogy = Genealogy(self._parents, generation).take(order)
        self._rank = np.argsort(order)  # each individual's number in the genealogy
        self._inbreeding = inbreeding_coefficients(self._genealogy)

    def __len__(self) -> int:
        return len(self._individuals)

    def __repr__(self) -> str:
        generation = self._genealogy.generation
        return (
            f"<Pedigree: {len(self):,} individuals, {(generation == 0).sum():,} founders, "
            f"{generation[-1] + 1:,} generations, mean inbreeding {self._inbreeding.mean():.4f}>"
        )

    @property
    def individuals(self) -> pd.Index:
        """All individuals in sorted order, including parents with no row of their own."""
        return self._individuals.copy()

    @property
    def inbreeding(self) -> pd.Series:
        """The inbreeding coefficient of each individual."""
        return pd.Series(self._inbreeding[self._rank], index=self.individuals, name="inbreeding")

    def inverse(self) -> Sparse:
        """Build the inverse of the additive relationship matrix, allowing for inbreeding.

        Returns
        -------
        scipy.sparse.csr_array
            A⁻¹, with rows and columns in the order of `individuals`.

        Notes
        -----
        The offspring of fully inbred parents has no Mendelian variance, and then A has no inverse.
        These variances are kept at 1e-8 or more, which takes effect after 26 generations of
        selfing.
        """
        return self._relationship().precision

    def relationship(self, ids: Iterable[Any]) -> pd.DataFrame:
        """Compute the additive relationships among some individuals.

        Parameters
        ----------
        ids : array_like
            The individuals. The result is dense, so take thousands at most.

        Returns
        -------
        DataFrame
            Their block of A: twice the coancestry, and so one plus the inbreeding on the diagonal.
        """
        labels = as_index(ids if pd.api.types.is_list_like(ids) else [ids])
        check_digits("ids", ids if isinstance(ids, pd.Series | pd.Index) else labels)
        found, size = locate(self._individuals, labels), len(labels)
        if (found < 0).any():
            raise DataError(f"The pedigree does not have {listing(labels[found < 0])}.")
        check_memory(
            8.0 * size**2,
            f"The relationships among {size:,} individuals",
            "Ask for fewer, or use the sparse inverse().",
        )
        mendelian = mendelian_variances(self._genealogy.parents, self._inbreeding)
        rank = self._rank[found]
        block = relationships(self._genealogy, mendelian, rank.repeat(size), np.tile(rank, size))
        index = self._individuals[found]
        return pd.DataFrame(block.reshape(size, size), index=index, columns=index)

    def _relationship(self) -> Relationship:
        return pedigree_relationship(self._parents, self._inbreeding[self._rank])


def _check_no_loop(individuals: pd.Index, parents: Ints, generation: Ints) -> None:
    if (generation == UNKNOWN).any():
        loop = individuals[find_loop(parents, generation == UNKNOWN)]
        line = f"ancestor, through {listing(loop[1:])}" if len(loop) > 1 else "parent"
        raise DataError(
            f"The pedigree has a loop: {quote(loop[0])} is its own {line}. Correct one of these "
            "records, and check that no identifier was given to two individuals."
        )

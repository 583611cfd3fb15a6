"""The labelled pedigree that users hold."""

from collections.abc import Iterable
from numbers import Real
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
from glmmx.pedigree.genomic import single_step_inverse
from glmmx.pedigree.inbreeding import (
    group_shares,
    inbreeding_coefficients,
    mendelian_variances,
    pedigree_relationship,
    relationships,
)
from glmmx.pedigree.inverse import GeneticGroups, InverseRelationship
from glmmx.pedigree.labelled import align_columns, symmetric_values
from glmmx.pedigree.records import read_records

_PER_PAIR = 8.0  # doubles for a pair of individuals: their relationship, and indices to sort it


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
    groups : list, optional
        Codes in the parents' columns that stand for genetic groups of unknown parents. A model fits
        them as fixed effects, against the first, and its breeding values include them. A parent
        that is unknown without a code counts as one of the first group.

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
    >>> import glmmx
    >>> import pandas as pd
    >>> pedigree = glmmx.Pedigree(pd.DataFrame({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]}))
    >>> pedigree.inbreeding.to_dict()
    {1: 0.0, 2: 0.0, 3: 0.0, 4: 0.25}
    """

    _groups: GeneticGroups | None = None

    def __init__(self, frame: pd.DataFrame, groups: Iterable[Any] | None = None) -> None:
        if not (groups is None or pd.api.types.is_list_like(groups, allow_sets=False)):
            raise DataError(
                "groups must list the codes of the genetic groups, the reference first."
            )
        codes = as_index(() if groups is None else groups)
        self._individuals, self._parents, origins = read_records(frame, codes)
        generation = generations(self._parents)
        _check_no_loop(self._individuals, self._parents, generation)
        order = np.argsort(generation, kind="stable")
        self._genealogy = Genealogy(self._parents, generation).take(order)
        self._rank = np.argsort(order)  # each individual's number in the genealogy
        self._inbreeding = inbreeding_coefficients(self._genealogy)
        if len(codes):
            what = f"The shares of {len(self):,} individuals in {len(codes):,} genetic groups"
            check_memory(3.0 * len(self) * len(codes), what, "Merge some groups.")
            shares = group_shares(self._genealogy, origins[order], len(codes))[self._rank]
            self._groups = GeneticGroups(codes.infer_objects(), shares)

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
        """All individuals in sorted order, including parents with no row of their own.

        Returns
        -------
        Index

        Examples
        --------
        >>> import glmmx
        >>> pedigree = glmmx.Pedigree({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]})
        >>> pedigree.individuals.tolist()
        [1, 2, 3, 4]
        """
        return self._individuals.copy()

    @property
    def inbreeding(self) -> pd.Series:
        """The inbreeding coefficient of each individual.

        Returns
        -------
        Series
            F, indexed by `individuals`.

        Examples
        --------
        >>> import glmmx
        >>> pedigree = glmmx.Pedigree({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]})
        >>> pedigree.inbreeding.tolist()  # 4 comes from a sire and his daughter
        [0.0, 0.0, 0.0, 0.25]
        """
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

        Examples
        --------
        >>> import glmmx
        >>> trio = glmmx.Pedigree({"id": [3], "sire": [1], "dam": [2]})
        >>> trio.inverse().toarray().tolist()
        [[1.5, 0.5, -1.0], [0.5, 1.5, -1.0], [-1.0, -1.0, 2.0]]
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

        Examples
        --------
        >>> import glmmx
        >>> pedigree = glmmx.Pedigree({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]})
        >>> pedigree.relationship([1, 4]).to_numpy().tolist()
        [[1.0, 0.75], [0.75, 1.25]]
        """
        labels = as_index(ids if pd.api.types.is_list_like(ids) else [ids])
        check_digits("ids", ids if isinstance(ids, pd.Series | pd.Index) else labels)
        found, size = locate(self._individuals, labels), len(labels)
        if (found < 0).any():
            raise DataError(f"The pedigree does not have {listing(labels[found < 0])}.")
        check_memory(
            _PER_PAIR * size**2,
            f"The relationships among {size:,} individuals",
            "Ask for fewer, or use the sparse inverse().",
        )
        mendelian = mendelian_variances(self._genealogy.parents, self._inbreeding)
        rank = self._rank[found]
        block = relationships(self._genealogy, mendelian, rank.repeat(size), np.tile(rank, size))
        index = self._individuals[found]
        return pd.DataFrame(block.reshape(size, size), index=index, columns=index)

    def single_step(
        self, G: pd.DataFrame, blend: float = 0.05, tune: bool = False
    ) -> InverseRelationship:
        """Combine the pedigree with the genomic relationships of some of its individuals.

        Parameters
        ----------
        G : DataFrame
            The genomic relationships, as `genomic_matrix` returns them.
        blend : float
            G is replaced by (1 − blend) G + blend A₂₂, where A₂₂ is the pedigree's matrix of the
            genotyped individuals. That makes it invertible.
        tune : bool
            Whether to scale and shift the blended G, so that the means of its diagonal and of its
            other entries are those of A₂₂.

        Returns
        -------
        InverseRelationship
            H, for ``relmat``, with the pedigree's genetic groups. Its inverse is dense only among
            the genotyped.

        Raises
        ------
        DataError
            If a genotyped individual is not in the pedigree.

        Examples
        --------
        >>> import glmmx
        >>> import pandas as pd
        >>> pedigree = glmmx.Pedigree({"id": [3, 4], "sire": [1, 1], "dam": [2, 3]})
        >>> markers = pd.DataFrame({"m1": [0, 2], "m2": [1, 2]}, index=[3, 4])
        >>> combined = pedigree.single_step(glmmx.genomic_matrix(markers))
        >>> combined.inverse().shape
        (4, 4)
        """
        if isinstance(blend, bool) or not (isinstance(blend, Real) and 0 <= float(blend) <= 1):
            raise DataError(f"blend must be a share from 0 to 1, not {blend!r}.")
        if not isinstance(tune, bool | np.bool_):
            raise DataError(f"tune must be True or False, not {tune!r}.")
        columns = align_columns(G, "G")
        found = locate(self._individuals, G.index)
        if (found < 0).any():
            raise DataError(
                f"The pedigree lacks {(found < 0).sum():,} of the {len(found):,} genotyped "
                f"individuals: {listing(G.index[found < 0])}. Add a row for each, with 0 for "
                "unknown parents, or drop them from G."
            )
        if (twice := pd.Index(found).duplicated(keep=False)).any():
            raise DataError(
                f"G has one individual under several labels: {listing(G.index[twice])}."
            )
        expected, genomic = self.relationship(G.index).to_numpy(), symmetric_values(G, columns, "G")
        inverse = single_step_inverse(self.inverse(), found, expected, genomic, float(blend), tune)
        combined = InverseRelationship(inverse, self._individuals)
        combined._groups = self._groups
        return combined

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

"""Relationships that are known by their sparse inverse."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._typing import Floats, Sparse
from glmmx.covariance.relationship import Relationship
from glmmx.exceptions import DataError
from glmmx.linalg import NotPositiveDefiniteError, single_thread
from glmmx.pedigree.dense import ROUNDING
from glmmx.pedigree.labelled import check_labels


class GeneticGroups(NamedTuple):
    """Fixed effects that the levels have shares in. The first group is the reference."""

    names: pd.Index
    shares: Floats  # (levels, groups)


class InverseRelationship:
    """A relationship matrix given by its sparse inverse, for ``relmat``.

    `Pedigree.single_step` returns one.

    Parameters
    ----------
    inverse : sparse matrix or array_like
        Symmetric and positive definite. A matrix with one triangle is mirrored.
    individuals : array_like
        The label of each row.

    Raises
    ------
    DataError
        If the matrix is not symmetric and positive definite, or the labels do not match its rows.

    Examples
    --------
    >>> import glmmx
    >>> glmmx.InverseRelationship([[2.0, -1.0], [-1.0, 2.0]], ["a", "b"])
    <InverseRelationship: 2 individuals, 4 entries>
    """

    _groups: GeneticGroups | None = None

    def __init__(self, inverse: Any, individuals: Iterable[Any]) -> None:
        if not pd.api.types.is_list_like(individuals, allow_sets=False):
            raise DataError("individuals must list the label of each row of the inverse, in order.")
        labels = pd.Index(individuals, tupleize_cols=False, copy=True)
        if isinstance(inverse, pd.DataFrame) and not (
            inverse.index.equals(labels)
            and inverse.index.astype(str).equals(inverse.columns.astype(str))
        ):
            raise DataError(
                "A DataFrame as the inverse needs the individuals, in order, on both axes."
            )
        check_labels(labels, "The inverse relationship matrix", "individuals")
        matrix = _symmetric(inverse, len(labels))
        try:
            with single_thread():
                self._known = Relationship.from_inverse(matrix)
        except NotPositiveDefiniteError:
            raise DataError(
                "The inverse relationship matrix is not positive definite. One with rows for "
                "genetic groups is singular: use Pedigree(frame, groups=[...]) for those."
            ) from None
        self._individuals = labels

    def __len__(self) -> int:
        return len(self._individuals)

    def __repr__(self) -> str:
        n_entries = self._known.precision.nnz
        return f"<InverseRelationship: {len(self):,} individuals, {n_entries:,} entries>"

    @property
    def individuals(self) -> pd.Index:
        """The label of each row.

        Returns
        -------
        Index

        Examples
        --------
        >>> import glmmx
        >>> known = glmmx.InverseRelationship([[2.0, 0.0], [-1.0, 2.0]], ["a", "b"])
        >>> known.individuals.tolist()
        ['a', 'b']
        """
        return self._individuals.copy()

    def inverse(self) -> Sparse:
        """Return the inverse of the relationship matrix.

        Returns
        -------
        scipy.sparse.csr_array
            A copy with both triangles, in the order of `individuals`.

        Examples
        --------
        >>> import glmmx
        >>> known = glmmx.InverseRelationship([[2.0, 0.0], [-1.0, 2.0]], ["a", "b"])
        >>> known.inverse().toarray().tolist()
        [[2.0, -1.0], [-1.0, 2.0]]
        """
        return self._known.precision.copy()

    def _relationship(self) -> Relationship:
        return self._known


def _symmetric(inverse: Any, size: int) -> Sparse:
    try:
        matrix = sparse.csr_array(
            inverse if sparse.issparse(inverse) else np.asarray(inverse, float),
            dtype=float,
            copy=True,
        )
    except (TypeError, ValueError):
        raise DataError("The inverse relationship matrix must be a matrix of numbers.") from None
    if matrix.shape != (size, size) or not size:
        raise DataError(
            f"The inverse relationship matrix has the shape {matrix.shape}, but there are {size:,} "
            "individuals. For a list of entries, pass scipy.sparse.coo_array((values, (rows, "
            "columns))), numbered from 0."
        )
    if not np.isfinite(matrix.data).all():
        raise DataError("The inverse relationship matrix has a missing or infinite entry.")
    matrix.eliminate_zeros()
    below, above = sparse.tril(matrix, -1), sparse.triu(matrix, 1)
    if not (below.nnz and above.nnz):
        matrix = matrix + below.T + above.T
    if abs(matrix - matrix.T).max() > 2 * ROUNDING * np.abs(matrix.diagonal()).max():
        raise DataError(
            "The inverse relationship matrix is not symmetric. Give one triangle, or both alike."
        )
    return sparse.csr_array((matrix + matrix.T) / 2)

"""Relationships from markers, alone or blended with those of a pedigree."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_memory
from glmmx._messages import warn
from glmmx._typing import Floats, Ints, Sparse
from glmmx.exceptions import DataError, DataWarning
from glmmx.labels import listing, quote
from glmmx.linalg.indexing import chunks
from glmmx.pedigree.dense import dense_relationship
from glmmx.pedigree.labelled import check_labels

_ROUNDING = 1e-6  # by which an imputed dosage may fall outside 0 to 2
_COPIES = 2.0  # of the result, held at once


def genomic_matrix(markers: pd.DataFrame) -> pd.DataFrame:
    """Compute the genomic relationship matrix, by VanRaden's (2008) first method.

    Parameters
    ----------
    markers : DataFrame
        A row for each individual, which the index names, and a column for each marker. The values
        count one allele: 0, 1, 2, or an imputed dosage between. A missing one is taken as its
        marker's mean.

    Returns
    -------
    DataFrame
        ZZ′ / 2Σp(1 − p), where p are the allele frequencies among these individuals, and Z the
        counts less 2p. It is singular, which ``relmat`` allows.

    Raises
    ------
    DataError
        If a value is outside 0 to 2, or no marker varies.

    Examples
    --------
    >>> import glmmx
    >>> import pandas as pd
    >>> markers = pd.DataFrame({"m1": [0, 2], "m2": [1, 1]}, index=["a", "b"])
    >>> glmmx.genomic_matrix(markers).loc["a"].tolist()
    [1.0, -1.0]
    """
    if not isinstance(markers, pd.DataFrame):
        raise DataError(
            "The markers must be a pandas DataFrame, whose index names the individuals, and not "
            f"{type(markers).__module__}.{type(markers).__name__}: pd.DataFrame(counts, index=ids)."
        )
    check_labels(markers.index, "The table of markers", "index")
    size = len(markers)
    check_memory(_COPIES * size**2, f"The relationships among {size:,} individuals", "Keep fewer.")
    products, variance, is_typed = np.zeros((size, size)), 0.0, np.zeros(size, dtype=bool)
    for part in chunks(markers.shape[1], size):
        counts = _counts(markers.iloc[:, part])
        seen = ~np.isnan(counts)
        means = np.nansum(counts, axis=0) / np.maximum(seen.sum(axis=0), 1)
        centred = np.where(seen, counts - means, 0.0)
        products += centred @ centred.T
        variance, is_typed = variance + means @ (1 - means / 2), is_typed | seen.any(axis=1)
    if not products.any():
        raise DataError("No marker varies between the individuals, which are the rows.")
    if not is_typed.all():
        warn(
            f"Every marker is missing for {listing(markers.index[~is_typed])}, which then have "
            "no genetic variance. Drop their rows, or use Pedigree.single_step.",
            DataWarning,
        )
    return pd.DataFrame(products / variance, markers.index.copy(), markers.index.copy())


def _counts(markers: pd.DataFrame) -> Floats:
    is_numeric = all(map(pd.api.types.is_numeric_dtype, markers.dtypes))
    parsed = markers if is_numeric else markers.astype(object).apply(pd.to_numeric, errors="coerce")
    counts = parsed.to_numpy(dtype=float, na_value=np.nan)
    if (odd := ~(np.abs(counts - 1) <= 1 + _ROUNDING) & markers.notna().to_numpy()).any():
        row, column = np.unravel_index(odd.argmax(), odd.shape)
        raise DataError(
            f"The marker {quote(markers.columns[column])} is {quote(markers.iloc[row, column])} "
            f"for {quote(markers.index[row])}, but a marker counts alleles from 0 to 2. Add one to "
            "a coding of −1, 0, 1; replace a code for a missing value, such as 5 or 9, by NaN; and "
            "move the identifiers to the index."
        )
    return counts


def single_step_inverse(
    inverse: Sparse, genotyped: Ints, expected: Floats, genomic: Floats, blend: float, tune: bool
) -> Sparse:
    """Return H⁻¹: A⁻¹, plus G⁻¹ − A₂₂⁻¹ among the genotyped (Aguilar et al. 2010)."""
    genomic = (1 - blend) * genomic + blend * expected
    if tune:
        (own, own_rest), (aim, aim_rest) = _means(genomic), _means(expected)
        if not own > own_rest:
            raise DataError("G cannot be tuned: its diagonal is no larger than its other entries.")
        slope = (aim - aim_rest) / (own - own_rest)
        genomic = aim + slope * (genomic - own)
    name = "The tuned G" if tune else "G"
    change = (
        dense_relationship(genomic, name).precision - dense_relationship(expected, "A").precision
    )
    entries = sparse.coo_array(change)
    places = genotyped[entries.row], genotyped[entries.col]
    return inverse + sparse.csr_array((entries.data, places), shape=inverse.shape)


def _means(matrix: Floats) -> tuple[Any, Any]:
    """Return the mean of the diagonal, and of the rest."""
    size, trace = len(matrix), np.trace(matrix)
    return trace / size, (matrix.sum() - trace) / max(size * (size - 1), 1)

"""Factor a SciPy matrix, or find its null space, without making it dense."""

import numpy as np
from scipy import linalg, sparse

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints, Sparse
from glmmx.linalg.direct.factor import Factor
from glmmx.linalg.direct.pattern import Pattern
from glmmx.linalg.indexing import narrowed

_NONE = np.empty(0, dtype=np.intp)
_RIDGE = 1e-11  # far above the rounding of a unit diagonal, and far below any real eigenvalue
_SWEEPS = 3  # of inverse iteration; each shrinks a real direction by 1e-2 or more


def lower_triangle(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and values of a matrix's lower triangle."""
    lower = sparse.tril(matrix, format="coo")
    return narrowed(lower.row.astype(np.intp)), narrowed(lower.col.astype(np.intp)), lower.data


def factor_of(matrix: Sparse, first: Ints = _NONE, second: Ints = _NONE) -> Factor:
    """Factor a symmetric positive definite matrix, on a pattern that may hold other pairs too."""
    rows, columns, entries = lower_triangle(matrix)
    pattern = Pattern([(1, matrix.shape[0])], np.append(rows, first), np.append(columns, second))
    values = np.zeros(pattern.n_values)
    values[pattern.slots(rows, columns)] = entries
    return Factor(pattern, values)


def null_space(gram: Sparse) -> Floats:
    """Return orthonormal null vectors of the cross-products of columns no longer than one."""
    unknowns = np.arange(gram.shape[0])
    factor = factor_of(gram + _RIDGE * sparse.identity(len(unknowns)))
    diagonal = factor.selected_inverse()[factor.pattern.slots(unknowns, unknowns)]
    count = round(_RIDGE * diagonal.sum())  # ridge × inverse projects on the null space
    what = f"Finding the {count:,} fixed effects that repeat others"
    check_memory(4.0 * count * len(unknowns), what, "Drop the factor in which another is nested.")
    vectors = np.random.default_rng(0).standard_normal((len(unknowns), count))
    for _ in range(_SWEEPS if count else 0):
        vectors = factor.solve(_RIDGE * vectors)
    return linalg.qr(vectors, mode="economic")[0] if count else vectors

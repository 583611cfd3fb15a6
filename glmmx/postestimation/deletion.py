"""How β changes when a set of rows is left out, for many sets at once and without a refit.

With K = V⁻¹X in coordinates where β has unit covariance, leaving out the rows I takes
(I − M)⁻¹s off β, where M = K'Q⁻¹K, s = K'Q⁻¹Py, and Q is the block of V⁻¹ on I. Given the
variance parameters this is exact for a linear model, and one Newton step for any other.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints, Sparse
from glmmx.estimation import Fit, WorkingFit
from glmmx.estimation.linear.inverse import Inverse
from glmmx.estimation.linear.operators import Operators
from glmmx.exceptions import ModelError
from glmmx.inference.sandwich import are_independent
from glmmx.linalg.indexing import chunks, occurrences, pairs_within, pointers
from glmmx.postestimation.covariates import diagonal, loaded, side_by_side

_WHAT, _ADVICE = "The influence of these groups", "Refit without the groups in doubt instead."
_ALL_LEVERAGE = 1 - 1e-7  # a set with more determines a fixed effect alone, up to rounding
_EXACT_FIT = 1e-9  # of a row's precision: a smaller Pᵢᵢ is rounding
_PIVOT = 1e-3  # prefers diagonal pivots, which keep the factor sparse


def deletion_effects(fit: Fit, sets: Ints) -> tuple[Floats, Floats]:
    """Return, for each set, β less β without it, and the squared Mahalanobis length of that.

    Both are NaN for a set without which some fixed effect cannot be estimated.
    """
    n_rows, n_sets, n_fixed = len(sets), int(sets.max()) + 1, len(fit.beta)
    if not n_fixed:
        return np.empty((n_sets, 0)), np.full(n_sets, np.nan)
    check_memory(n_fixed * (6.0 * n_rows + 4.0 * n_sets * n_fixed), _WHAT, _ADVICE)
    operators = Operators(fit.solution)
    columns = fit.problem.design.fixed.multiply(operators.fixed_root)
    directions = operators.inverse(columns)
    if not are_independent(sets, fit.problem.design.clusters):  # or else Q⁻¹K is X
        columns = _solve_within(fit, sets, directions)
    members = sparse.csr_array((np.ones(n_rows), (sets, np.arange(n_rows))))
    scores = members @ (columns * _weighted_residuals(fit, operators)[:, None])
    leverages = np.stack([members @ (directions * each[:, None]) for each in columns.T], 1)
    values, vectors = np.linalg.eigh(leverages)
    room = np.where(values < _ALL_LEVERAGE, 1 - values, np.nan)
    changes = np.einsum("gab,gb->ga", vectors, np.einsum("gab,ga->gb", vectors, scores) / room)
    return changes @ operators.fixed_root.T, (changes**2).sum(axis=1)


def row_displacements(fit: Fit) -> Floats:
    """Return how far all effects move when each row is left out, in the metric of their errors.

    That is (Py)ᵢ² (R⁻¹ − P)ᵢᵢ / Pᵢᵢ², also for correlated residuals (Christensen, Pearson and
    Johnson 1992). It is NaN for a row that is fitted exactly.
    """
    operators, design, solution = Operators(fit.solution), fit.problem.design, fit.solution
    residual, n_rows = solution.gram.residual, design.n_rows
    rows = design.covariance.arrangement
    assert rows is not None
    if design.random.hidden:
        precision = _diagonal(residual.solve, design.clusters) / solution.scale
        inverse = _diagonal(operators.inverse, design.clusters) if design.terms else precision
    else:
        left, right = rows.links
        inverse = precision = np.bincount(left, residual.inverse * (left == right)) / solution.scale
        if design.terms:
            inverse = 1 / _solve_within(fit, np.arange(n_rows), np.ones((n_rows, 1)))[:, 0]
    kept = inverse - sum((each**2).sum(axis=1) for each in operators.fixed_directions(n_rows))
    kept = np.where(kept > _EXACT_FIT * precision, kept, np.nan)
    return (_weighted_residuals(fit, operators) / kept) ** 2 * (precision - kept)


def _diagonal(multiply: Callable[[Floats], Floats], clusters: Ints) -> Floats:
    """Find the diagonal of a matrix that links no two clusters, a row of each at a time."""
    turns, found = occurrences(clusters), np.zeros(len(clusters))
    for part in chunks(int(turns.max()) + 1, len(turns)):
        probes = 1.0 * (turns[:, None] == np.arange(turns.max() + 1)[part])
        found += (probes * multiply(probes)).sum(axis=1)
    return found


def _weighted_residuals(fit: Fit, operators: Operators) -> Floats:
    """Return Py, for the working response y."""
    solution = fit.solution
    if isinstance(fit, WorkingFit):
        return solution.weighted_residuals
    scores = fit.problem.family.kernel(fit.given, fit.eta)[1]
    errors = scores * solution.scale / solution.gram.residual.precisions
    return operators.project((fit.eta - fit.problem.offset + errors)[:, None])[:, 0]


def _solve_within(fit: Fit, sets: Ints, right: Floats) -> Floats:
    """Solve with all blocks Q = D − BSB' at once, where D is from R⁻¹, B = R⁻¹ZΛ and S from C⁻¹.

    Each set gets its own copy of the effects that it touches, so that the equations stay sparse.
    """
    solution, design = fit.solution.direct, fit.problem.design
    if design.random.hidden:
        raise ModelError(
            "The influence of groups within a field that has holes or a nugget is not available. "
            + _ADVICE
        )
    ends = [np.arange(design.n_rows)[each] for each in design.random.links]
    entries = solution.gram.residual.inverse / solution.scale
    precision = sparse.csr_array((entries, tuple(ends)))
    units = diagonal(precision.diagonal() ** -0.5)
    within = (
        units @ sparse.csr_array((entries * (sets[ends[0]] == sets[ends[1]]), tuple(ends))) @ units
    )
    touched = (units @ precision @ _standardised_columns(fit)).tocoo()

    size = design.random.n_unknowns
    keys, copy = np.unique(
        sets[touched.row].astype(np.int64) * size + touched.col, return_inverse=True
    )
    owner, unknown = np.divmod(keys, size)
    counts = np.bincount(owner)
    check_memory(24.0 * float(counts @ counts), _WHAT, _ADVICE)
    lengths = np.maximum(np.sqrt(np.bincount(copy, touched.data**2)), 1e-100)
    outer = sparse.csr_array(
        (touched.data / lengths[copy], (touched.row, copy)), shape=(design.n_rows, len(keys))
    )
    _, first, second = pairs_within(pointers(counts))
    inverse = Inverse(design.random, solution.random_factor).entries(
        unknown[first], unknown[second]
    )
    inner = sparse.csr_array((inverse * lengths[first] * lengths[second], (first, second)))

    one = sparse.identity(len(keys))
    system = sparse.csc_matrix(
        sparse.bmat([[within, None, -outer], [-outer.T, one, None], [None, -inner, one]])
    )
    system.indices, system.indptr = system.indices.astype(np.int32), system.indptr.astype(np.int32)
    padded = np.vstack([units @ right, np.zeros((2 * len(keys), right.shape[1]))])
    solved = splu(system, permc_spec="NATURAL", diag_pivot_thresh=_PIVOT).solve(padded)
    return units @ solved[: design.n_rows]


def _standardised_columns(fit: Fit) -> Sparse:
    blocks, covariances = fit.problem.design.terms, fit.covariances
    parts = [
        block.by_row if scales is None else diagonal(scales) @ block.by_row
        for block, scales in zip(blocks, covariances.row_scales, strict=True)
    ]
    return loaded(side_by_side(parts), blocks, covariances.loadings)

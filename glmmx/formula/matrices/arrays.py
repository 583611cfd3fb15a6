"""The matrices of a model that is given as arrays, not as a formula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._typing import Floats, Matrix
from glmmx.exceptions import DataError, FormulaError, ModelError
from glmmx.formula.data.sample import settle_argument
from glmmx.formula.data.table import Table
from glmmx.formula.matrices.parts import Columns, Grouping, Matrices
from glmmx.formula.recipe import Recipe, build
from glmmx.formula.request import ARGUMENTS, FITTED, Request
from glmmx.labels.containers import as_frame, find_rows, is_polars


def from_arrays(
    request: Request, endog: Any, exog: Any, random: Any, data: Any, namespace: Mapping[str, Any]
) -> tuple[Recipe | None, Matrices]:
    """Clean arrays as a frame would be cleaned, with one row mask for all of them.

    The recipe reads the variance formulas and the series from the ``data``, if there are any.
    """
    frame, formula = _response_frame(endog)
    n_rows = len(frame)
    fixed, names = as_matrix(np.ones((n_rows, 1)) if exog is None else exog, "exog", n_rows)
    given = _named(random)
    blocks = {name: as_matrix(z, f"random[{name!r}]", n_rows) for name, z in given.items()}
    table = rows_of({"endog": endog, "exog": exog, **given}, n_rows)
    # A column that is missing wherever X or Z is puts those rows under the same mask.
    marker, matrices = "exog or random", [fixed, *(z for z, _ in blocks.values())]
    frame[marker] = sum(matrix @ np.zeros(matrix.shape[1]) for matrix in matrices)
    arguments = {role: settle_argument(table, role, getattr(request, role)) for role in ARGUMENTS}
    rows = replace(request, formula=f"{formula} ~ 0 + `{marker}`", **arguments)
    is_needed = request.variance_formulas or request.series
    try:
        frame = frame if data is None else _with_columns(frame, data, table)
        recipe, clean = build(rows, frame, namespace)
    except FormulaError as error:
        if data is None and is_needed:
            cause = str(error).partition(" The columns are")[0]
            raise FormulaError(f"{cause} Pass the columns as data=.") from None
        raise
    if recipe.request.follows_mean:
        raise ModelError(f"{FITTED!r} in scale_formula needs a model made with glmmx.glmm.")
    used = np.flatnonzero(clean.used)
    fixed = fixed[used] if sparse.issparse(fixed) else np.asfortranarray(fixed[used])
    groupings = tuple(_grouping(name, z[used], levels) for name, (z, levels) in blocks.items())
    columns = _columns(fixed, names, needs_constant=request.response_kind == "ordinal")
    return recipe if is_needed else None, replace(clean, fixed=columns, groupings=groupings)


def _with_columns(frame: pd.DataFrame, data: Any, rows: Table) -> pd.DataFrame:
    """Add the user's columns, matched with the rows as weights are."""
    given = Table(data)
    if len(given) != len(frame):
        raise DataError(f"data has {len(given)} rows, but endog has {len(frame)}.")
    names = [name for name in given.names if name not in frame]
    has_index = isinstance(data, pd.DataFrame)
    columns = {
        name: rows.align(
            given[name].set_axis(given.index) if has_index else given[name].array, name
        )
        for name in names
    }
    return frame.assign(**{name: each.array for name, each in columns.items()})


def rows_of(parts: Mapping[str, Any], n_rows: int) -> Table:
    """Return the rows to which a Series is matched: those of the first part that has an index."""
    indexes = [(k, x.index) for k, x in parts.items() if isinstance(x, pd.Series | pd.DataFrame)]
    if not indexes:
        return Table({"row": np.arange(n_rows)})
    first, index = indexes[0]
    for role, other in indexes[1:]:
        # Without the response's index, only the same rows in another order are clearly a fault.
        if not other.equals(index) and (first == "endog" or find_rows(other, index) is not None):
            raise DataError(f"The indexes of {first} and {role} differ. Align them first.")
    return Table(pd.DataFrame(index=index))


def as_matrix(given: Any, role: str, n_rows: int | None) -> tuple[Matrix, pd.Index | None]:
    """Return a copy as a dense or CSR matrix of floats, and its column labels if it has any."""
    labels = None
    given = as_frame(given) if is_polars(given, "DataFrame") else given
    if isinstance(given, pd.Series):
        given = given.to_frame(given.name or "x1")
    try:
        if isinstance(given, pd.DataFrame):
            labels, given = given.columns, given.to_numpy(dtype=float, na_value=np.nan)
        if np.ma.isMaskedArray(given):
            given = np.where(np.ma.getmaskarray(given), np.nan, given.filled(0).astype(float))
        elif isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
            given = np.ma.array(given, dtype=float).filled(np.nan)
        matrix = (
            sparse.csr_array(given, dtype=float, copy=True)
            if sparse.issparse(given)
            else np.array(given, dtype=float)
        )
    except (TypeError, ValueError) as error:
        raise DataError(f"{role} must hold numbers: {error}") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or n_rows not in (None, matrix.shape[0]):
        raise DataError(f"{role} has shape {matrix.shape}, but endog has {n_rows} rows.")
    if np.isinf(matrix.data if sparse.issparse(matrix) else matrix).any():
        raise DataError(
            f"{role} holds an infinite value. Correct it, or make it NaN to drop the row."
        )
    if labels is not None and labels.has_duplicates:
        raise DataError(f"{role} has two columns called {labels[labels.duplicated()][0]!r}.")
    return matrix, labels


def _named(random: Any) -> dict[str, Any]:
    if random is None:
        return {}
    if isinstance(random, Mapping):
        return {str(name): z for name, z in random.items()}
    blocks = random if isinstance(random, list | tuple) else [random]
    return {f"Z{k}": z for k, z in enumerate(blocks, 1)}


def _response_frame(endog: Any) -> tuple[pd.DataFrame, str]:
    if np.ndim(endog) not in (1, 2) or np.shape(endog)[1:] not in ((), (1,), (2,)):
        raise DataError(
            "endog must be one column, or two of successes and failures. For a formula, call "
            "glmmx.glmm(formula, data)."
        )
    frame = pd.DataFrame(endog).copy()
    if frame.shape[1] == 2:
        return frame.set_axis(["successes", "failures"], axis=1), "cbind(successes, failures)"
    name = frame.columns[0]
    name = name if isinstance(name, str) and name.isidentifier() else "y"
    return frame.set_axis([name], axis=1), f"`{name}`"


def _columns(matrix: Matrix, labels: pd.Index | None, *, needs_constant: bool) -> Columns:
    n_rows, n_columns = matrix.shape
    sums, squares = (np.ravel(each.sum(axis=0)) for each in (matrix, matrix * matrix))
    is_one = (sums == n_rows) & (squares == n_rows)
    if labels is None:  # statsmodels' names
        numbers = np.cumsum(~is_one)
        names = ["const" if one else f"x{k}" for one, k in zip(is_one, numbers, strict=True)]
        names = names if is_one.sum() < 2 else [f"x{k + 1}" for k in range(n_columns)]
    else:
        names = [str(label) for label in labels]
    if needs_constant and not is_one[:1].any():
        matrix, names = with_constant(matrix), ["Intercept", *names]
    return Columns(matrix, tuple(names), {name: slice(k, k + 1) for k, name in enumerate(names)})


def with_constant(matrix: Matrix) -> Matrix:
    """Put a column of ones in front."""
    ones: Floats = np.ones((matrix.shape[0], 1))
    if sparse.issparse(matrix):
        return sparse.csr_array(sparse.hstack([ones, matrix]))
    return np.hstack([ones, matrix])


def _grouping(name: str, matrix: Matrix, levels: pd.Index | None) -> Grouping:
    if matrix.shape[1] < 2:
        raise DataError(
            f"random[{name!r}] has a single column, so its variance cannot be estimated. Give a "
            "column for each effect; for group labels, pd.get_dummies(labels)."
        )
    entries = sparse.csr_array(matrix).tocoo()
    if not entries.data.any():
        raise DataError(f"random[{name!r}] has no entry other than zero.")
    return Grouping(
        name,
        pd.RangeIndex(matrix.shape[1]) if levels is None else levels,
        entries.col.astype(np.intp),
        entries.data[:, None],
        ("Intercept",),
        (1,),
        (name,),
        rows=entries.row.astype(np.intp),
    )

"""New rows that are given as matrices, not as a frame for a formula."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._typing import Floats, Ints, Matrix
from glmmx.exceptions import DataError, ModelError
from glmmx.formula import Columns, Grouping, Matrices
from glmmx.formula.data.sample import Rows, settle_argument
from glmmx.formula.data.table import Table
from glmmx.formula.matrices.arrays import as_matrix, rows_of, with_constant
from glmmx.specification import Specification

_FRAME = "data"  # the key of the variables of the variance formulas
_USE_A_FRAME = "Pass a frame of the formula's variables instead of transform=False."


def read(
    spec: Specification,
    data: Any,
    groups: Collection[str],
    wanted: Collection[str],
    variance: Collection[str],
    arguments: Mapping[str, Any],
) -> tuple[Matrices, pd.Index]:
    """Read X, or a dict of it and blocks of Z; return the complete rows and the index of all."""
    given = dict(data) if isinstance(data, Mapping) else {"exog": data}
    names = [term.name for term in spec.terms if spec.recipe is None]
    frame = None if _FRAME in names else given.pop(_FRAME, None)
    for key in given:
        check_choice("key of the data", key, ["exog", *names])
    if variance and frame is None:
        advice = _USE_A_FRAME if spec.recipe else f"Pass {{'exog': X, {_FRAME!r}: frame}}."
        raise ModelError(f"The variance formulas need their variables. {advice}")
    if (name := next((name for name in groups if name not in given), None)) is not None:
        advice = f"Pass {{'exog': X, {name!r}: Z}}." if spec.recipe is None else _USE_A_FRAME
        raise DataError(f"The effects of {name!r} need more than X. {advice} Or use re=False.")
    exog = given.pop("exog", None)
    if exog is None:
        exog = np.ones((np.shape(next(iter(given.values()), ()))[0], 1))
    fixed = _fixed(spec, exog)
    n_rows = fixed.shape[0]
    labelled = isinstance(exog, pd.DataFrame | pd.Series) and len(exog) == n_rows
    index = exog.index if labelled else pd.RangeIndex(n_rows)
    terms = [each for each in spec.matrices.groupings if each.name in wanted]
    blocks = {
        term.name: _aligned(given[term.name], term.name, n_rows, term.levels)
        for term in terms
        if term.name in given
    }
    holes = sum(each @ np.zeros(each.shape[1]) for each in (fixed, *blocks.values()))
    covariates = _covariates(spec, frame, variance, n_rows)
    holes = holes + sum(each.values.sum(axis=1) * 0 for each in covariates.values())
    table = Table(pd.DataFrame({"exog": holes}, index))
    if spec.matrices.offset.any() and arguments["offset"] is arguments["exposure"] is None:
        raise DataError("The model has an offset, so new rows need one: pass offset= or exposure=.")
    parts = {"exog": exog if labelled else None, **{name: given[name] for name in blocks}}
    rows = rows_of(parts if frame is None else {**parts, _FRAME: frame}, n_rows)
    settled = {role: settle_argument(rows, role, value) for role, value in arguments.items()}
    sample = Rows(table, ["exog"], settled).for_prediction()
    used, ones = np.flatnonzero(sample.used), np.ones(len(sample))
    matrices = Matrices(
        sample.index,
        sample.used,
        replace(spec.matrices.fixed, values=fixed[used]),
        tuple(_grouping(each, spec.n_rows, blocks.get(each.name), used) for each in terms),
        sample.arrays.get("offset", 0.0) + np.log(sample.arrays.get("exposure", ones)),
        sample.arrays.get("weights", ones),
        variance={key: replace(each, values=each.values[used]) for key, each in covariates.items()},
    )
    return matrices, index


def frame_of(data: Any) -> Any:
    """Return the variables of the variance formulas and the residual structure."""
    if not (isinstance(data, Mapping) and _FRAME in data):
        raise ModelError(
            f"The residual variance needs its times. Pass {{'exog': X, {_FRAME!r}: frame}}."
        )
    return data[_FRAME]


def _covariates(
    spec: Specification, frame: Any, keys: Collection[str], n_rows: int
) -> dict[str, Columns]:
    """Return the columns of some variance formulas, with NaN in the rows that lack a variable."""
    if not keys or spec.reader is None:
        return {}
    read = spec.reader.evaluate(frame, groups=(), fixed=False, variance=keys, weights=1.0)
    if len(read.used) != n_rows:
        raise DataError(f"{_FRAME!r} has {len(read.used)} rows, but exog has {n_rows}.")
    found = {}
    for key, columns in read.variance.items():
        values = np.full((n_rows, len(columns.names)), np.nan)
        values[read.used] = columns.values
        found[key] = replace(columns, values=values)
    return found


def _fixed(spec: Specification, exog: Any) -> Matrix:
    """Return all columns of X, from all of them or from those of the reported effects."""
    names, first = pd.Index(spec.matrices.fixed.names), int(spec.has_thresholds)
    if np.ndim(exog) == 1 and len(names) - first > 1:  # one row
        exog = exog.to_frame().T if isinstance(exog, pd.Series) else np.reshape(exog, (1, -1))
    width = np.shape(exog)[1] if np.ndim(exog) == 2 else 1
    if width == len(names) or spec.stacking.logits:
        return _aligned(exog, "exog", None, names)
    if first and width == len(names) - 1:
        return with_constant(_aligned(exog, "exog", None, names[1:]))
    reported = _aligned(exog, "exog", None, pd.Index(spec.names))
    reported = with_constant(reported) if first else reported
    fixed = spec.design.fixed
    expansion = sparse.hstack([sparse.identity(fixed.n_columns), sparse.csr_array(fixed.aliases)])
    order = np.argsort(np.argsort(~fixed.kept, kind="stable"))
    return reported @ sparse.csr_array(expansion)[:, order]


def _aligned(given: Any, role: str, n_rows: int | None, columns: pd.Index) -> Matrix:
    """Return a matrix with the training columns, matched by name if it has names."""
    matrix, labels = as_matrix(given, role, n_rows)
    if matrix.shape[1] != len(columns):
        raise DataError(
            f"{role} has {matrix.shape[1]} columns, but the model has {len(columns)}: "
            f"{columns[:6].tolist()}{', ...' if len(columns) > 6 else ''}."
        )
    if labels is None:
        return matrix
    order = labels.astype(str).get_indexer(columns.astype(str))
    if (order < 0).any() and (order[order >= 0] != np.flatnonzero(order >= 0)).any():
        raise DataError(f"{role} has no column {columns[order < 0][0]!r}.")
    return matrix if (order < 0).any() else matrix[:, order]


def _grouping(term: Grouping, n_trained: int, matrix: Matrix | None, used: Ints) -> Grouping:
    if matrix is None:
        values = np.tile(_common_row(term, n_trained), (len(used), 1))
        return replace(term, codes=np.full(len(used), -1), values=values, rows=None)
    entries = sparse.csr_array(matrix)[used].tocoo()
    return replace(
        term,
        codes=entries.col.astype(np.intp),
        values=entries.data[:, None],
        rows=entries.row.astype(np.intp),
    )


def _common_row(grouping: Grouping, n_rows: int) -> Floats:
    """Return the effects' values if all training rows agree in them, as an intercept's do."""
    name, values = grouping.name, grouping.values
    if grouping.rows is not None:
        values = np.bincount(grouping.rows, values[:, 0] ** 2, n_rows)[:, None] ** 0.5
    if not np.allclose(values, values[0], rtol=1e-12, atol=0):
        advice = _USE_A_FRAME if grouping.rows is None else f"Pass {{'exog': X, {name!r}: Z}}."
        raise DataError(f"The variance of {name!r} differs between rows. {advice}")
    return values[0]

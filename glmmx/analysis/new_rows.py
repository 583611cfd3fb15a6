"""The variances of new rows."""

from typing import Any

import numpy as np
import pandas as pd

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.covariance import Heterogeneity
from glmmx.formula import Matrices
from glmmx.formula.table import Table
from glmmx.specification.options import RESIDUAL


def _multipliers(fitted: Fitted, each: Heterogeneity, rows: Matrices) -> Floats:
    owner = RESIDUAL if each.residual else fitted.spec.terms[each.terms[0]].name
    return each.scaling.predict(fitted.fit.theta[each.params], rows.variance[owner].values)


def row_scales(fitted: Fitted, k: int, rows: Matrices) -> Floats:
    """Return the multiplier of term k's effects in each new row."""
    scales = np.ones(len(rows.index))
    for each in fitted.spec.design.covariance.heterogeneities:
        if k in each.terms:
            scales = scales * _multipliers(fitted, each, rows)
    return np.where(scales > 1e-20, scales, 0.0)


def dispersions(fitted: Fitted, rows: Matrices) -> Floats:
    """Return the dispersion of each new row."""
    dispersion = np.full(len(rows.index), fitted.fit.covariances.scale)
    for each in fitted.spec.design.covariance.heterogeneities:
        if each.residual:
            dispersion *= _multipliers(fitted, each, rows) ** 2
    return dispersion


def predict_variance(fitted: Fitted, data: Any) -> pd.DataFrame:
    """Return each group's variance in each row, and the residual variance or dispersion."""
    spec, fit, rows = fitted.spec, fitted.fit, fitted.spec.matrices
    if data is not None:
        rows = spec.require_recipe("predict_variance(data)").evaluate(
            data, fixed=False, levels=False
        )
    columns = {}
    for k, (term, grouping) in enumerate(zip(spec.terms, rows.groupings, strict=True)):
        if grouping.rows is None:
            values = grouping.values @ term.basis
            variances = ((values @ fit.covariances.matrices[k]) * values).sum(axis=1)
        else:
            variances = term.block.row_variances(fit.covariances.matrices[k])
        columns[term.name] = np.maximum(variances, 0) * row_scales(fitted, k, rows) ** 2
    columns[RESIDUAL] = dispersions(fitted, rows)
    if spec.family.name == "gaussian":
        columns[RESIDUAL] /= rows.weights
    elif spec.family.name == "negative_binomial":
        columns[RESIDUAL] *= fit.extra[0]
    table = pd.DataFrame(columns, index=rows.index)
    return table if data is None else with_gaps(table, rows, data)


def with_gaps(table: pd.DataFrame, rows: Matrices, data: Any) -> pd.DataFrame:
    """Put the rows that had a missing value back, as NaN."""
    whole = np.full((len(rows.used), table.shape[1]), np.nan)
    whole[rows.used] = table.to_numpy()
    return pd.DataFrame(whole, index=Table(data).index, columns=table.columns)

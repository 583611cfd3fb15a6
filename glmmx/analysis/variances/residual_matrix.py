"""The covariance of the residuals over times or traits."""

import numpy as np
import pandas as pd

from glmmx._guards import check_memory
from glmmx._typing import Floats, Ints
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.variances.components import Components
from glmmx.covariance import Correlation, Covariances
from glmmx.specification.places import place_labels


def residual_covariance(
    fitted: Fitted, components: Components
) -> pd.DataFrame | dict[object, pd.DataFrame] | None:
    """Return `GLMMResults.cov_resid`."""
    model, series = fitted.spec.design.covariance, fitted.spec.matrices.series
    structure = model.correlation
    if structure is None or series is None or structure.needs == "matrix" or len(series.axes) > 1:
        return None
    codes, labels = _exchangeable_strata(fitted, components, structure) or (
        structure.places.codes,
        place_labels(series, structure.places),
    )
    size, n_sections = len(labels), len(model.sections)
    check_memory(
        8.0 * n_sections * size**2 * (model.n_params if fitted.findings.ridge else 1),
        f"A covariance between {size:,} times",
        "varcomp has its parameters.",
    )
    cells = structure.places.sections * size + codes
    first, second = np.divmod(np.arange(size**2), size)

    def entries(parameters: Floats) -> Floats:
        covariances = Covariances(model, parameters[: model.n_params])
        sizes = np.sqrt(_averages(covariances.residual_squares, cells, n_sections, size))
        own = np.array([structure.entries(parameters[s], first, second) for s in model.sections])
        return np.ravel(covariances.scale * own * sizes[:, first] * sizes[:, second])

    values = np.where(components.unidentified(entries), np.nan, entries(components.estimates))
    frames = [pd.DataFrame(each, labels, labels) for each in values.reshape(-1, size, size)]
    return dict(zip(series.by.labels, frames, strict=True)) if series.by else frames[0]


def _averages(squares: Floats | float, cells: Ints, n_sections: int, size: int) -> Floats:
    """Average over the rows at each time. A time with none takes its section's, if that has one."""
    by_cell = pd.Series(np.broadcast_to(squares, len(cells))).groupby(cells).mean()
    table = by_cell.reindex(range(n_sections * size)).to_numpy().reshape(n_sections, size)
    low, high = np.nanmin(table, 1, keepdims=True), np.nanmax(table, 1, keepdims=True)
    return np.where(np.isnan(table) & np.isclose(low, high, atol=0), low, table)


def _exchangeable_strata(
    fitted: Fitted, components: Components, structure: Correlation
) -> tuple[Ints, pd.Index] | None:
    """Return times for a structure that has none, from a scale_formula such as ``~ visit``."""
    parts = [each for each in fitted.spec.design.covariance.heterogeneities if each.residual]
    if structure.needs != "nothing" or not parts:
        return None
    for name, column in components.covariates(parts).items():
        codes, labels = pd.factorize(column, sort=True)
        rows = structure.places.series * len(labels) + codes
        if len(labels) < 2 * structure.size and len(np.unique(rows)) == len(rows):
            return codes, pd.Index(labels, name=name)
    return None

"""The correlation of a fit's residuals, carried over to new series."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.covariance import Correlation
from glmmx.exceptions import DataError
from glmmx.formula import Series
from glmmx.formula.data.levels import match_levels
from glmmx.formula.data.sample import Sample
from glmmx.specification.places import find_places

_MATCHED = 1e-4  # of each value; a correlation on its boundary is only approached


def noise_of(
    fitted: Fitted, series: Series, sample: Sample
) -> Callable[[np.random.Generator], Floats]:
    """Return a function that draws residuals of unit variance for some new rows."""
    model, trained = fitted.spec.design.covariance, fitted.spec.matrices.series
    assert model.correlation is not None
    assert trained is not None
    if np.bincount(series.codes).max() < 2:
        return lambda rng: rng.standard_normal(len(series.codes))
    new = model.correlation.on(find_places(model.correlation, series, sample.index))
    sections = (
        match_levels(trained.by.labels, series.by.labels) if trained.by and series.by else [0]
    )
    wanted = [_values(model.correlation, fitted.fit.theta[model.sections[k]]) for k in sections]
    params, rows = np.concatenate([_matching(new, each) for each in wanted]), new.arrange()
    matrix = rows.at(params)
    deviations = np.sqrt(rows.variances(params, new.places.codes, new.places.sections))
    return lambda rng: matrix.draw(rng)[:, 0] / deviations


def _values(structure: Correlation, params: Floats) -> dict[Any, float]:
    """Return what a structure reports. Unlike its parameters, that does not depend on the rows."""
    if not structure.has_variances:
        return {e.name: float(e.as_reported(np.array(e.value))) for e in structure.readings(params)}
    matrix, names = structure.matrix(params), structure.places.names
    return {frozenset([names[a], names[b]]): matrix[a, b] for a, b in structure.pairs}


def _matching(structure: Correlation, wanted: dict[Any, float]) -> Floats:
    """Return the parameters at which a structure reports some values."""
    refusal = (
        f"The fitted {type(structure).__name__} does not give the correlations of these new rows. "
        "Keep to the times and the steps that the fit had."
    )
    names = list(_values(structure, structure.start))
    if not wanted.keys() >= set(names):
        raise DataError(refusal)
    targets = np.array([wanted[name] for name in names])

    def misses(params: Floats) -> Floats:
        values = np.array(list(_values(structure, params).values()))
        return (values - targets) / np.maximum(np.abs(targets), 1.0)

    found = optimize.least_squares(misses, structure.start, gtol=1e-14, ftol=1e-14, xtol=1e-14)
    if np.abs(found.fun).max() > _MATCHED:
        raise DataError(refusal)
    return found.x

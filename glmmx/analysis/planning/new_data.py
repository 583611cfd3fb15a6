"""Responses from a fit, for rows that it has not seen."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.planning.new_series import noise_of
from glmmx.analysis.prediction import new_rows, predictions
from glmmx.analysis.prediction.term_rows import chosen_groups
from glmmx.covariance.structures.known import KnownCovariance
from glmmx.exceptions import DataError, ModelError
from glmmx.formula.recipe import as_table
from glmmx.formula.request import RESIDUAL
from glmmx.labels.containers import collected
from glmmx.postestimation.simulation import NewRowSimulator


def simulator_for(
    fitted: Fitted, data: Any, kept: Collection[int], arguments: Mapping[str, Any]
) -> tuple[NewRowSimulator, new_rows.NewRows]:
    """Return the simulator of the complete rows of some data, and their places."""
    spec, data = fitted.spec, collected(data)
    recipe = spec.require_recipe("Simulation on new data")
    if isinstance(spec.options.correlation, KnownCovariance):
        raise ModelError("KnownCovariance belongs to the rows of the fit, and has none for others.")
    options = {"exog": None, "transform": True, **{k: arguments[k] for k in ("offset", "exposure")}}
    new = new_rows.read(
        spec,
        data,
        chosen_groups(spec, True, whole=True),
        omitted=True,
        residual=True,
        arguments=arguments,
        fitted=predictions.means_for_variance(fitted, data, False, options),
        expects_new=True,
    )
    if not new.used.any():
        raise DataError("No row of the new data has all the values that the model needs.")
    if new.n_unweighted:
        raise DataError(f"{new.about_unweighted(spec)}. Pass weights=.")
    noise = None
    if spec.options.correlation is not None:
        series, sample = recipe.series(as_table(recipe.request, data), new.used)
        if not np.array_equal(sample.used, new.used):
            raise DataError("Some new rows lack their time or their series. Leave them out.")
        noise = noise_of(fitted, series, sample)

    def covariates(means: Floats) -> Floats:
        table, wanted = as_table(recipe.request, data), [RESIDUAL]
        matrices = recipe.evaluate(
            table, groups=(), fixed=False, variance=wanted, weights=1.0, fitted=new.with_gaps(means)
        )
        return matrices.variance[RESIDUAL].values

    return NewRowSimulator(
        fitted.fit, new.rows, kept, covariates if spec.follows_mean else None, noise
    ), new

"""Predictions, for the rows of the fit or for new data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx import _habits
from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Bools, Floats
from glmmx.analysis import by_trait
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.prediction import new_rows
from glmmx.analysis.prediction.term_rows import chosen_groups
from glmmx.exceptions import FormulaError, InferenceWarning, ModelError, RankWarning
from glmmx.formula import Recipe
from glmmx.formula.data.table import Table
from glmmx.labels.containers import collected
from glmmx.linalg.indexing import as_dense, chunks
from glmmx.postestimation.covariates import diagonal
from glmmx.postestimation.means import means
from glmmx.postestimation.predictor import Predictor
from glmmx.postestimation.targets import TARGETS, check_target, needs_dispersion
from glmmx.specification import Specification


def predict(fitted: Fitted, data: Any, re: Any, which: str, **options: Any) -> Any:
    """Return a value for each row; or a column for each trait, or for each category."""
    new, predictor = prepare(fitted, data, re, which, errors=False, **options)
    values = (
        linear_predictor(fitted.spec, predictor.eta)
        if which == "linear"
        else means(predictor, which)
    )
    if fitted.spec.traits:
        used = fitted.spec.matrices.used if data is None and options["exog"] is None else None
        return by_trait.as_frame(fitted.spec.traits, new.with_gaps(values), new.index, used)
    if values.ndim == 1:
        return pd.Series(new.with_gaps(values), new.index)
    return pd.DataFrame(new.with_gaps(values), new.index, categories(fitted)[-values.shape[1] :])


def linear_predictor(spec: Specification, stacked: Floats) -> Floats:
    """Return the mean's predictor; or a column for each category but the first."""
    parts = stacked.reshape(spec.stacking.count, len(stacked) // spec.stacking.count)
    return parts.T if spec.stacking.logits else parts[0]


def predict_variance(fitted: Fitted, data: Any) -> pd.DataFrame:
    """Return each group's variance in each row, and the residual variance or dispersion."""
    options = {"exog": None, "transform": True, "offset": None, "exposure": None}
    return new_rows.variances(fitted, data, means_for_variance(fitted, data, True, options))


def means_for_variance(fitted: Fitted, data: Any, re: Any, options: Any) -> Floats | None:
    """Return the means of new rows, if their residual variance follows those."""
    if data is None or not fitted.spec.follows_mean:
        return None
    return predict(fitted, data, re, "mean", **options).to_numpy().ravel("F")


def categories(fitted: Fitted) -> pd.Index:
    """Return the categories of the response."""
    response = fitted.spec.response
    return pd.Index(response.labels, name=response.name, tupleize_cols=False)


def prepare(
    fitted: Fitted,
    data: Any,
    re: Any,
    which: str,
    *,
    errors: bool,
    exog: Any,
    transform: bool,
    offset: Any,
    exposure: Any,
    weights: Any = None,
) -> tuple[new_rows.NewRows, Predictor]:
    """Check the arguments and read the rows; with ``errors``, also what their variances need."""
    check_choice("which", which, ("linear", *TARGETS), _habits.SCALES)
    check_target(fitted.spec.family, which)
    if data is not None and exog is not None:
        raise ModelError("data and exog are two names of one argument. Pass one.")
    spec, marginal = fitted.spec, which == "marginal"
    data, re = exog if data is None else data, False if marginal and re is True else re
    options = {"exog": None, "transform": transform, "offset": offset, "exposure": exposure}
    residual = errors or needs_dispersion(spec.family, which)
    groups = chosen_groups(spec, re, whole=errors or marginal)
    if data is not None and spec.recipe is not None and transform:
        _check_has_groups(spec.recipe, data := collected(data), groups)
    new = new_rows.read(
        spec,
        data,
        groups,
        omitted=errors or marginal,
        residual=residual,
        transform=transform,
        arguments={"offset": offset, "exposure": exposure, "weights": weights},
        fitted=means_for_variance(fitted, data, re, options) if residual else None,
    )
    rows = new.rows
    if which == "zero":
        warn_if_unweighted(spec, new, "the probability of a zero")
    if data is not None or spec.n_formula_columns < len(spec.fixed.names) or spec.options.hurdle:
        _warn_if_not_estimable(fitted, new)
    if which == "linear" and spec.has_thresholds:  # the intercept belongs to the thresholds
        kept = np.ones(rows.fixed.shape[1])
        kept[0] = 0.0
        rows = replace(rows, fixed=rows.fixed @ diagonal(kept))
    covariance = fitted.robust.reference.covariance if fitted.robust else None
    return new, Predictor(fitted.fit, rows, covariance)


def _check_has_groups(recipe: Recipe, data: Any, groups: list[str]) -> None:
    table = Table(data)
    for name in (each for each in recipe.level_columns(groups) if each not in table):
        raise FormulaError(
            f"{table.unknown(name)} To predict for a typical group, pass re=False; for the average "
            "over groups, which='marginal'; or list in re= the groups that the data have."
        )


def warn_if_unweighted(spec: Specification, new: new_rows.NewRows, purpose: str) -> None:
    """Warn if new rows lack the weights that a purpose needs."""
    if new.n_unweighted:
        warn(
            f"{new.about_unweighted(spec)}, so {purpose} takes it as 1. Pass weights= to "
            "get_prediction.",
            InferenceWarning,
        )


def by_chunks(matrix: Any, test: Any) -> Bools:
    """Apply a test to the rows of a sparse matrix, a few dense ones at a time."""
    parts = (matrix[part] for part in chunks(*matrix.shape))
    marks = [test(as_dense(each)) for each in parts]
    return np.concatenate([np.empty(0, dtype=bool), *marks])


def _warn_if_not_estimable(fitted: Fitted, new: new_rows.NewRows) -> None:
    fixed = fitted.spec.design.fixed
    if fixed.kept.all():
        return
    estimable = by_chunks(new.rows.fixed, fixed.estimable)
    odd = ~estimable.reshape(fitted.spec.stacking.count, -1).all(axis=0)
    if odd.any():
        warn(
            f"{odd.sum()} of the rows, first {new.index[new.used][odd][:1].tolist()[0]!r}, are "
            "unlike any in the fit, so their predictions depend on which columns were kept. "
            + fitted.spec.dropped_note,
            RankWarning,
        )

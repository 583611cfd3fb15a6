"""New data, or the training rows, as the arrays that prediction needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Bools, Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.prediction import new_arrays
from glmmx.analysis.prediction.term_rows import term_rows
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.formula import Matrices
from glmmx.formula.data.table import Table
from glmmx.formula.matrices.parts import side_by_side
from glmmx.formula.recipe import as_table
from glmmx.formula.request import RESIDUAL
from glmmx.labels.containers import collected
from glmmx.postestimation.covariates import Rows
from glmmx.specification import Specification


@dataclass(frozen=True)
class NewRows:
    """The complete rows of some data, and their places among all its rows."""

    rows: Rows
    index: pd.Index  # of all rows
    used: Bools
    n_unweighted: int = 0  # rows that lack the trials or precision that the training rows had

    def with_gaps(self, values: Floats) -> Floats:
        """Put the rows that had a missing value back, as NaN."""
        whole = np.full((len(self.used), *values.shape[1:]), np.nan)
        whole[self.used] = values
        return whole

    def about_unweighted(self, spec: Specification) -> str:
        """Say what those rows lack, as the start of a sentence."""
        what = "number of trials" if spec.family.response_kind == "binomial" else "weight"
        return f"The data do not give the {what} of {self.n_unweighted:,} new rows"


def refuse_without_data(arguments: Mapping[str, Any]) -> None:
    """Refuse an offset, an exposure or weights that came without new rows."""
    if given := [role for role, value in arguments.items() if value is not None]:
        raise ModelError(f"{given[0]} belongs to new data. Pass the data too.")


def read(
    spec: Specification,
    data: Any,
    groups: Collection[str],
    *,
    omitted: bool,
    residual: bool,
    transform: bool = True,
    arguments: Mapping[str, Any],
    fitted: Floats | None = None,
    expects_new: bool = False,
) -> NewRows:
    """Read what a prediction needs, and no other column.

    Parameters
    ----------
    spec, data
        With None for the data, the training rows.
    groups : collection of str
        The groups whose predicted effects are used.
    omitted, residual : bool
        Whether the variance of the other groups, and of the residual, is needed.
    transform : bool
        If false, the data are the columns of X.
    arguments : mapping
        The offset, exposure and weights, or None.
    fitted : array, optional
        The means of the new rows, if the residual variance follows them.
    expects_new : bool
        Whether new levels are to be expected, unless the group's levels are related.
    """
    terms = [t for t in spec.terms if omitted or any(each.name in groups for each in t.members)]
    wanted = [term.name for term in terms]
    variance = list(_variance_formulas(spec, wanted, residual).values())
    if data is None:
        refuse_without_data(arguments)
        matrices, index = spec.matrices, spec.row_labels
        weights = spec.records.each(spec.problem.weights)
        matrices = replace(matrices, used=np.ones(len(index), dtype=bool), weights=weights)
        rows = _rows(spec, matrices, wanted, groups, residual)
        return NewRows(_placed(spec, rows, None, matrices.used), index, matrices.used)
    data = collected(data)  # a lazy frame is read once
    is_given = arguments["weights"] is not None
    if not is_given and not (residual and _has_own_weights(spec)):
        arguments = {**arguments, "weights": 1.0}
    has_more = spec.traits or spec.matrices.zero or spec.n_formula_columns < len(spec.fixed.names)
    if not transform and has_more:
        raise ModelError(
            "With several traits, a zero part or genetic groups, predict from a frame: omit "
            "transform."
        )
    if spec.recipe is None or not transform:
        matrices, index = new_arrays.read(spec, data, groups, wanted, variance, arguments)
    else:
        data = as_table(spec.recipe.request, data)
        members = [each.name for term in terms for each in term.members]
        levels = [*groups, *(spec.recipe.uneven_groups(data) if omitted else ())]
        matrices = spec.recipe.evaluate(
            data, groups=members, variance=variance, levels=levels, fitted=fitted, **arguments
        )
        index = data.index
    weights = matrices.weights
    if residual and not is_given:
        weights = weights * _unread_weights(spec, data if transform else None, matrices.used)
    matrices = replace(matrices, weights=np.nan_to_num(weights, nan=1.0))
    rows = _rows(spec, matrices, wanted, groups, residual, expects_new)
    rows = _placed(spec, rows, data, matrices.used) if residual else rows
    return NewRows(rows, index, matrices.used, int(np.isnan(weights).sum()))


def _placed(spec: Specification, rows: Rows, data: Any, used: Bools) -> Rows:
    """Give rows their places, if the residual variance depends on those."""
    structure, series = spec.design.covariance.correlation, spec.matrices.series
    if structure is None or series is None or not structure.has_variances:
        return rows
    if data is None:
        return replace(rows, places=(structure.places.codes, structure.places.sections))
    names = [each.name for each in (*series.axes, series.by) if each]
    assert spec.reader is not None
    frame = data if spec.recipe else new_arrays.frame_of(data)
    time, *by = (each[used] for each in spec.reader.places(frame, names))
    sections = by[0] if by else np.zeros(len(time))
    place_of = np.zeros(len(series.axes[0].labels), dtype=np.intp)
    place_of[series.axes[0].codes] = structure.places.codes
    codes = (np.nan_to_num(each).astype(np.intp) for each in (time, sections))
    weights = np.where(np.isnan(time + sections), np.nan, rows.weights)  # so their variance is NaN
    return replace(rows, weights=weights, places=(place_of[next(codes)], next(codes)))


def _has_own_weights(spec: Specification) -> bool:
    """Say whether the model's weights belong to one observation, and do not count equal ones."""
    return spec.records.frequencies is None and spec.problem.trials is None


def _unread_weights(spec: Specification, data: Any, used: Bools) -> Floats | float:
    """Return the trials of a response of two counts; NaN where the data do not give a weight."""
    recipe = None if data is None else spec.recipe
    if (spec.records.each(spec.problem.weights) == 1).all():
        return 1.0
    if recipe is None:
        return np.nan
    if spec.problem.trials is not None:
        return recipe.trials(data)[used]
    weights = recipe.request.weights
    is_read = isinstance(weights, float) or (isinstance(weights, str) and weights in Table.of(data))
    return 1.0 if is_read else np.nan


def _variance_formulas(spec: Specification, groups: list[str], residual: bool) -> dict[int, str]:
    """Return the heterogeneities that act on some groups, with the keys of their formulas."""
    return {
        j: spec.formula_of(each)
        for j, each in enumerate(spec.design.covariance.heterogeneities)
        if (residual and each.residual) or any(spec.terms[k].name in groups for k in each.terms)
    }


def _rows(
    spec: Specification,
    matrices: Matrices,
    wanted: list[str],
    kept: Collection[str],
    residual: bool,
    expects_new: bool = False,
) -> Rows:
    matrices = spec.stacking(matrices)
    groupings, n_rows = {each.name: each for each in matrices.groupings}, len(matrices.offset)
    terms, groups = {}, []
    for k, term in enumerate(spec.terms):
        columns = np.zeros((n_rows, len(term.group_names)))  # without its effects, the reference
        if term.name in wanted:
            own, warns = groupings[term.name], bool(term.related) or not expects_new
            terms[k], columns = term_rows(spec, term, own, n_rows, kept, warns=warns)
        groups += [columns] * bool(term.group_names)
    fixed = matrices.fixed.values
    fixed = side_by_side([fixed[:, : spec.n_formula_columns], *groups]) if groups else fixed
    keys = _variance_formulas(spec, wanted, residual)
    covariates = {j: matrices.variance[key].values for j, key in keys.items()}
    return Rows(fixed, matrices.offset, matrices.weights, terms, covariates)


def variances(fitted: Fitted, data: Any, means: Floats | None) -> pd.DataFrame:
    """Return each group's variance in each row, and the residual variance or dispersion."""
    spec, fit, matrices = fitted.spec, fitted.fit, fitted.spec.matrices
    if spec.stacking.logits:
        spec.require_one_predictor("predict_variance", "See cov_re.")
    if data is not None:
        recipe = spec.require_recipe("predict_variance(data)")
        data = as_table(recipe.request, data)
        matrices = recipe.evaluate(
            data, fixed=False, levels=recipe.uneven_groups(data), fitted=means
        )
    else:
        matrices = replace(matrices, weights=spec.problem.weights)
    rows = _placed(spec, _rows(spec, matrices, spec.groups, (), True), data, matrices.used)
    by_predictor = (rows.term_variance(fit.covariances, k) for k in range(len(spec.terms)))
    columns = [each.reshape(spec.stacking.count, -1).sum(axis=0) for each in by_predictor]
    residual = rows.dispersion(fit.covariances)
    if spec.family.name == "gaussian":
        residual /= rows.weights
    elif spec.family.has_alpha:
        residual *= spec.family.extra_to_user(fit.extra)[0]
    if data is not None and spec.has_known_variances:
        warn("KnownCovariance has no residual variance for new rows: it is NaN.", InferenceWarning)
        residual = np.full_like(residual, np.nan)
    table, index = np.column_stack([*columns, residual]), spec.row_labels
    if data is not None:
        index = data.index
        table = NewRows(rows, index, matrices.used).with_gaps(table)
    return pd.DataFrame(table, index, [*spec.groups, RESIDUAL])

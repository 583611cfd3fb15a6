"""A fit whose parameters are chosen, and not estimated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from glmmx._guards import check_choice
from glmmx._messages import first_few
from glmmx._typing import Floats
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.starts import resolve_start
from glmmx.analysis.variances.listing import Component, Listing
from glmmx.estimation.bounds import VarianceBounds
from glmmx.estimation.likelihood.maximum import LikelihoodFit
from glmmx.estimation.search.matching import usual_start
from glmmx.exceptions import ModelError
from glmmx.formula.request import RESIDUAL
from glmmx.specification import Specification, resolve_settings

_MATCHED = 1e-5  # of a value that was given
_OPEN = 1e-6  # slope of a value along what the given ones leave free, beyond numerical error


def chosen(
    spec: Specification, params: Any, zero_params: Any, thresholds: Any, variances: Any
) -> Fitted:
    """Return the model at these parameters, all of which must be there."""
    if spec.follows_mean:
        raise ModelError("Chosen variances cannot follow the fitted means. Name the covariates.")
    settings, user = resolve_settings(spec), np.full(spec.design.fixed.n_columns, np.nan)
    theta, extra = _variances(spec, dict(_as_mapping(variances)))
    if spec.has_thresholds:
        cuts = np.asarray(thresholds, dtype=float)
        if not (np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
            raise ModelError(f"The thresholds must be finite and increase: {thresholds!r}.")
        user[0], extra = -cuts[0], np.log(np.diff(cuts))
    beta = coefficients(spec, user, params, zero_params)
    effects = np.zeros(sum(block.n_unknowns for block in spec.design.terms))
    fit = LikelihoodFit(spec.problem, settings, beta, theta, extra, effects, np.nan, (), "")
    return Fitted(spec, fit)


def changed(fitted: Fitted, params: Any, zero_params: Any) -> Fitted:
    """Return a fit with other values for some of its coefficients."""
    user = fitted.spec.design.fixed.to_user(fitted.fit.beta)
    beta = coefficients(fitted.spec, user, params, zero_params)
    return Fitted(fitted.spec, replace(fitted.fit, beta=beta))


def coefficients(spec: Specification, user: Floats, params: Any, zero_params: Any) -> Floats:
    """Return β with what is given in place of the ``user``'s coefficients; NaN there must go."""
    parts = {"params": (spec.of_part("mean"), params)}
    if spec.matrices.zero or zero_params is not None:
        parts["zero_params"] = spec.of_part("zero"), zero_params
    for option, (part, given) in parts.items():
        values = pd.Series(user[part.reported], part.names)
        if given is not None and not isinstance(given, Mapping | pd.Series):
            if np.size(given) != len(values):
                raise ModelError(f"{option} must have a number for each of {part.names[:30]}.")
            given = dict(zip(part.names, np.ravel(given), strict=True))
        for name, value in ({} if given is None else given).items():
            check_choice(f"name in {option}", name, part.names)
            values[name] = pd.to_numeric(value, errors="coerce")
        if len(lacking := values.index[~np.isfinite(values)]):
            raise ModelError(f"{option} needs a number for {first_few(list(lacking), 30)}.")
        user[part.reported] = values
    return spec.design.fixed.from_user(user)


def _as_mapping(variances: Any) -> Mapping[str, Any]:
    if not isinstance(variances, Mapping | pd.Series | None):
        raise ModelError("variances must be a dict, like {'subject': 4.0, 'Residual': 9.0}.")
    return {} if variances is None else dict(variances)


def _variances(spec: Specification, given: dict[str, Any]) -> tuple[Floats, Floats]:
    """Return θ and the family's parameters; or refuse, if the given values do not settle them."""
    settings, model = resolve_settings(spec), spec.design.covariance
    try:
        start = resolve_start(spec, settings, given)
    except ModelError as error:
        raise ModelError(str(error).replace("start_params", "variances")) from None
    x = usual_start(spec.problem, settings)
    assert start.theta is not None
    theta, extra = np.split(x, [model.n_params])
    theta[:] = np.where(np.isnan(start.theta), theta, start.theta)
    extra[:] = extra if start.extra is None else start.extra
    is_free = ~VarianceBounds(model, 0.0 if settings.known_scale is None else None).known
    is_free = np.append(
        is_free, np.full(len(extra), not (spec.family.extra_is_known or spec.has_thresholds))
    )
    components = Listing(spec, settings.known_scale)
    if rows := components.at(x):
        slopes = components.slopes(components.values, x)[:, is_free]
        slopes /= np.fmax(np.linalg.norm(slopes, axis=1, keepdims=True), np.finfo(float).tiny)
        is_set = np.array([_is_set(spec, row, given) for row in rows])
        is_open = np.linalg.norm(
            slopes @ linalg.null_space(np.vstack([slopes[is_set], 0 * slopes]), _OPEN), axis=1
        ) > np.sqrt(_OPEN)
        if is_open.any():
            labels = [row.label for row, own in zip(rows, is_open, strict=True) if own]
            raise ModelError(f"variances needs a value for {first_few(labels, 12)}.")
    for row in (row for row in rows if np.ndim(given.get(row.label, [])) == 0):
        if abs(row.value - given[row.label]) > _MATCHED * max(abs(given[row.label]), _MATCHED**0.5):
            raise ModelError(
                f"The model cannot have all these variances: the nearest has {row.value:.6g} for "
                f"{row.label!r}, and not {given[row.label]:g}."
            )
    return theta, extra


def _is_set(spec: Specification, row: Component, given: dict[str, Any]) -> bool:
    """Say whether a value is given by its label or its group's name. A free covariance is zero."""
    if row.label in given:
        return True
    structure = next((t.model.structure for t in spec.terms if t.name == row.group), None)
    is_free = structure.is_free if structure else row.group == RESIDUAL
    if row.kind == "covariance" and is_free and not row.stratum:
        return True
    is_entry = row.kind in ("variance", "covariance", "dispersion") and row.group in given
    return is_entry and (not row.stratum or np.ndim(given[row.group]) == 1)

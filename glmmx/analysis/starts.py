"""Read ``start_params``: fixed effects, and variance parameters under the labels of ``varcomp``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmmx._guards import check_choice
from glmmx._typing import Floats
from glmmx.analysis.variances.listing import Component, Listing
from glmmx.estimation import Settings, Start, computing
from glmmx.estimation.likelihood.guesses import flat_guess
from glmmx.estimation.search.matching import matching_start, usual_start
from glmmx.exceptions import ModelError
from glmmx.formula.request import RESIDUAL
from glmmx.specification import Specification
from glmmx.specification.residual import residual_params
from glmmx.specification.terms import internal_params

_RANGES = {
    **dict.fromkeys(("variance", "specific variance", "dispersion", "range"), (0, np.inf)),
    "correlation": (-1, 1),
    "share": (0, 1),
}
_COEFFICIENTS = {"params": "mean", "zero_params": "zero"}  # keys, and their parts
_STRONGEST = 0.999  # correlation to start from: at ±1 the residuals have no density


def resolve_start(spec: Specification, settings: Settings, start_params: Any) -> Start:
    """Return the start that the user describes; see `glmmx.GLMM.fit`."""
    if start_params is None:
        return Start()
    if isinstance(start_params, str):
        raise ModelError(f"The first argument is start_params. Write fit(method={start_params!r}).")
    if not isinstance(start_params, Mapping | pd.Series):
        return Start(_start_beta(spec, settings, {"params": start_params}), _whole_groups(spec, {}))
    components = Listing(spec, settings.known_scale)
    with computing():
        usual = usual_start(spec.problem, settings)
        rows = components.at(usual)
    fixed = list(_COEFFICIENTS)[: 1 + bool(spec.matrices.zero)]
    keys = list(dict.fromkeys([*fixed, RESIDUAL, *spec.groups, *(row.label for row in rows)]))
    given = _as_dict(spec, start_params, keys)
    beta = _start_beta(spec, settings, {key: given.pop(key) for key in fixed if key in given})
    shape = _start_shape(spec, given)
    given = _spell_out_lists(spec, given, rows)
    for key in given:
        check_choice("key of start_params", key, keys)
    theta = _whole_groups(spec, given)
    _take_loadings(spec, given, rows, usual, theta)
    if set(given) <= {RESIDUAL, *spec.groups}:
        return Start(beta, theta, shape)
    with computing():
        usual[: len(theta)] = np.where(np.isnan(theta), usual[: len(theta)], theta)
        # What a group's name has set is kept, unless a label of its own says otherwise.
        targets = np.array(
            [
                row.value if _is_set(spec, row, given) else _target(row, given)
                for row in components.at(usual)
            ]
        )
        own = np.array([row.kind != "loading" for row in rows])  # loadings can flip in sign
        found, extra = matching_start(
            spec.problem, settings, lambda x: components.values(x)[own], usual, targets[own]
        )
    return Start(beta, np.where(np.isnan(found), theta, found), extra if shape is None else shape)


def _as_dict(
    spec: Specification, start_params: Mapping[Any, Any] | pd.Series, keys: list[str]
) -> dict[Any, Any]:
    """A Series holds the fixed effects, unless it has a key that is none of their names."""
    if isinstance(start_params, Mapping):
        return dict(start_params)
    if start_params.empty or (set(start_params.index) - set(spec.names)) & set(keys):
        if start_params.index.has_duplicates:
            twice = start_params.index[start_params.index.duplicated()][0]
            raise ModelError(f"start_params has {twice!r} more than once.")
        return start_params.dropna().to_dict()  # varcomp has NaN for what is not identified
    return {"params": start_params}


def _spell_out_lists(
    spec: Specification, given: dict[Any, Any], rows: list[Component]
) -> dict[Any, Any]:
    """Replace each list with a value for each stratum by those strata's labels."""
    n_effects = {term.name: len(term.effects) for term in spec.terms}
    spelt = dict(given)
    for key, values in given.items():
        labels = [row.label for row in rows if row.group == key and row.stratum]
        is_list = isinstance(values, list | tuple) or np.ndim(values) == 1
        if len(labels) < 2 or not is_list or n_effects.get(key, 1) > 1 or len(values) == 1:
            continue
        if len(values) != len(labels) or isinstance(values, pd.Series):
            raise ModelError(
                f"start_params[{key!r}] must be one number, or a list with one for each of "
                f"{labels[:10]}. Those labels can also be keys of start_params."
            )
        del spelt[key]
        spelt = dict(zip(labels, values, strict=True)) | spelt
    return spelt


def _whole_groups(spec: Specification, given: dict[Any, Any]) -> Floats:
    """Return θ with what is given under the groups' names, and NaN elsewhere."""
    model = spec.design.covariance
    theta = np.full(model.n_params, np.nan)
    for term, block in zip(spec.terms, model.blocks, strict=True):
        if term.name in given:
            theta[block] = internal_params(given[term.name], term, "start_params")
    structure = model.correlation
    if structure and structure.has_variances and np.ndim(given.get(RESIDUAL, 0)) > 0:
        what = f"start_params[{RESIDUAL!r}]"
        theta[model.scale], theta[model.correlated] = residual_params(
            structure, spec.matrices, given[RESIDUAL], what
        )
    elif RESIDUAL in given:
        if not (isinstance(scale := given[RESIDUAL], Real) and 0 < float(scale) < np.inf):
            raise ModelError(
                f"start_params[{RESIDUAL!r}] must be a positive number, not {scale!r}."
            )
        theta[model.scale] = float(scale)
    return theta


def _take_loadings(
    spec: Specification, given: dict[Any, Any], rows: list[Component], usual: Floats, theta: Floats
) -> None:
    """Move the loadings that are given into θ. They need not be on principal axes."""
    for term, block in zip(spec.terms, spec.design.covariance.blocks, strict=True):
        own = [row for row in rows if row.group == term.name and row.kind == "loading"]
        targets = np.array([_target(row, given) for row in own if row.stratum == own[0].stratum])
        if np.isnan(targets).all():
            continue
        structure = term.model.structure
        params = term.user_params(np.where(np.isnan(theta[block]), usual[block], theta[block]))
        for part, _, places in structure.parts:
            if (loadings := part.loadings(params[places])) is not None:
                wanted, targets = np.split(targets, [loadings.size])
                wanted = wanted.reshape(loadings.shape, order="F")
                params[places] = part.with_loadings(
                    params[places], np.where(np.isnan(wanted), loadings, wanted)
                )
        theta[block] = structure.transformed(params, np.linalg.inv(term.basis))
        for row in own:
            given.pop(row.label, None)


def _is_set(spec: Specification, row: Component, given: dict[Any, Any]) -> bool:
    """Say whether a row has its value from its group's name, which does not speak of strata."""
    named = row.group in given and row.group in (RESIDUAL, *spec.groups)
    whole = row.kind in ("variance", "covariance", "dispersion") and not row.stratum
    return named and whole and (row.label == row.group or row.label not in given)


def _target(row: Component, given: dict[Any, Any]) -> float:
    """Return the value given for a row, or NaN."""
    if row.label not in given:
        return np.nan
    value, (low, high) = given[row.label], _RANGES.get(row.kind, (-np.inf, np.inf))
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(float(value)) and low <= float(value) <= high):
        within = f" from {low} to {high}" if high == 1 else " of zero or more" * (low == 0)
        raise ModelError(f"start_params[{row.label!r}] must be a number{within}, not {value!r}.")
    return float(value * _STRONGEST if abs(value) == high else value)


def _start_shape(spec: Specification, given: dict[Any, Any]) -> Floats | None:
    """Take out a parameter of the family that no variance formula touches."""
    own = spec.family.own
    if own is None or own.is_dispersion or own.name not in given:
        return None
    value, (low, high) = given.pop(own.name), own.ends
    if isinstance(value, bool) or not (isinstance(value, Real) and low < float(value) <= high):
        raise ModelError(
            f"start_params[{own.name!r}] must be above {low:g} and up to {high:g}, not {value!r}."
        )
    return (
        None
        if spec.family.extra_is_known
        else np.maximum(own.from_user(np.array([value], float)), own.lower)
    )


def _start_beta(spec: Specification, settings: Settings, given: dict[str, Any]) -> Floats | None:
    """Return β with the parts that are given. A threshold or another part starts as usual."""
    if not given:
        return None
    fixed, whole = spec.design.fixed, np.zeros(spec.design.fixed.n_columns)
    if spec.has_thresholds:
        whole[0] = spec.family.start_predictor(spec.problem.y, spec.problem.weights)[0]
    elif spec.matrices.zero:
        with computing():
            whole = fixed.to_user(flat_guess(spec.problem, settings, Start())[0])
    for key, params in given.items():
        part = spec.of_part(_COEFFICIENTS[key])
        if isinstance(params, pd.Series) and set(params.index) == set(part.names):
            params = params[part.names]
        values = pd.to_numeric(np.ravel(params), errors="coerce")
        if len(values) != len(part.names) or not np.isfinite(values).all():
            raise ModelError(
                f"start_params must be {len(part.names)} numbers, one for each of "
                f"{part.names[:10]}, or a dict with those under {key!r} and variances under the "
                "groups' names."
            )
        whole[part.reported] = values
    return fixed.from_user(whole)

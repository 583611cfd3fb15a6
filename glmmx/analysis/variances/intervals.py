"""Wald and profile-likelihood intervals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.tests.comparison import by_ml
from glmmx.analysis.variances.components import Component, Components
from glmmx.estimation.likelihood.maximum import LikelihoodFit
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.inference.likelihood_ratio import exactly
from glmmx.inference.profile import Function, Profile, fixed_profile, function_profile
from glmmx.inference.wald import normal_quantile

METHODS = ("wald", "profile", "bootstrap")
_STEP = 1e-5  # of a parameter's unit, for numerical derivatives
_OFFSET = 0.01  # of a unit: moves off values at which a slope is zero by chance
_AT_ONE = 1 - 1e-9  # a correlation or share beyond this is on its boundary, up to rounding


def fixed_profiles(fitted: Fitted) -> Iterator[tuple[str, Profile]]:
    """Yield the profile of each fixed effect. REML has none, so these are by ML."""
    fitted.require_maximum("A profile")
    (fitted,) = by_ml([fitted], "profiling fixed effects")
    fitted = replace(fitted, fit=exactly(fitted.fit))
    spec, estimates = fitted.spec, coefficients.params(fitted)
    errors = coefficients.standard_errors(fitted)
    for name, column, value, se in zip(spec.names, spec.shown, estimates, errors, strict=True):
        yield name, fixed_profile(fitted.fit, column, value, se, fitted.findings.separated)


def fixed_intervals(fitted: Fitted, alpha: float, method: str, ddf: str | None) -> pd.DataFrame:
    """Return limits for the fixed effects, in columns 0 and 1."""
    check_choice("method", method, METHODS)
    if method == "wald":
        return coefficients.table(fitted, ddf, alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)
    if ddf is not None:
        raise ModelError("ddf applies to method='wald' only.")
    root = normal_quantile(alpha)
    assert method == "profile"  # the bootstrap is resampling's
    limits = [_limits(name, each, root) for name, each in fixed_profiles(fitted)]
    return pd.DataFrame(limits, fitted.spec.names, [0, 1])


def _limits(name: str, profile: Profile, root: float) -> tuple[float, float]:
    if np.isnan(profile.lowest):  # known, or without meaning where its variance is zero
        return np.nan, np.nan
    limits = profile.limits(root)
    if np.isnan(limits).any():
        warn(
            f"A profile limit of {name!r} is NaN, because the fits near it did not converge. "
            "Use method='bootstrap'.",
            InferenceWarning,
        )
    return limits


def _range(component: Component, sd: bool) -> tuple[float, float]:
    if component.reading:
        return component.reading.lowest, component.reading.highest
    if component.kind in ("variance", "specific variance", "dispersion"):
        return 0.0, np.inf
    return (-1.0, 1.0) if sd and component.kind == "covariance" else (-np.inf, np.inf)


def _bounded(components: Components, sd: bool) -> Callable[[Floats], Floats]:
    """Return the function of the parameters that limits are found for; see `as_reported`."""

    def value(component: Component) -> float:
        if component.reading:
            return component.reading.value
        return component.sd_or_corr if sd and component.kind == "covariance" else component.value

    return lambda parameters: np.array(list(map(value, components.at(parameters))))


def as_reported(component: Component, values: Floats, sd: bool) -> Floats:
    """Put limits, or the points of a profile, on the scale of the table."""
    if component.reading:
        return component.reading.as_reported(values)
    return np.sqrt(values) if sd and component.kind in ("variance", "specific variance") else values


def component_profiles(
    components: Components, fitted: Fitted, sd: bool
) -> Iterator[tuple[str, Profile]]:
    """Yield the profile of each variance component, on the fit's own likelihood."""
    fitted.require_maximum("A profile")
    fit, values = exactly(fitted.fit), _bounded(components, sd)
    best: Any = fit.climber if isinstance(fit, LikelihoodFit) else fit.point
    first, model = len(best.x) - len(components.estimates), fitted.spec.design.covariance
    inside = best.x.copy()  # homogeneous, and moderately correlated
    inside[first:][model.shape] = model.homogeneous([1.0] * len(model.terms), 1.0)[model.shape]
    held, own = np.arange(len(inside)) < first, fitted.spec.family.own
    held[first : first + model.n_params] = best.likelihood.bounds.known

    def value(k: int, x: Floats) -> float:
        return float(values(x[first:])[k])

    for k, each in enumerate(components.at(components.estimates)):
        is_curved = (sd and each.kind == "covariance") or bool(
            own and each.group == own.name and not own.is_plain
        )
        function, slope = _differentiable(
            partial(value, k),
            inside,
            best.region.units * ~held,
            linear=model.is_linear and not is_curved,
        )
        lowest, highest = _range(each, sd)
        start = inside if fitted.findings.singular and not model.is_linear else None
        yield each.label, function_profile(best, function, slope, lowest, highest, start)


def _differentiable(
    function: Function, inside: Floats, units: Floats, *, linear: bool
) -> tuple[Function, Callable[[Floats], Floats]]:
    """Return a function with its gradient in the parameters that have a unit."""
    steps = (1.0 if linear else _STEP) * units

    def slope(x: Floats, among: Floats) -> Floats:  # one-sided, so that it holds on a boundary
        here, gradient = function(x), np.zeros(len(x))
        for j in np.flatnonzero(among):
            step = steps * (np.arange(len(x)) == j)
            change = 2 * (function(x + step) - here) - (function(x + 2 * step) - here) / 2
            gradient[j] = change / steps[j]
        return gradient

    typical = slope(inside + _OFFSET * units * np.cos(np.arange(len(units))) ** 2, units)
    if not linear:  # most components depend on a few of the parameters
        return function, lambda x: slope(x, typical)
    offset = function(np.where(typical == 0, inside, 0.0))
    return lambda x: offset + float(typical @ x), lambda _: typical


def _profile_limits(components: Components, fitted: Fitted, root: float, sd: bool) -> list[Any]:
    found = components.at(components.estimates)
    limits: list[tuple[float, float]] = []
    may_vanish: set[tuple[str, str, str]] = set()
    for each, (label, profile) in zip(
        found, component_profiles(components, fitted, sd), strict=True
    ):
        effects = {(each.group, each.stratum, name) for name in (each.term, each.term2) if name}
        if sd and each.kind == "covariance" and effects & may_vanish:
            limits.append((-1.0, 1.0))  # next to a variance of zero, any correlation fits as well
            continue
        limits.append(_limits(label, profile, root))
        if each.kind == "variance" and limits[-1][0] == 0:
            may_vanish |= effects
    return limits


def component_intervals(
    components: Components, fitted: Fitted, alpha: float, method: str, sd: bool
) -> pd.DataFrame:
    """Return limits for the variance components, in columns 0 and 1."""
    check_choice("method", method, METHODS)
    found, root = components.at(components.estimates), normal_quantile(alpha)
    if method == "profile":
        limits = _profile_limits(components, fitted, root, sd)
    else:
        assert method == "wald"  # the bootstrap is resampling's
        values = _bounded(components, sd)
        errors = np.sqrt(np.maximum(components.covariance_of(values).diagonal(), 0))
        limits = [
            _wald_limits(value, root * se, _range(each, sd), each.kind)
            for each, value, se in zip(found, values(components.estimates), errors, strict=True)
        ]
    rows = [as_reported(each, np.array(own), sd) for each, own in zip(found, limits, strict=True)]
    # A df is fitted as its inverse, which reverses its limits.
    rows = [own[::-1] if own[0] > own[1] else own for own in rows]
    return pd.DataFrame(rows, components.labels, [0, 1], dtype=float)


def _wald_limits(value: float, reach: float, ends: tuple[float, float], kind: str) -> Floats:
    """Work on the log, the logit or Fisher's z scale, so that the limits stay in range."""
    steps = np.array([-reach, reach])
    on_boundary = value <= ends[0] or (ends[1] == 1 and abs(value) > _AT_ONE)
    if on_boundary or not reach > 0:
        return np.full(2, np.nan)
    if kind == "share":
        return special.expit(special.logit(value) + steps / (value * (1 - value)))
    if ends[1] == 1:
        return np.maximum(np.tanh(np.arctanh(value) + steps / (1 - value**2)), ends[0])
    return value * np.exp(steps / value) if ends[0] == 0 else value + steps


def function_of_components(
    components: Components, function: Callable[[Mapping[str, float]], Any], alpha: float
) -> pd.Series:
    """Return any function of the components, with its standard error by the delta method."""

    def value(parameters: Floats) -> Floats:
        named = pd.Series(components.values(parameters), components.labels)
        try:
            return np.array([float(function(named))])
        except KeyError as error:
            raise ModelError(
                f"There is no component {error}. They are {components.labels}."
            ) from None

    estimate = components.identified(value, "The function")[0]
    se = float(np.sqrt(components.covariance_of(value)[0, 0])) or np.nan
    reach = normal_quantile(alpha) * se
    return pd.Series(
        {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    )

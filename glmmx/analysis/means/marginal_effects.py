"""Marginal effects on the mean of the response, with errors by the delta method."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glmmx._guards import check_choice
from glmmx._messages import warn
from glmmx._typing import Floats
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.changes import PLACES, Change, Changes
from glmmx.analysis.prediction.predictions import categories
from glmmx.exceptions import InferenceWarning, ModelError
from glmmx.families import CATEGORICAL
from glmmx.inference.wald import Estimates
from glmmx.labels import listing
from glmmx.postestimation.covariates import Rows
from glmmx.postestimation.means import TYPICAL_ERROR, Tangent
from glmmx.postestimation.predictor import Predictor
from glmmx.postestimation.targets import Target

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_MEANS = {
    "marginal": " in the population, averaged over the random effects",
    "mean": " in a typical group, whose random effects are zero",
}
_WHERE = {
    "overall": "Averaged over the rows of the fit, each with its own variables and offset.",
    "mean": "At the mean of each variable and of any offset.",
    "median": "At the median of each variable and of any offset.",
    "zero": "At zero in each covariate, and at the reference level of each factor.",
    "all": "For each row of the fit.",
}


class Effects(NamedTuple):
    """Marginal effects. Under ``at="all"`` there are no estimates, but a value for each row."""

    index: pd.Index
    found: Estimates | None
    by_row: Floats | None
    covariance: Floats | None
    notes: list[str]


def marginal_effects(
    fitted: Fitted, at: str, method: str, atexog: Any, dummy: bool, count: bool, which: str
) -> Effects:
    """Return those of every variable; see `GLMMResults.get_margeff`."""
    spec = fitted.spec
    check_choice("at", at, PLACES)
    check_choice("method", method, METHODS)
    check_choice("which", which, _MEANS)
    if spec.traits:
        raise ModelError("With several traits, use emtrends and emmeans, which are by trait.")
    if not isinstance(atexog, Mapping | None):
        raise ModelError(f"atexog must be a dict of values by variable, not {atexog!r}.")
    changes = Changes(spec, at, atexog or {}, bool(dummy), bool(count), which)
    names, by_row, jacobians = [], [], []
    for change in changes:
        values, jacobian = _effect(fitted, change, which, method)
        names.append(change.name)
        by_row.append(values if at == "all" else values @ _shares(fitted))
        jacobians.append(jacobian)
    if not names:
        raise ModelError("The fixed effects have no variable to give a marginal effect for.")
    index = pd.Index(names)
    if spec.family.response_kind in CATEGORICAL:
        index = pd.MultiIndex.from_product([names, categories(fitted)])
    where = _MEANS[which] * (bool(spec.terms) and not spec.problem.is_linear)
    what = "probability of each category" if spec.family.response_kind in CATEGORICAL else "mean"
    notes = [
        f"{METHODS[method]}, where y is the {what} of {spec.response.name}{where}.",
        _WHERE[at],
    ]
    notes += [f"Held: {name} = {value}." for name, value in changes.atexog.items()]
    if any("[T." in name for name in names):
        kind = "the change from" if dummy else "a slope; dummy=True gives the change from"
        notes.append(f"The effect of a factor's level is {kind} the reference level.")
    if changes.too_wide:
        notes.append(f"Left out for their many levels: {listing(changes.too_wide)}.")
    if at == "all":
        return Effects(index, None, np.vstack(by_row).T, None, notes)
    return Effects(
        index, *_tests(fitted, np.concatenate(by_row), np.vstack(jacobians), index), notes
    )


def _shares(fitted: Fitted) -> Floats:
    frequencies = fitted.spec.records.frequencies
    weights = np.ones(fitted.spec.n_rows) if frequencies is None else frequencies
    return weights / weights.sum()


def _effect(fitted: Fitted, change: Change, which: str, method: str) -> tuple[Floats, Floats]:
    """Return the (categories, rows) effects, and the Jacobian of their averages."""
    factors = (change.values if method.endswith("ex") else 1.0) / change.width
    weights, in_logs = _shares(fitted) * factors, method.startswith("ey")
    (low, before), (high, after) = (
        _means(fitted, rows, which, weights, in_logs=in_logs) for rows in (change.low, change.high)
    )
    return (high - low) * factors, after - before


def _means(
    fitted: Fitted, rows: Rows, which: str, weights: Floats, *, in_logs: bool
) -> tuple[Floats, Floats]:
    """Return the means, and the slopes of their weighted sum in X's columns and the rest."""
    fit, count = fitted.fit, len(weights)
    target, eta = Target(fit.problem, rows, which), Predictor(fit, rows).eta
    tangent = Tangent.of(
        target, fit, eta, np.full(len(eta), TYPICAL_ERROR), np.zeros(len(eta), bool)
    )
    values = target(eta, fit.theta, fit.extra).T.reshape(-1, count)
    if in_logs and values.min() <= 0:
        raise ModelError("An elasticity needs positive means. Use method='dydx'.")
    scaled = (
        weights * target.link.slope(tangent.centre).reshape(-1, count) / (values if in_logs else 1)
    )
    by_eta = tangent.by_eta.reshape(rows.n_predictors, -1, count) * scaled
    by_columns = np.hstack(list(by_eta)) @ sparse.csr_array(rows.fixed)
    by_others = np.zeros((len(values), len(fit.theta) + len(fit.extra)))
    for j, slopes in tangent.by_others.items():
        by_others[:, j] = (slopes * scaled).sum(axis=1)
    return np.log(values) if in_logs else values, np.hstack([by_columns, by_others])


def _tests(
    fitted: Fitted, values: Floats, jacobian: Floats, index: pd.Index
) -> tuple[Estimates, None, Floats]:
    is_defined = ~np.isnan(values)  # a factor has no logarithm
    by_columns, by_others = np.split(
        np.nan_to_num(jacobian), [len(fitted.spec.fixed.names)], axis=1
    )
    rows, estimable = fitted.spec.functions(by_columns)
    if (lost := ~estimable & is_defined).any():
        warn(
            f"These effects need cells without data, and are NaN: {listing(index[lost])}.",
            InferenceWarning,
        )
    own = coefficients.estimates(fitted, rows, None, estimable & is_defined)
    if fitted.robust or not by_others.any():
        covariance = rows @ fitted.reference(None).covariance @ rows.T
    else:
        covariance = fitted.fit.covariance_of(np.hstack([rows, by_others]))
    covariance[np.isnan(own.se)] = covariance[:, np.isnan(own.se)] = np.nan
    errors = np.sqrt(covariance.diagonal())
    return Estimates(np.where(estimable, values, np.nan), errors, own.df), None, covariance

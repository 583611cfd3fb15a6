"""Whether two fits have the same rows, in whatever order."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmx._typing import Ints
from glmmx.analysis.fitted import Fitted
from glmmx.estimation import Start, estimate
from glmmx.exceptions import ModelError
from glmmx.formula import FITTED
from glmmx.specification import Specification


def check_same_rows(first: Fitted, second: Fitted) -> None:
    """Refuse fits of different data."""
    a, b = first.spec, second.spec
    if a.n_rows != b.n_rows:
        raise ModelError(
            f"The fits use different rows: {a.n_rows} and {b.n_rows}. If the data are the same: a "
            "column with missing values drops rows only from the model that uses it; drop them "
            "from the data first."
        )
    if not _agree(a, b, np.arange(a.n_rows)):
        raise ModelError("The fits differ in their rows, response or weights.")
    ours, theirs = a.matrices.used, b.matrices.used
    if len(ours) == len(theirs) and not np.array_equal(ours, theirs):
        raise ModelError(
            "The fits dropped different rows. Drop incomplete rows from the data first."
        )


def aligned(fitted: Fitted, like: Fitted) -> Fitted:
    """Return a fit with its rows in the order of another's; or as it is, if they do not match."""
    if fitted is not like and fitted.spec.follows_mean and like.spec.follows_mean:
        return _with_means_of(like, fitted)
    spec, fit = fitted.spec, fitted.fit
    if spec.n_rows != like.spec.n_rows:
        return fitted
    order = _matching_order(like.spec, spec)
    if order is None:
        return fitted
    matrices = replace(spec.matrices.take(order), used=like.spec.matrices.used)
    spec = Specification.build(spec.formula, None, matrices, spec.options)
    theta = fit.theta.copy()
    for each in spec.design.covariance.heterogeneities:  # their strata are numbered anew
        theta[each.params] = np.nan
    return Fitted(spec, estimate(spec.problem, fit.settings, Start(theta=theta, extra=fit.extra)))


def _with_means_of(like: Fitted, fitted: Fitted) -> Fitted:
    """Refit with another fit's means in the variance formula: only then can the two be nested."""
    check_same_rows(like, fitted)
    means = like.spec.require_recipe(FITTED).frame[FITTED].to_numpy()
    spec = fitted.spec.with_fitted(means)
    return Fitted(spec, estimate(spec.problem, fitted.fit.settings))


def _agree(first: Specification, second: Specification, order: Ints) -> bool:
    """Compare the data. Trials and frequencies are data, but a precision is part of the model."""
    a, b = first.problem, second.problem
    are_data = a.family.is_discrete or b.family.is_discrete
    same_weights = np.allclose(a.weights, b.weights[order], rtol=1e-12, atol=0)
    return (same_weights or not are_data) and np.array_equal(a.y, b.y[order])


def _matching_order(first: Specification, second: Specification) -> Ints | None:
    """Find the first's rows in the second, by index or else by content; None if none need move."""
    ours, theirs = first.matrices.index, second.matrices.index
    in_place = np.arange(len(ours))
    if ours.is_unique and theirs.is_unique and not ours.equals(theirs):
        order = theirs.get_indexer(ours) if ours.nlevels == theirs.nlevels else in_place - len(ours)
        if order.min() >= 0 and _agree(first, second, order):
            return order
    if first.recipe is None or second.recipe is None:
        return None
    frames = first.recipe.frame, second.recipe.frame
    shared = [name for name in frames[0] if name in frames[1]]
    if all(frames[0][name].array.equals(frames[1][name].array) for name in shared):
        return None
    a, b = (pd.util.hash_pandas_object(each[shared], index=False).to_numpy() for each in frames)
    order = np.empty_like(in_place)
    order[np.lexsort((first.problem.weights, a))] = np.lexsort((second.problem.weights, b))
    return order if np.array_equal(a, b[order]) and _agree(first, second, order) else None

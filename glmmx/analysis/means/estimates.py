"""Estimate weighted sums of means, which can be estimable although the means are not."""

import numpy as np
import pandas as pd

from glmmx._messages import warn
from glmmx._typing import Floats, Matrix, Sparse
from glmmx.analysis import coefficients
from glmmx.analysis.fitted import Fitted
from glmmx.analysis.means.functions import Functions
from glmmx.exceptions import InferenceWarning
from glmmx.inference.wald import Estimates
from glmmx.labels import listing
from glmmx.linalg.indexing import as_dense, chunks
from glmmx.postestimation.covariates import diagonal

_AT_ONCE = 200  # means, of whose covariance only the diagonal is needed
_ROUNDING, _DIFFERENCED = 1e-13, 1e-8  # relative errors of a sum, and of a numerical derivative
_COPIES = 16  # of a contrast's row that its test holds at once, as for Satterthwaite's slopes


def estimate(fitted: Fitted, own: Functions, weights: Sparse, ddf: str | None) -> Estimates:
    """Return each row of weights times the means, on their link's scale."""
    fixed = fitted.spec.design.fixed
    width = len(fixed.kept)
    if fixed.is_wide:  # whose rows stay sparse
        width = int((abs(weights).sign() @ np.diff(own.fixed.indptr)).max()) + fixed.dense.shape[1]
    cells = chunks(own.fixed.shape[0], width)
    lengths = np.concatenate([_lengths(fitted.spec.functions(own.fixed[k])[0]) for k in cells])
    noise = abs(weights) @ lengths * (_DIFFERENCED if own.is_curved else _ROUNDING)
    parts = chunks(weights.shape[0], _COPIES * width)
    found = [_estimate_some(fitted, own, weights[k], noise[k], ddf) for k in parts]
    value, se, df = (np.concatenate(each) for each in zip(*found, strict=True))
    return Estimates(value, se, df)


def _estimate_some(
    fitted: Fitted, own: Functions, weights: Sparse, noise: Floats, ddf: str | None
) -> tuple[Floats, Floats, Floats]:
    rows, estimable = fitted.spec.functions(weights @ own.fixed)
    # The model's form can make a contrast zero, and a test of its rounding could be significant.
    vanishes = _lengths(rows) <= noise
    found = coefficients.estimates(fitted, diagonal(1.0 * ~vanishes) @ rows, ddf, estimable)
    value, se = found.value + weights @ own.offset, found.se
    is_zero = vanishes & (np.abs(value) <= noise * (1 + np.linalg.norm(fitted.fit.beta)))
    value, se = np.where(is_zero, 0.0, value), np.where(vanishes & own.is_curved, np.nan, se)
    if own.by_others is not None:
        parts = chunks(len(se), budget=_AT_ONCE)
        jacobians = (np.hstack([as_dense(rows[k]), weights[k] @ own.by_others]) for k in parts)
        variances = np.concatenate([fitted.fit.covariance_of(e).diagonal() for e in jacobians])
        se = np.where(np.isnan(se), se, np.sqrt(variances))
    return value, se, found.df


def _lengths(rows: Matrix) -> Floats:
    return np.sqrt(np.ravel((rows * rows).sum(axis=1)))


def correlations(fitted: Fitted, own: Functions, weights: Sparse, ddf: str | None) -> Floats:
    """Return those between the estimates of some weighted sums."""
    rows = as_dense(fitted.spec.functions(weights @ own.fixed)[0])
    if own.by_others is None:
        covariance = rows @ fitted.reference(ddf).covariance @ rows.T
    else:
        covariance = fitted.fit.covariance_of(np.hstack([rows, weights @ own.by_others]))
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def warn_if_lost(found: Estimates, index: pd.Index, what: str) -> None:
    """Warn of what is not estimable."""
    if (lost := np.isnan(found.value)).any():
        warn(
            f"These {what} are not estimable, and are NaN: {listing(index[lost])}. They need "
            "cells without data; leave those out with at= or by=, or drop the interaction.",
            InferenceWarning,
        )

"""Tests and intervals that hold for a family of comparisons together.

Tukey's and Dunnett's methods refer each statistic to the largest of the family. SciPy integrates
that anew for each value, which takes minutes for all pairs of a hundred varieties. Here its tail is
tabulated once for a known scale, and mixed over all scales at once.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import interpolate, optimize, special
from statsmodels.stats.multitest import multipletests

from glmmx._typing import Bools, Floats
from glmmx.families.special import stirling_error
from glmmx.inference.wald import Estimates, check_alpha, finite_df
from glmmx.linalg.indexing import chunks

ADJUSTMENTS = {
    "tukey": "Tukey",
    "dunnett": "Dunnett",
    "holm": "Holm, with Bonferroni's intervals",
    "bonferroni": "Bonferroni",
    "fdr": "false discovery rate (Benjamini–Hochberg), with Bonferroni's intervals",
    "none": "none",
}
_FARTHEST = 37.0  # standard errors; beyond, a tail is about the smallest double
_MOST_ROOTS = 12  # quantiles to solve for; those of further df are interpolated
_STRONGEST = 0.999  # largest loading: nearer to one, the integrand is narrower than its steps
_MOST_FACTORINGS, _FACTOR_TOL = 500, 1e-7  # the loadings converge linearly, and may be slow
_N_SHARED = 500  # midpoints in the integral over the shared factor
_SHARED_REACH = 8  # standard deviations beyond the statistic, where that integrand has died out
_N_SCALES = 600  # points in the integral over the estimated scale
_MOST_DF = 1e9  # stands in for infinity, at which the scale has no density
_LOG_BRACKET = -20, 200  # of log q: wide enough for a tiny alpha on few df
_ROOT_TOL = 1e-10  # in log q, so that interpolation has smooth values

#: The log of the chance that the largest of some standard normal statistics exceeds each size.
LogTail = Callable[[Floats], Floats]


def adjust(
    found: Estimates, method: str, largest: LogTail | None, alpha: float
) -> tuple[Floats, Floats]:
    """Return the p-values, and the intervals' half-widths in standard errors.

    Only what has a test counts. The stepwise methods have no intervals, and take Bonferroni's.
    """
    check_alpha(alpha)
    pvalues, reach = np.full((2, len(found.value)), np.nan)
    tested = ~np.isnan(found.pvalue)
    if not tested.any():
        return pvalues, reach
    df, count = found.df[tested], 1 if method == "none" else int(tested.sum())
    if largest is not None:
        pvalues[tested] = tail(np.abs(found.statistic[tested]), largest, df)
        reach[tested] = quantile(alpha, largest, df)
    else:
        plain, method = found.pvalue[tested], "fdr_bh" if method == "fdr" else method
        pvalues[tested] = plain if count == 1 else multipletests(plain, method=method)[1]
        reach[tested] = -special.stdtrit(finite_df(df), alpha / count / 2)
    return pvalues, reach


def largest_against_control(correlations: Floats) -> LogTail:
    """Return Dunnett's log tail, from a one-factor model of the statistics' correlations.

    That is exact if they share only the control's error, and otherwise Hsu's (1992) approximation.
    """
    squares = np.full(len(correlations), 0.5)
    for _ in range(_MOST_FACTORINGS):  # principal axis factoring
        values, vectors = np.linalg.eigh(correlations + np.diag(squares - 1))
        before, squares = squares, np.clip(values[-1] * vectors[:, -1] ** 2, 0, _STRONGEST**2)
        if np.abs(squares - before).max() < _FACTOR_TOL:
            break
    # The spline's knots are close where the log tail bends most, and sparse far out.
    sizes = np.concatenate([np.arange(0, 8, 0.1), np.linspace(8, _FARTHEST, 40)])[:, None]
    steps = (sizes + _SHARED_REACH) / _N_SHARED
    shared, inside = steps * (np.arange(_N_SHARED) + 0.5), 0.0
    for square in squares:
        centre, spread = np.sqrt(square) * shared, np.sqrt(1 - square)
        beyond = special.ndtr((centre - sizes) / spread) + special.ndtr((-centre - sizes) / spread)
        inside += np.log1p(-np.minimum(beyond, 1 - 1e-16))
    density = 2 * steps * np.exp(-(shared**2) / 2) / np.sqrt(2 * np.pi)
    return interpolate.CubicSpline(sizes[:, 0], np.log((density * -np.expm1(inside)).sum(axis=1)))


@lru_cache(maxsize=8)
def largest_of_pairs(n_means: int) -> LogTail:
    """Return Tukey's log tail: that of the range of independent normal means, over √2."""
    farthest = np.sqrt(2) * _FARTHEST
    widths = np.concatenate([np.arange(0, 10, 0.02), np.linspace(10, farthest, 200)])[:, None]
    step = 0.05
    largest = widths / 2 + np.arange(-10, 10, step)
    below = special.log_ndtr(largest)
    outside = np.exp(np.minimum(special.log_ndtr(largest - widths) - below, 0))
    with np.errstate(divide="ignore"):
        some_outside = np.log(-np.expm1((n_means - 1) * np.log1p(-outside)))
    terms = (n_means - 1) * below - largest**2 / 2 + some_outside
    constant = np.log(n_means * step / np.sqrt(2 * np.pi))
    logs = special.logsumexp(terms, axis=1) + constant
    return interpolate.CubicSpline(widths[:, 0] / np.sqrt(2), logs)


def tail(q: Floats, log_tail: LogTail, df: Floats) -> Floats:
    """Return P(largest statistic > q) when the scale is estimated on ``df`` degrees of freedom.

    The known-scale tail is integrated over the log of the scale, by the trapezoid rule.
    """
    tails, grid = np.empty(len(q)), np.linspace(0, 1, _N_SCALES)
    for part in chunks(len(q), 8 * len(grid)):
        own, nu = np.minimum(q[part, None], 1e100), np.minimum(df[part, None], _MOST_DF)
        # Limits of the log scale, beyond which the integrand is negligible. It has an SD of
        # 1/√(2ν) for large ν, and the terms in 1/ν cover its longer tails for small ν.
        reach = 10 / np.sqrt(2 * nu)
        low = -np.log1p(own**2 / nu) / 2 - reach - 22 / nu
        high = np.minimum(np.log1p(2 * reach + 60 / nu) / 2, np.log(_FARTHEST / (own + 1e-300)))
        high = np.maximum(high, low)
        t = low + (high - low) * grid
        density = np.exp(
            np.log(nu / np.pi) / 2 - stirling_error(nu / 2) + nu * (t - np.expm1(2 * t) / 2)
        )
        beyond = np.exp(log_tail(np.minimum(own * np.exp(t), _FARTHEST)))
        tails[part] = (density * beyond * (high - low) * grid[1]).sum(axis=1)
    return np.minimum(tails, 1.0)


def quantile(alpha: float, log_tail: LogTail, df: Floats) -> Floats:
    """Return the q whose `tail` is alpha. With many distinct df, it is interpolated in 1/df."""

    def is_out_of_reach(df: Floats) -> Bools:
        return tail(np.full(len(df), np.exp(_LOG_BRACKET[1])), log_tail, df) > alpha

    if is_out_of_reach(df.min(keepdims=True))[0]:  # on nearly no df, the interval is unbounded
        found, rest = np.full(len(df), np.inf), ~is_out_of_reach(df)
        if rest.any():
            found[rest] = quantile(alpha, log_tail, df[rest])
        return found
    inverse = 1 / np.minimum(df, _MOST_DF)
    knots = np.unique(inverse.round(12))
    if len(knots) > _MOST_ROOTS:
        angles = np.linspace(np.pi, 0, _MOST_ROOTS)
        knots = knots[0] + np.ptp(knots) * (1 + np.cos(angles)) / 2

    def gap(log_q: float, knot: float) -> float:
        return tail(np.exp([log_q]), log_tail, np.array([1 / knot]))[0] - alpha

    roots = [optimize.brentq(gap, *_LOG_BRACKET, args=(knot,), xtol=_ROOT_TOL) for knot in knots]
    if len(knots) == 1:
        return np.full(len(df), np.exp(roots[0]))
    return np.exp(interpolate.CubicSpline(knots, roots)(inverse))

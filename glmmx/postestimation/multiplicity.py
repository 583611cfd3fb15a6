"""Tests and intervals that hold for a family of comparisons together.

SciPy's studentised range integrates each value adaptively, which takes minutes for all pairs of
a hundred varieties. Here the range's tail is tabulated once, and mixed over all scales at once.
"""

from functools import lru_cache

import numpy as np
from scipy import interpolate, optimize, special
from statsmodels.stats.multitest import multipletests

from glmmx._typing import Floats
from glmmx.families.special import stirling_error
from glmmx.inference.wald import Estimates, check_alpha, finite_df
from glmmx.linalg.indexing import chunks

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")
_WIDEST_RANGE = 52.0  # beyond, the tail is below the smallest double
_MOST_ROOTS = 12


def adjust(found: Estimates, method: str, n_means: int, alpha: float) -> tuple[Floats, Floats]:
    """Return the p-values, and the intervals' half-widths in standard errors.

    Only what has a test counts. Holm's method has no intervals, and takes Bonferroni's.
    """
    check_alpha(alpha)
    pvalues, reach = np.full((2, len(found.value)), np.nan)
    tested = ~np.isnan(found.pvalue)
    if not tested.any():
        return pvalues, reach
    df, count = found.df[tested], 1 if method == "none" else int(tested.sum())
    if method == "tukey" and n_means > 2:
        pvalues[tested] = range_tail(np.sqrt(2) * np.abs(found.statistic[tested]), n_means, df)
        reach[tested] = range_quantile(alpha, n_means, df) / np.sqrt(2)
    else:
        plain = found.pvalue[tested]
        pvalues[tested] = plain if count == 1 else multipletests(plain, method=method)[1]
        reach[tested] = -special.stdtrit(finite_df(df), alpha / count / 2)
    return pvalues, reach


@lru_cache(maxsize=8)
def _log_tail(n_means: int) -> interpolate.CubicSpline:
    """Return log P(range > w), for that many standard normal values."""
    widths = np.concatenate([np.arange(0, 10, 0.02), np.linspace(10, _WIDEST_RANGE, 200)])[:, None]
    step = 0.05
    largest = widths / 2 + np.arange(-10, 10, step)
    below = special.log_ndtr(largest)
    outside = np.exp(np.minimum(special.log_ndtr(largest - widths) - below, 0))
    with np.errstate(divide="ignore"):
        some_outside = np.log(-np.expm1((n_means - 1) * np.log1p(-outside)))
    terms = (n_means - 1) * below - largest**2 / 2 + some_outside
    constant = np.log(n_means * step / np.sqrt(2 * np.pi))
    return interpolate.CubicSpline(widths[:, 0], special.logsumexp(terms, axis=1) + constant)


def range_tail(q: Floats, n_means: int, df: Floats) -> Floats:
    """Return the upper tail of the studentised range, by the trapezoid rule in the log scale."""
    tails, log_tail, grid = np.empty(len(q)), _log_tail(n_means), np.linspace(0, 1, 600)
    for part in chunks(len(q), 8 * len(grid)):
        own, nu = np.minimum(q[part, None], 1e100), np.minimum(df[part, None], 1e9)
        reach = 10 / np.sqrt(2 * nu)
        low = -np.log1p(own**2 / (2 * nu)) / 2 - reach - 22 / nu
        high = np.minimum(np.log1p(2 * reach + 60 / nu) / 2, np.log(_WIDEST_RANGE / (own + 1e-300)))
        high = np.maximum(high, low)
        t = low + (high - low) * grid
        density = np.exp(
            np.log(nu / np.pi) / 2 - stirling_error(nu / 2) + nu * (t - np.expm1(2 * t) / 2)
        )
        beyond = np.exp(log_tail(np.minimum(own * np.exp(t), _WIDEST_RANGE)))
        tails[part] = (density * beyond * (high - low) * grid[1]).sum(axis=1)
    return np.minimum(tails, 1.0)


def range_quantile(alpha: float, n_means: int, df: Floats) -> Floats:
    """Return the q with that upper tail; among many df it is interpolated."""
    inverse = 1 / np.minimum(df, 1e9)
    knots = np.unique(inverse.round(12))
    if len(knots) > _MOST_ROOTS:
        angles = np.linspace(np.pi, 0, _MOST_ROOTS)
        knots = knots[0] + np.ptp(knots) * (1 + np.cos(angles)) / 2

    def gap(log_q: float, knot: float) -> float:
        return range_tail(np.exp([log_q]), n_means, np.array([1 / knot]))[0] - alpha

    roots = [optimize.brentq(gap, -20, 200, args=(knot,), xtol=1e-10) for knot in knots]
    if len(knots) == 1:
        return np.full(len(df), np.exp(roots[0]))
    return np.exp(interpolate.CubicSpline(knots, roots)(inverse))

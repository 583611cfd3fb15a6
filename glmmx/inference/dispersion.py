"""Whether the responses vary more about their fitted means than the family allows.

At low counts Pearson's statistic is no chi-square: each predicted effect follows its few counts,
and takes away more than its share. There a record's squared residual is first freed of its
regression on the residual itself (Farrington 1996), which leaves the second orthogonal polynomial
of the family. Its mean is restored by the leverage (Dean and Lawless 1989).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.estimation import Fit
from glmmx.estimation.linear.posterior import Posterior
from glmmx.families import Family, Given

_LARGE_COUNT = 5.0  # the textbook's expected count, from which the chi-square holds


@dataclass(frozen=True)
class Dispersion:
    """Pearson's statistic and its degrees of freedom; the estimated dispersion, and its test."""

    statistic: float
    df: float
    ratio: float
    pvalue: float
    adjusted: bool  # for low counts


def assess_dispersion(fit: Fit) -> Dispersion:
    """Test against the known scale, or against one if the scale was estimated."""
    family, records, given = fit.problem.family, fit.problem.records, fit.given.single
    if fit.settings.known_scale is None:
        given = replace(given, dispersion=given.dispersion / records.average(given.dispersion))
    mean, variance = family.mean(given, fit.eta), family.variance(given, fit.eta)
    errors, variance = given.y - mean, np.maximum(variance, np.finfo(float).tiny)
    leverage = Posterior(fit.expected_solution.direct, reml=True).leverage
    rest = 1 - (leverage if records.repeats is None else leverage / records.repeats)
    statistic, df = records.total(errors**2 / variance), records.total(rest)
    room = np.minimum(mean - family.mean_range[0], family.mean_range[1] - mean)
    counts = room**2 / variance  # for the Poisson, the mean
    if records.average(1 / counts) < 1 / _LARGE_COUNT:
        return Dispersion(statistic, df, statistic / df, special.chdtrc(df, statistic), False)

    slope, bend = _variance_derivatives(family, given, mean, room / 2)
    # A record tells about the dispersion only as far as it can have a count of two or more.
    worth, spread = counts / (1 + counts), np.maximum(1 + bend / 2, 0.0)
    excess = (errors**2 - slope * errors) / variance - 1 + (1 - rest) * spread
    skew = 8 * rest + 4 * rest**3 / counts
    score, *cumulants = (
        records.total(np.nan_to_num(each))
        for each in (
            worth * excess,
            worth * spread * rest,
            worth**2 * spread * rest * 2,
            worth**3 * spread * skew,
        )
    )
    shape = 8 * cumulants[1] ** 3 / cumulants[2] ** 2  # of the chi-square with the score's skewness
    pvalue = special.chdtrc(shape, max(shape + score * np.sqrt(2 * shape / cumulants[1]), 0.0))
    return Dispersion(statistic, df, max(1 + score / cumulants[0], 0.0), pvalue, True)


def _variance_derivatives(
    family: Family, given: Given, mean: Floats, step: Floats
) -> tuple[Floats, Floats]:
    """Return the first two derivatives of the variance in the mean; exact for a quadratic."""
    below, here, above = (
        family.variance(given, family.link.predictor(mean + k * step)) for k in (-1, 0, 1)
    )
    return (above - below) / (2 * step), (above - 2 * here + below) / step**2

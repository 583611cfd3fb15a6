"""The distribution of a new observation: the family's own, mixed over a normal η."""

from dataclasses import replace

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.estimation import Fit
from glmmx.exceptions import ModelError
from glmmx.families import Family, Given, Ordinal, WithZeros
from glmmx.families.cumulative import Logit
from glmmx.families.zeros import split
from glmmx.linalg.indexing import chunks

_REACH = 5.5  # standard deviations of η
_FINEST_STEP, _COARSEST_STEP = 0.02, 0.6  # between nodes, in SDs: bound the cost and the error
_RESOLUTION = 0.8  # step between nodes, over the width of the integrand
_EDGE = 1e-12  # keeps a level off 0 and 1, where a quantile is infinite
_MOST_DOUBLINGS = 60  # of a bracket, which heavy tails may need
_BISECTIONS = 32  # for a continuous response: about ten digits of the bracket


def has_distribution(fit: Fit) -> bool:
    """Say whether the fit describes a distribution, and not only a mean and a variance."""
    family = fit.problem.family
    return family.has_density and (not family.is_discrete or fit.settings.known_scale == 1)


def require_distribution(fit: Fit, purpose: str) -> None:
    """Refuse a quasi-likelihood fit."""
    if not fit.problem.family.has_density:
        raise ModelError(f"{purpose} needs a distribution, and a variance function gives none.")
    if not has_distribution(fit):
        raise ModelError(
            f"{purpose} needs a distribution, and a {fit.problem.family.name} model with a scale "
            "other than 1 gives only a mean and a variance. Model the overdispersion by a random "
            "effect for each row, or by the negative binomial family."
        )


def quantiles(family: Family, given: Given, eta: Floats, variance: Floats, level: float) -> Floats:
    """Return the least response at which each row's distribution function reaches a level."""
    if isinstance(family, WithZeros):  # the errors of the two predictors are taken as independent
        (eta, logit), (variance, spread) = split(eta), split(variance)
        chance = Logit().average_mean(logit, spread)
        levels = np.maximum((level - chance) / (1 - chance), _EDGE)
        return (chance < level) * _quantiles(family.conditional, given, eta, variance, levels)
    if isinstance(family, Ordinal):
        below = family.link.average_mean(family.cuts(given.extra)[:, None] - eta, variance)
        return np.where(np.isfinite(eta + variance), (below < level).sum(axis=0), np.nan)
    return _quantiles(family, given, eta, variance, np.full(len(eta), level))


def _quantiles(
    family: Family, given: Given, eta: Floats, variance: Floats, levels: Floats
) -> Floats:
    # The trapezoid rule is exact to many digits once its step resolves the response's own spread.
    deviation = np.sqrt(variance)
    information = np.fmax.reduce(
        [family.fisher_weights(given, eta + k * deviation) for k in (-2, 0, 2)]
    )
    steps = np.clip(_RESOLUTION / np.sqrt(1 + information * variance), _FINEST_STEP, _COARSEST_STEP)
    fineness = np.ceil(np.log2(_COARSEST_STEP / steps))
    usable = family.in_range(eta) & np.isfinite(fineness) & (given.weights > 0) & (levels > 0)
    found = np.full(len(eta), np.nan)
    for halvings in np.unique(fineness[usable]):
        nodes = np.linspace(-_REACH, _REACH, int(2 * _REACH / _COARSEST_STEP * 2**halvings) | 1)
        alike = np.flatnonzero(usable & (fineness == halvings))
        for part in chunks(len(alike), 16 * len(nodes)):
            own = alike[part]
            dispersion = np.broadcast_to(given.dispersion, eta.shape)[own]
            rows = Given(eta[own], given.weights[own], dispersion, given.extra)
            found[own] = _Mixture(family, rows, eta[own], deviation[own], nodes).quantile(
                levels[own]
            )
    return found


class _Mixture:
    """A family mixed over a normal η, with quantiles by bisection.

    The search is in counts for a discrete family, in logs for a positive one, and else in y.
    """

    def __init__(
        self, family: Family, given: Given, eta: Floats, deviation: Floats, nodes: Floats
    ) -> None:
        self._family, self._given = family, given
        spread = eta + deviation * nodes[:, None]
        valid = family.in_range(spread)
        self._eta = np.where(valid, spread, eta)
        weights = valid * np.exp(-(nodes[:, None] ** 2) / 2)
        self._weights = weights / weights.sum(axis=0)
        self._trials = (
            np.maximum(np.rint(given.weights), 1) if family.response_kind == "binomial" else 1
        )
        self._in_logs = not family.is_discrete and family.mean_range[0] == 0
        mean, own = family.link.mean(eta), family.variance(given, eta)
        # Heavy tails may have no variance, and then the dispersion gives the width.
        own = np.where(np.isnan(own), given.dispersion / given.weights, own)
        width = np.sqrt(own + (family.link.slope(eta) * deviation) ** 2)
        if family.is_discrete:
            self._start = np.rint(mean * self._trials), np.ceil(width * self._trials) + 1
        else:
            self._start = (
                (np.log(mean), np.fmin(width / mean, 1)) if self._in_logs else (mean, width)
            )

    def _response(self, x: Floats) -> Floats:
        return np.exp(x) if self._in_logs else x / self._trials

    def _cdf(self, x: Floats) -> Floats:
        through = self._family.cdf(replace(self._given, y=self._response(x)), self._eta)[1]
        return (self._weights * through).sum(axis=0)

    def quantile(self, level: Floats) -> Floats:
        centre, width = self._start
        level = np.minimum(level, 1 - _EDGE)
        ends = []
        for side in (-1, 1):
            reach = width * np.ceil(abs(special.ndtri(level)) + 0.5)
            for _ in range(_MOST_DOUBLINGS):
                short = (self._cdf(centre + side * reach) >= level) == (side < 0)
                if not short.any():
                    break
                reach = np.where(short, 2 * reach, reach)
            ends.append(centre + side * reach)
        low, high = ends
        discrete = self._family.is_discrete
        for _ in range(int(np.ceil(np.log2((high - low).max()))) if discrete else _BISECTIONS):
            middle = np.floor((low + high) / 2) if discrete else (low + high) / 2
            reached = self._cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return self._response(high)

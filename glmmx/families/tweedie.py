"""The Tweedie family with a power between 1 and 2: a Poisson number of gamma amounts.

Its density is exp(−deviance / 2φ) times that at a mean of y, which is a series over the number of
amounts (Dunn and Smyth 2005). The terms are written with Stirling's errors, so nothing cancels.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats, Ints
from glmmx.families.base import Family, Given, Scores, scaled
from glmmx.families.links import Jet, Link, Powers
from glmmx.families.parameter import Parameter
from glmmx.families.special import log1p_gap, stirling_error, stirling_slope
from glmmx.linalg.indexing import chunks

_REACH = 9.0  # standard deviations of the number of amounts, beyond which the terms are rounding
_MOST_TERMS = 2000  # of the distribution function, which needs more as the power nears one
_CDF_REACH = 6.5  # as `_REACH`, for the distribution function, which needs fewer digits
_SPIKY_POWER = 1.05  # below it, a failure to converge is blamed on the density's spikes
_SERIES_BELOW = 1e-2  # the direct form of `_expm1_slope` cancels there
_SKEW_DIVISOR = 7  # reach² over this is added to a window, for the Poisson's long right tail
_TERMS_PER_SD = 1.5  # the fewest terms of a strided sum in each SD of its peak
_WIDTH_STEP = 8  # windows are rounded up to this multiple, so that many rows share a batch
_AT_ONCE = 2**16  # terms at a time, so that temporaries stay in cache


def _to_power(log_shape: Floats) -> Floats:
    return 1 + special.expit(-log_shape)


def _from_power(power: Floats) -> Floats:
    return -special.logit(power - 1)


class Tweedie(Family):
    """Variance φμᵖ. The solver has the log of an amount's shape, (2 − p) / (p − 1)."""

    name = "tweedie"
    links = ("log", "power")
    support = "zero or positive"
    is_discrete = False
    has_scale = True
    takes_dispersion = True
    own = Parameter(
        "power",
        1.5,
        "the power is 2, so this is the gamma model",
        "gamma",
        ends=(1.0, 2.0),
        lower=-16.0,  # the power is then 2 to seven digits
        largest_step=2.0,
        to_user=_to_power,
        from_user=_from_power,
    )

    def __init__(self, link: Link, known: float | None = None) -> None:
        super().__init__(link, known)
        self._latest: tuple[Given, Floats] | None = None

    def outside_support(self, y: Floats) -> Bools:
        return y < 0

    def why_not_converged(self, given: Given, kernel: Jet) -> str:
        if _to_power(given.extra[0]) > _SPIKY_POWER:
            return super().why_not_converged(given, kernel)
        return (
            "the power nears 1, where the density has spikes on counts or rounded values; use a "
            "count family, or give a power in family_params"
        )

    def polynomial(self, extra: Floats) -> Powers:
        return {float(_to_power(extra[0])): 1.0}

    def _parts(self, given: Given, log_mean: Floats) -> tuple[float, float, Floats, Floats, Floats]:
        """Return 1 − p, 2 − p, yμ¹⁻ᵖ, μ²⁻ᵖ, and log(μ / y) where y is not zero."""
        low, high = -special.expit(-given.extra[0]), special.expit(given.extra[0])
        gap = np.where(given.y > 0, log_mean - np.log(given.y + (given.y == 0)), 0.0)
        return low, high, given.y * np.exp(low * log_mean), np.exp(high * log_mean), gap

    def kernel(self, given: Given, eta: Floats) -> Jet:
        log_mean = self.link.log_mean(eta)
        low, high, a, b, gap = self._parts(given, log_mean[0])
        value = given.y**high * (np.expm1(low * gap) / low - np.expm1(high * gap) / high)
        value = np.where(given.y > 0, value, -b / high)
        outer = value, a - b, low * a - high * b, low**2 * a - high**2 * b
        return scaled(given.weights / given.dispersion, self.link.in_log_mean(outer, log_mean))

    def _series(self, given: Given) -> Floats:
        """Return each row's log-density at a mean of y, with its slopes in log φ and in p."""
        if (latest := self._latest) is None or latest[0] is not given:
            found, own = np.zeros((3, len(given.y))), given.y > 0
            precision = given.precision[own]
            found[:, own] = _at_own_mean(given.y[own], precision, given.extra[0])
            latest = self._latest = given, found
        return latest[1]

    def constant(self, given: Given) -> float:
        return float(self._series(given)[0].sum())

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        return self._series(given)[1] - kernel[0], -kernel[1], -kernel[2]

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        log_mean, precision = self.link.log_mean(eta), given.precision
        m = log_mean[0]
        low, high, a, b, gap = self._parts(given, m)
        inner = given.y**high * (_expm1_slope(high, gap) - _expm1_slope(low, gap))
        value = np.where(given.y > 0, inner + (gap - m) * kernel[0] / precision, 0.0)
        value += np.where(given.y > 0, 0.0, b * (m - 1 / high) / high)
        second = -m * (low * a - high * b) - (a - b)
        jet = self.link.in_log_mean((value, -m * (a - b), second, second), log_mean)
        value, first, second, _ = scaled(precision * low * high, jet)
        return [(value + low * high * self._series(given)[2], first, second)]

    def saturated(self, given: Given) -> Floats:
        return np.zeros(len(given.y))

    def _amounts(self, given: Given, eta: Floats) -> tuple[Floats, float, Floats]:
        """Return the expected number of amounts, and the shape and the scale of one."""
        mean, high, shape = (
            self.link.mean(eta),
            special.expit(given.extra[0]),
            np.exp(given.extra[0]),
        )
        rate = mean**high * given.weights / given.dispersion / high
        return rate, shape, mean / (rate * shape)

    def zero_probability(self, given: Given, eta: Floats) -> Floats:
        return np.exp(-self._amounts(given, eta)[0])

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        rate, shape, scale = self._amounts(given, eta)
        return rng.gamma(rng.poisson(rate) * shape, scale)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        rate, shape, scale = self._amounts(given, eta)
        through, sizes = np.exp(-rate).ravel(), (np.maximum(given.y, 0) / scale).ravel()
        own = np.flatnonzero(sizes > 0)
        rates, sizes = rate.ravel()[own], sizes[own]
        for rows, counts, stride in _windows(rates, 1.0, 1 + shape, _CDF_REACH):
            chances = stride * np.exp(_log_poisson(counts, rates[rows, None]))
            reached = special.gammainc(counts * shape, sizes[rows, None])
            through[own[rows]] += (chances * reached).sum(axis=1)
        level = np.minimum(through, 1.0).reshape(rate.shape)
        return np.where(given.y > 0, level, 0.0), np.where(given.y < 0, 0.0, level)


def _expm1_slope(rate: float, x: Floats) -> Floats:
    """Return the derivative of (exp(rate x) − 1) / rate in the rate."""
    z = rate * x
    series = 1 / 2 + z * (1 / 3 + z * (1 / 8 + z * (1 / 30 + z / 144)))
    return np.where(
        np.abs(z) < _SERIES_BELOW, x**2 * series, (z * np.exp(z) - np.expm1(z)) / rate**2
    )


def _divergence(counts: Floats, rates: Floats) -> Floats:
    """Return half of the Poisson deviance."""
    near = counts * log1p_gap((rates - counts) / counts)
    return np.where(2 * rates > counts, near, special.kl_div(counts, rates))


def _log_poisson(counts: Floats, rates: Floats) -> Floats:
    return -_divergence(counts, rates) - stirling_error(counts) - np.log(2 * np.pi * counts) / 2


def _windows(
    centres: Floats, sharpness: float, detail: float, reach: float
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield some rows, the numbers of amounts that matter in each, and the stride between those.

    The terms have about the variance centre / sharpness, and are smooth over centre / detail. The
    sum over every few terms of a smooth series, times that stride, is exact to rounding.
    """
    centres = np.where(np.isfinite(centres), centres, 1.0)
    spread = reach * np.sqrt(centres / sharpness)
    first = np.maximum(np.floor(centres - spread), 1)
    last = centres + spread + 1 + reach**2 / _SKEW_DIVISOR / sharpness
    strides = np.where(
        first > 1, np.maximum(np.floor(np.sqrt(centres / detail) / _TERMS_PER_SD), 1), 1
    )
    widths = np.minimum(
        _WIDTH_STEP * np.ceil(((last - first) / strides + 1) / _WIDTH_STEP), _MOST_TERMS
    )
    for width in np.unique(widths):
        alike = np.flatnonzero(widths == width)
        for rows in (alike[part] for part in chunks(len(alike), int(width), _AT_ONCE)):
            stride = strides[rows, None]
            yield rows, first[rows, None] + stride * np.arange(width), stride


def _at_own_mean(y: Floats, precision: Floats, log_shape: float) -> Floats:
    shape, high = np.exp(log_shape), special.expit(log_shape)
    rates, found = y**high * precision / high, np.empty((3, len(y)))
    for rows, counts, stride in _windows(rates, 1 + shape, 1 + shape, _REACH):
        own = rates[rows, None]
        divergence = _divergence(counts, own)
        logs = -(1 + shape) * divergence - stirling_error(counts) - stirling_error(counts * shape)
        shares = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
        shares /= (total := shares.sum(axis=1, keepdims=True))
        by_shape = divergence + counts * stirling_slope(counts * shape) - 0.5 / shape
        found[0, rows] = (top + np.log(total * stride))[:, 0]
        found[1, rows] = (1 + shape) * (shares * (own - counts)).sum(axis=1)
        found[2, rows] = (1 + shape) ** 2 * (shares * by_shape).sum(axis=1)
    found[0] += log_shape / 2 - np.log(2 * np.pi * y)
    found[2] += found[1] * (np.log(y) - 1 / high)
    return found

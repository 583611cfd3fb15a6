"""The gamma function and the logarithm, in forms that keep their digits near a family's limit."""

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.families.links import Jet

# stands for a parameter of zero: gives the limit exactly, yet can be divided by
NEARLY_ZERO = 1e-30
TINY = 1e-300  # stands for a positive number that has underflowed
BELOW_ONE = 1 - 1e-16  # the largest probability whose complement is not zero
_SERIES_FROM = 30.0  # four terms of Stirling's series are then exact to rounding
_LEAST_ARGUMENT = 1e-100  # of the gamma function, so that its cube neither underflows nor overflows
_LOG_SERIES_BELOW = 1e-3  # x − log(1 + x) cancels there, and its series is exact to rounding


def stirling_error(x: Floats) -> Floats:
    """Return log Γ(x) less Stirling's approximation, without cancellation for large x."""
    direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    z = 1 / x**2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - z / 1680) * z) * z) / x
    return np.where(x < _SERIES_FROM, direct, series)


def stirling_slope(x: Floats) -> Floats:
    """Return the derivative of `stirling_error`."""
    direct = special.digamma(x) - np.log(x) + 0.5 / x
    z = 1 / x**2
    series = -(1 / 12 - (1 / 120 - (1 / 252 - z / 240) * z) * z) * z
    return np.where(x < _SERIES_FROM, direct, series)


def stirling_jet(x: Floats) -> Jet:
    """Return `stirling_error`, and its first three derivatives times x, x² and x³."""
    x = np.maximum(x, _LEAST_ARGUMENT)
    z, small = 1 / x**2, x < _SERIES_FROM
    second = np.array((1 / 6 - (1 / 30 - (1 / 42 - z / 30) * z) * z) / x)
    third = np.array(-(1 / 2 - (1 / 6 - (1 / 6 - z * 0.3) * z) * z) / x)
    own = x[small]
    second[small] = own**2 * special.zeta(2, own) - own - 0.5
    third[small] = own + 1 - 2 * own**3 * special.zeta(3, own)
    return stirling_error(x), x * stirling_slope(x), second, third


def in_logs(jet: Jet) -> Jet:
    """Turn derivatives times x, x² and x³ into derivatives in log x."""
    value, a, b, c = jet
    return value, a, a + b, a + 3 * b + c


def log1p_gap(x: Floats) -> Floats:
    """Return x − log(1 + x), to full relative accuracy near zero."""
    series = x**2 * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return np.where(np.abs(x) < _LOG_SERIES_BELOW, series, x - np.log1p(x))


def log1p_ratio(x: Floats) -> tuple[Floats, Floats]:
    """Return log(1 + x) / x and its derivative, for x of zero or more."""
    x = np.maximum(x, NEARLY_ZERO)
    ratio = np.log1p(x) / x
    return ratio, np.where(x < 1, log1p_gap(x) / x**2 - 1 / (1 + x), (1 / (1 + x) - ratio) / x)


def log_rising(size: Floats, count: Floats) -> Jet:
    """Return log Γ(size + count) − log Γ(size) − count log size, with derivatives in log size.

    It is the sum of log(1 + i / size) over i below the count, and vanishes as the size grows.
    """
    size = np.maximum(size, _LEAST_ARGUMENT)
    ratio, rest, share = count / size, size / (size + count), count / (size + count)
    gap, ends = size * log1p_gap(ratio), (stirling_jet(size + count), stirling_jet(size))
    a, b, c, d = (rest**j * top - foot for j, (top, foot) in enumerate(zip(*ends, strict=True)))
    value, first, second, third = in_logs((a, b, c, d))
    return (
        value + (count - 0.5) * np.log1p(ratio) - gap,
        first + share / 2 - gap,
        second + share * (count - rest / 2) - gap,
        third + share * (count * share + rest * (rest - share) / 2) - gap,
    )

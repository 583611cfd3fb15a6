"""A link or a variance function that the user gives as an object, in statsmodels' manner."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.exceptions import ModelError
from glmmx.families.base import SETTLED, Family, Given
from glmmx.families.links import Jet, Link, NoFiniteAnswerError, compose
from glmmx.families.special import BELOW_ONE, TINY

# values of η that reveal a link's range
_PROBES = np.array([-30.0, -5.0, -2.0, -0.5, 0.5, 2.0, 5.0, 30.0])
USUAL_MEANS = np.array([0.15, 0.4, 0.7])  # valid for nearly every link and variance function
_MORE_MEANS = np.array([0.6, 0.85, 1.5, 4.0])  # for a link whose range starts higher
_STEP = 1e-3  # of five-point differences, which then have about ten digits
_NODES = np.linspace(-4.0, 4.0, 81)  # of the tanh-sinh rule, which does not mind an infinite end
_NORMAL_NODES = 60  # of the Gauss–Hermite rule for the mean over the random effects
_CHECK_STEP = 1e-4  # relative, of the differences that check the user's derivative
_CHECK_FLOOR = 1e-3  # added to |η|, so that this step is not zero
_CHECK_TOLERANCE = 1e-4  # loose, since the user's derivative may itself be numerical
_LEAST_STEP = 1e-100  # keeps a step that is relative to zero from being zero
# if the node nearest the response has this share of the integral, the deviance is infinite
_DIVERGENT = 1e-3


def _differences(
    function: Callable[[Floats], Floats], x: Floats, step: Floats
) -> tuple[Floats, Floats]:
    """Return the first and the second derivative."""
    far_left, left, here, right, far_right = (function(x + k * step) for k in range(-2, 3))
    first = (8 * (right - left) - (far_right - far_left)) / (12 * step)
    return first, (16 * (right + left) - (far_right + far_left) - 30 * here) / (12 * step**2)


class GivenLink(Link):
    """An object with ``__call__``, ``inverse`` and ``inverse_deriv``; the rest is numerical."""

    def __init__(self, given: Any) -> None:
        self.given, self.name = given, f"{type(given).__name__} object"
        try:
            with np.errstate(all="ignore"):
                tried, means = np.append(USUAL_MEANS, _MORE_MEANS), self.mean(_PROBES)
                eta = self.predictor(tried)
                eta = eta[np.isclose(self.mean(eta), tried)]  # the others may be out of its range
                slopes = _differences(self.mean, eta, _CHECK_STEP * (np.abs(eta) + _CHECK_FLOOR))[0]
                are_inverse = len(eta) >= 2
                is_slope = np.allclose(self.slope(eta), slopes, rtol=_CHECK_TOLERANCE, atol=0)
        except Exception as error:  # a link is the user's code
            raise ModelError(
                f"The link {type(given).__name__} needs __call__, inverse and deriv: {error!r}."
            ) from error
        if not (are_inverse and is_slope):
            raise ModelError(
                f"The methods of the link {type(given).__name__} disagree: inverse must undo the "
                "call, deriv must be the call's derivative, and any inverse_deriv that it has or "
                "inherits must be the inverse's."
            )
        self.keeps_positive = bool((means >= 0).all() and (np.diff(means) >= 0).all())
        self.keeps_below_one = self.keeps_positive and bool((means <= 1).all())

    def predictor(self, mean: Floats) -> Floats:
        return np.asarray(self.given(mean), dtype=float)

    def start(self, mean: Floats) -> Floats:
        eta, moderate = self.predictor(mean), _PROBES[np.abs(_PROBES) <= 2]
        nearest = np.nanargmin(np.abs(np.subtract.outer(mean, self.mean(moderate))), axis=-1)
        return np.where(np.isfinite(eta), eta, moderate[nearest])

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(self.given.inverse(eta), dtype=float)

    def slope(self, eta: Floats) -> Floats:
        return self.given.inverse_deriv(eta) + np.zeros(np.shape(eta))

    def mean_jet(self, eta: Floats) -> Jet:
        # Under a log-like link η has no unit. Under others it has one, so the step is relative.
        sizes = 1 + np.abs(eta) / 10 if self.keeps_positive else np.abs(eta) + _LEAST_STEP
        return self.mean(eta), self.slope(eta), *_differences(self.slope, eta, _STEP * sizes)

    def log_mean(self, eta: Floats) -> Jet:
        mean, *slopes = self.mean_jet(eta)
        if self.keeps_positive:  # a tail that rounds to an end is still inside
            mean = np.clip(mean, TINY, BELOW_ONE if self.keeps_below_one else np.inf)
        a, b, c = (each / mean for each in slopes)
        one = np.ones(np.shape(mean))
        return compose((np.log(mean), one, -one, 2 * one), (one, a, b, c))

    def average_mean(self, centre: Floats, variance: Floats) -> Floats:
        if not self.keeps_positive:
            return super().average_mean(centre, variance)
        nodes, weights = special.roots_hermitenorm(_NORMAL_NODES)
        pairs = zip(nodes, weights / weights.sum(), strict=True)
        return np.sum([w * self.mean(centre + np.sqrt(variance) * z) for z, w in pairs], axis=0)


class Quasi(Family):
    """Only a variance function is known (Wedderburn 1974; Trottier 1998, 2.2.3)."""

    name = "quasi"
    links = ("identity", "log", "logit", "probit", "cloglog", "power")
    support = "a value that the link and the variance function allow"
    is_discrete = False
    has_density = False
    has_scale = True

    def __init__(self, link: Link, variance: Any) -> None:
        super().__init__(link)
        self.given = variance
        self.mean_range = (
            0.0 if link.keeps_positive else -np.inf,
            1.0 if link.keeps_below_one else np.inf,
        )
        try:
            with np.errstate(all="ignore"):
                self._variance(USUAL_MEANS)
        except Exception as error:  # a variance function is the user's code
            raise ModelError(
                f"The variance function must map an array of means to their variances: {error!r}."
            ) from error

    def _variance(self, mean: Floats) -> Floats:
        return np.broadcast_to(np.asarray(self.given(mean), dtype=float), np.shape(mean))

    def outside_support(self, y: Floats) -> Bools:
        with np.errstate(all="ignore"):
            is_above = (y > 1) & self.link.keeps_below_one
            return ~np.isfinite(y) | is_above | (self._variance(y) < 0)

    def polynomial(self, extra: Floats) -> NoReturn:
        raise NoFiniteAnswerError("the expected working variance")

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        return self._variance(self.link.mean(eta))

    def variance_bend(self, extra: Floats, mean: Floats) -> Floats:
        room = np.minimum(np.abs(mean), self.mean_range[1] - mean)
        return _differences(self._variance, mean, _STEP * room + _LEAST_STEP)[1]

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        return super().start_predictor(np.maximum(y, self.mean_range[0]), weights)

    def deviances(self, given: Given, eta: Floats) -> Floats:
        """Twice the integral of (y − t) / v(t), from the mean to the response."""
        gap, total = self.link.mean(eta) - given.y, np.zeros(len(given.y))
        shares = special.expit(np.pi * np.sinh(_NODES))
        lengths = np.pi * np.cosh(_NODES) * shares * (1 - shares) * (_NODES[1] - _NODES[0])
        for share, length in zip(shares[::-1], lengths[::-1], strict=True):
            variances = self._variance(given.y + share * gap)
            last = np.where(variances > 0, length * share * gap**2 / variances, 0.0)
            total += last
        return 2 * given.weights * np.where(last > _DIVERGENT * total, np.inf, total)

    def kernel(self, given: Given, eta: Floats) -> Jet:
        """The quasi-likelihood, with its expected curvature."""
        score = self.errors(given, eta) * self.link.slope(eta) / self.variance(given, eta)
        value = -self.deviances(given, eta) / (2 * given.dispersion)
        return value, score, -self.fisher_weights(given, eta), np.zeros(len(score))

    def constant(self, given: Given) -> float:
        return np.nan

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        return y == self.mean_range[0], y == self.mean_range[1]

    def settled(self, given: Given, eta: Floats) -> Bools:
        is_open, unit = np.logical_or(*self.open_ends(given.y)), np.abs(given.y).mean()
        return is_open & (np.abs(self.errors(given, eta)) < SETTLED * unit)

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> NoReturn:
        raise NoFiniteAnswerError("the distribution that has a variance function")

    def cdf(self, given: Given, eta: Floats) -> NoReturn:
        raise NoFiniteAnswerError("the distribution that has a variance function")

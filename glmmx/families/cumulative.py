"""Links for probabilities: inverse links that are distribution functions."""

from abc import abstractmethod

import numpy as np
from scipy import special

from glmmx._typing import Floats
from glmmx.families.links import Jet, Link, Powers

# in η and in its SDs; short enough to resolve both the link and the normal density
_TRAPEZOID_STEP = 0.25
_NORMAL_REACH = 8.5  # standard deviations, beyond which the normal density is lost in rounding
_CRAIG_NODES = 48  # of the Gauss–Legendre rule, whose integrand peaks as the variance nears one
_LOW_TAIL = -40  # below it, log(1 − exp(−exp x)) equals x to rounding
_HIGHEST_LOG_HAZARD = 200  # keeps the hazard finite, so that a weight of zero still cancels it


class Cumulative(Link):
    """An inverse link that is a distribution function."""

    keeps_below_one = True
    latent_variance: float

    @abstractmethod
    def log_density(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return log h' and its first two derivatives."""

    @abstractmethod
    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        """Return log h and log(1 − h)."""

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self.log_tails(eta)[0])

    def slope(self, eta: Floats) -> Floats:
        return np.exp(self.log_density(eta)[0])

    def spread(self, eta: Floats) -> Floats:
        return np.exp(np.add(*self.log_tails(eta)))

    def log_mean(self, eta: Floats) -> Jet:
        return self._log_tail(eta, self.log_tails(eta)[0], 1.0)

    def log_complement(self, eta: Floats) -> Jet:
        return self._log_tail(eta, self.log_tails(eta)[1], -1.0)

    def _log_tail(self, eta: Floats, log_tail: Floats, sign: float) -> Jet:
        log_density, score, bend = self.log_density(eta)
        first = sign * np.exp(log_density - log_tail)
        second = first * (score - first)
        return log_tail, first, second, second * (score - 2 * first) + first * bend

    def average_mean(self, centre: Floats, variance: Floats) -> Floats:
        # The trapezoid rule converges geometrically, once its step resolves the link.
        step = _TRAPEZOID_STEP / max(1.0, float(np.sqrt(np.nanmax(variance, initial=0.0))))
        nodes, total = np.arange(-_NORMAL_REACH, _NORMAL_REACH, step), np.zeros_like(centre)
        for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
            total += weight * self.mean(centre + np.sqrt(variance) * node)
        return total


class Logit(Cumulative):
    """The logistic distribution."""

    name = "logit"
    latent_variance = np.pi**2 / 3

    def predictor(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        shared = np.log1p(np.exp(-np.abs(x)))
        return np.minimum(x, 0) - shared, -np.maximum(x, 0) - shared

    def slope(self, eta: Floats) -> Floats:
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    spread = trial_information = slope  # as for any canonical link

    def log_density(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        log_density = np.add(*self.log_tails(x))
        return log_density, -np.tanh(x / 2), -2 * np.exp(log_density)

    def bernoulli(self, y: Floats, eta: Floats) -> Jet:
        tail = np.exp(-np.abs(eta))
        total = 1 + tail
        smaller = tail / total
        spread, lean = smaller / total, np.copysign(0.5 - smaller, eta)
        value = y * eta - np.maximum(eta, 0) - np.log(total)
        return value, (y - 0.5) - lean, -spread, 2 * spread * lean

    def average_working_variance(
        self, polynomial: Powers, centre: Floats, variance: Floats
    ) -> Floats:
        return 2 * (1 + np.cosh(centre) * np.exp(variance / 2))  # Trottier 1998, table 2.2

    def attenuate(self, centre: Floats, variance: Floats) -> tuple[Floats, Floats | float]:
        # The logistic distribution is nearly normal, with the SD 15π / (16√3).
        shrinkage = (1 + (16 * np.sqrt(3) / (15 * np.pi)) ** 2 * variance) ** -0.5
        return shrinkage * centre, shrinkage


class Probit(Cumulative):
    """The normal distribution."""

    name = "probit"
    latent_variance = 1.0
    averaging_limit = 1.0

    def predictor(self, mean: Floats) -> Floats:
        return special.ndtri(mean)

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        return special.log_ndtr(x), special.log_ndtr(-x)

    def log_density(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        return -(x**2 + np.log(2 * np.pi)) / 2, -x, np.broadcast_to(-1.0, np.shape(x))

    def average_mean(self, centre: Floats, variance: Floats) -> Floats:
        return special.ndtr(self.attenuate(centre, variance)[0])

    def average_working_variance(
        self, polynomial: Powers, centre: Floats, variance: Floats
    ) -> Floats:
        # By Craig's form of the normal tail, Φ(1 − Φ)/φ² = 2∫₀¹ exp((1 − s²)η²/2) ds/(1 + s²).
        # The expectation of the integrand is closed, and finite only for a variance below 1.
        variance = np.where(variance < self.averaging_limit, variance, np.nan)
        total = np.zeros_like(centre)
        for node, weight in zip(*special.roots_sh_legendre(_CRAIG_NODES), strict=True):
            rate = 1 - node**2
            room = 1 - rate * variance
            total += 2 * weight / (1 + node**2) * np.exp(rate * centre**2 / (2 * room)) / room**0.5
        return total

    def attenuate(self, centre: Floats, variance: Floats) -> tuple[Floats, Floats | float]:
        shrinkage = (1 + variance) ** -0.5
        return shrinkage * centre, shrinkage


class CLogLog(Cumulative):
    """The distribution of the smallest extreme value."""

    name = "cloglog"
    latent_variance = np.pi**2 / 6

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def log_tails(self, x: Floats) -> tuple[Floats, Floats]:
        hazard = _hazard(x)
        lower = np.where(hazard > 1, np.log1p(-np.exp(-hazard)), np.log(-np.expm1(-hazard)))
        return np.where(x < _LOW_TAIL, x, lower), -hazard

    def log_density(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        hazard = _hazard(x)
        return np.minimum(x, _HIGHEST_LOG_HAZARD) - hazard, 1 - hazard, -hazard

    def log_complement(self, eta: Floats) -> Jet:
        value = -_hazard(eta)
        return value, value, value, value


def _hazard(x: Floats) -> Floats:
    return np.exp(np.minimum(x, _HIGHEST_LOG_HAZARD))

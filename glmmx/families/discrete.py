"""Families for proportions and counts."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from glmmx._typing import Bools, Floats
from glmmx.families.base import BARRIER, Family, Given, Scores, scaled
from glmmx.families.continuous import stirling_error, stirling_slope
from glmmx.families.links import Jet, Link

_LEAST_ALPHA = 1e-30  # stands for zero: still Poisson to every digit, yet it can be divided by


class Binomial(Family):
    """The proportion of successes; the weights are the trials."""

    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    support = "between 0 and 1 (give counts as cbind(successes, failures))"
    response_kind = "binomial"
    mean_range = (0.0, 1.0)

    def outside_support(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        return y * weights

    def polynomial(self, extra: Floats) -> Sequence[float]:
        return 0.0, 1.0, -1.0

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        return self.link.spread(eta)

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        return self.link.trial_information(eta) * given.weights / given.dispersion

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        return self.link.predictor((weights * y + np.average(y, weights=weights)) / (weights + 1))

    def barred(self, y: Floats) -> Floats:
        if self.link.keeps_below_one:
            return y
        return np.clip(y, 0.0 if self.link.keeps_positive else BARRIER, 1 - BARRIER)

    def kernel(self, given: Given, eta: Floats) -> Jet:
        return scaled(given.weights, self.link.bernoulli(self.barred(given.y), eta))

    def constant(self, given: Given) -> float:
        mixed = (given.y > 0) & (given.y < 1)
        trials, y = given.single.weights[mixed], given.y[mixed]
        log_choices = -np.log1p(trials) - special.betaln(trials * y + 1, trials * (1 - y) + 1)
        return float(log_choices @ (given.weights[mixed] / trials))

    def deviances(self, given: Given, eta: Floats) -> Floats:
        saturated = -special.entr(given.y) - special.entr(1 - given.y)
        return 2 * given.weights * (saturated - self.link.bernoulli(given.y, eta)[0])

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        trials = np.maximum(np.rint(given.weights), 1)
        return rng.binomial(trials.astype(np.int64), self.link.mean(eta)) / trials

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        law = stats.binom(np.maximum(np.rint(given.weights), 1), self.link.mean(eta))
        successes = np.rint(given.y * given.weights)
        return law.cdf(successes - 1), law.cdf(successes)

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        return super().open_ends(y)[0], (y >= 1) & self.link.keeps_below_one


class Poisson(Family):
    """Counts. A weight multiplies a row's log-density; see `Records`."""

    name = "poisson"
    links = ("log", "power")
    support = "zero or positive"

    def outside_support(self, y: Floats) -> Bools:
        return y < 0

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        return y

    def polynomial(self, extra: Floats) -> Sequence[float]:
        return 0.0, 1.0

    def barred(self, y: Floats) -> Floats:
        return y if self.link.keeps_positive else np.maximum(y, BARRIER)

    def kernel(self, given: Given, eta: Floats) -> Jet:
        y, log_mean = self.barred(given.y), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        outer = y * log_mean[0] - mean, y - mean, -mean, -mean
        return scaled(given.weights, self.link.in_log_mean(outer, log_mean))

    def constant(self, given: Given) -> float:
        return -float(given.weights @ special.gammaln(given.y + 1))

    def deviances(self, given: Given, eta: Floats) -> Floats:
        return 2 * given.weights * special.kl_div(given.y, self.link.mean(eta))

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(self.link.mean(eta)).astype(float)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        law = stats.poisson(self.link.mean(eta))
        return law.cdf(given.y - 1), law.cdf(given.y)


class NegativeBinomial(Poisson):
    """Counts with variance μ + αμ². A row's α is the family's own parameter × its dispersion."""

    name = "negative_binomial"
    takes_dispersion = True
    extra_lower = 0.0

    def __init__(self, link: Link, alpha: float | None = None) -> None:
        super().__init__(link)
        self._alpha = alpha
        self.extra_is_known = alpha is not None

    def extra_start(self, y: Floats, weights: Floats) -> Floats:
        return np.array([0.3 if self._alpha is None else self._alpha])

    def polynomial(self, extra: Floats) -> Sequence[float]:
        return 0.0, 1.0, float(extra[0])

    @staticmethod
    def _size(given: Given) -> Floats:
        """Return 1/α for each row."""
        return np.asarray(1 / (max(given.extra[0], _LEAST_ALPHA) * given.dispersion))

    def variance(self, given: Given, eta: Floats) -> Floats:
        mean = self.link.mean(eta)
        return (mean + mean**2 / self._size(given)) / given.weights

    def kernel(self, given: Given, eta: Floats) -> Jet:
        y, size, log_mean = self.barred(given.y), self._size(given), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        ratio = mean / size
        second = -mean * (1 + y / size) / (1 + ratio) ** 2
        value = y * log_mean[0] - (y + size) * np.log1p(ratio)
        outer = value, (y - mean) / (1 + ratio), second, second * (1 - ratio) / (1 + ratio)
        return scaled(given.weights, self.link.in_log_mean(outer, log_mean))

    def constant(self, given: Given) -> float:
        y, size = given.y, self._size(given)
        rising = (y + size - 0.5) * np.log1p(y / size) - y  # log Γ(y + k) − log Γ(k) − y log k
        rising += stirling_error(y + size) - stirling_error(size)
        return float(given.weights @ rising) + super().constant(given)

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        y, size, log_mean = given.y, self._size(given), self.link.log_mean(eta)
        mean = np.exp(log_mean[0])
        ratio = mean / size
        value = size * (
            _log1p_gap((y - mean) / (size + mean)) - stirling_slope(y + size) + stirling_slope(size)
        ) - y / (2 * (y + size))
        first = -(y - mean) * ratio / (1 + ratio) ** 2
        second = ratio * (2 * mean - y + y * ratio) / (1 + ratio) ** 3
        jet = self.link.in_log_mean((value, first, second, second), log_mean)
        return scaled(given.weights, jet)[:3]

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        alpha = max(given.extra[0], _LEAST_ALPHA)
        value, first, second = self.dispersion_scores(given, eta, kernel)
        return [(value / alpha, first / alpha, second / alpha)]

    def deviances(self, given: Given, eta: Floats) -> Floats:
        y, size, mean = given.y, self._size(given), self.link.mean(eta)
        half = special.rel_entr(y, mean) - (y + size) * np.log1p((y - mean) / (size + mean))
        return 2 * given.weights * half

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        size = self._size(given)
        return rng.poisson(rng.gamma(size, self.link.mean(eta) / size)).astype(float)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        size = np.minimum(self._size(given), 1e9)
        law = stats.nbinom(size, size / (size + self.link.mean(eta)))
        return law.cdf(given.y - 1), law.cdf(given.y)


def _log1p_gap(x: Floats) -> Floats:
    """Return x − log(1 + x), to full relative accuracy near zero."""
    series = x**2 * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return np.where(np.abs(x) < 1e-3, series, x - np.log1p(x))

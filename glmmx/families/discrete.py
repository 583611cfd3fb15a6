"""The binomial and the Poisson family."""

from typing import Any

import numpy as np
from scipy import special, stats

from glmmx._typing import Bools, Floats
from glmmx.families.base import BARRIER, Family, Given, scaled
from glmmx.families.links import Jet, Powers


def whole_trials(given: Given) -> Floats:
    """Return each row's number of trials, rounded to a whole number from one up."""
    return np.maximum(np.rint(given.weights), 1)


class Binomial(Family):
    """The proportion of successes; the weights are the trials."""

    name = "binomial"
    links: tuple[str, ...] = ("logit", "probit", "cloglog", "log", "identity")
    support = "between 0 and 1 (give counts as cbind(successes, failures))"
    response_kind = "binomial"
    mean_range = (0.0, 1.0)

    def outside_support(self, y: Floats) -> Bools:
        return (y < 0) | (y > 1)

    def counts(self, y: Floats, weights: Floats) -> Floats | None:
        return y * weights

    def polynomial(self, extra: Floats) -> Powers:
        return {1: 1.0, 2: -1.0}

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        return self.link.spread(eta)

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        return self.link.trial_information(eta) * given.weights / given.dispersion

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        return self.link.start((weights * y + np.average(y, weights=weights)) / (weights + 1))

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
        trials = whole_trials(given)
        return rng.binomial(trials.astype(np.int64), self.link.mean(eta)) / trials

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        law = stats.binom(whole_trials(given), self.link.mean(eta))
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

    def polynomial(self, extra: Floats) -> Powers:
        return {1: 1.0}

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
        law, arguments = self.law(given, eta)
        return law.cdf(given.y - 1, *arguments), law.cdf(given.y, *arguments)

    def law(self, given: Given, eta: Floats) -> tuple[Any, tuple[Floats, ...]]:
        """Return SciPy's distribution, and its arguments."""
        return stats.poisson, (self.link.mean(eta),)

    def sample_after(
        self, given: Given, eta: Floats, rest: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw a count given its first event, which leaves the share ``rest`` of the time."""
        return 1.0 + rng.poisson(rest * self.link.mean(eta))

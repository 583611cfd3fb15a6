"""Binomial counts whose probability has a beta distribution."""

from dataclasses import replace

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.families.base import SETTLED, Family, Given, Scores, scaled, scores_in_eta, summed
from glmmx.families.discrete import Binomial, whole_trials
from glmmx.families.links import Jet, compose
from glmmx.families.negative_binomial import alphas
from glmmx.families.parameter import overdispersion
from glmmx.families.special import BELOW_ONE, log_rising
from glmmx.linalg.indexing import chunks

_MOST_SUMMED = 10_000  # beyond this count, a beta with the same moments is right to three digits
_LARGEST_SIZE = 1e15  # of 1/α in a draw; the counts are then binomial
_LEAST_MEAN = 1e-200  # keeps a beta shape and a log probability finite
_LEAST_SIZE = 1e-9  # of the matching beta distribution, which has none for a single trial
_AT_ONCE = 2**18  # probabilities at a time, to bound the memory


class BetaBinomial(Binomial):
    """The shapes are μ/α and (1 − μ)/α, so two trials have the correlation α / (1 + α)."""

    name = "beta_binomial"
    links = ("logit", "probit", "cloglog")
    takes_dispersion = True
    own = replace(
        overdispersion(0.1, "binomial", "binomial"),
        at_infinity="alpha is infinite, so a row's trials all have one outcome, and count as one",
    )

    def inflation(self, given: Given) -> Floats:
        alpha = alphas(given)
        return (1 + given.single.weights * alpha) / (1 + alpha)

    def variance(self, given: Given, eta: Floats) -> Floats:
        return self.link.spread(eta) * self.inflation(given) / given.weights

    def latent_variance(self, given: Given, centre: Floats) -> Floats:
        alpha, mean = alphas(given), self.link.mean(centre)
        logits = special.polygamma(1, mean / alpha) + special.polygamma(1, (1 - mean) / alpha)
        return logits * (self.link.spread(centre) / self.link.slope(centre)) ** 2

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        return self.link.trial_information(eta) * given.weights / self.inflation(given)

    def _sides(self, given: Given, eta: Floats) -> list[tuple[Jet, Jet]]:
        """Return what α adds to l for the successes and the failures, with their log chances."""
        trials, alpha = given.single.weights, alphas(given)
        logs = self.link.log_mean(eta), self.link.log_complement(eta)
        counts = trials * given.y, trials * (1 - given.y)
        parts = zip(logs, counts, strict=True)
        return [(log_rising(np.exp(log[0]) / alpha, count), log) for log, count in parts]

    @staticmethod
    def _whole(given: Given) -> Jet:
        return log_rising(np.ones(len(given.y)) / alphas(given), given.single.weights)

    def kernel(self, given: Given, eta: Floats) -> Jet:
        value, *rest = summed(*(compose(*each) for each in self._sides(given, eta)))
        added = value - self._whole(given)[0], rest[0], rest[1], rest[2]
        records = given.weights / given.single.weights
        return summed(super().kernel(given, eta), scaled(records, added))

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        a, b = (scores_in_eta(jet[1:], log) for jet, log in self._sides(given, eta))
        sign = -given.weights / given.single.weights
        value = a[0] + b[0] - self._whole(given)[1]
        return sign * value, sign * (a[1] + b[1]), sign * (a[2] + b[2])

    def deviances(self, given: Given, eta: Floats) -> Floats:
        return Family.deviances(self, given, eta)

    def settled(self, given: Given, eta: Floats) -> Bools:
        is_open = np.logical_or(*self.open_ends(given.y))
        return is_open & (-self.kernel(given, eta)[0] < SETTLED * given.weights)

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        trials, size = whole_trials(given), np.minimum(1 / alphas(given), _LARGEST_SIZE)
        mean = np.clip(self.link.mean(eta), _LEAST_MEAN, BELOW_ONE)
        chances = rng.beta(size * mean, size * (1 - mean))
        return rng.binomial(trials.astype(np.int64), chances) / trials

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        trials = whole_trials(given)
        count = np.clip(np.rint(given.y * given.weights), -1, trials + 1)
        shape = np.broadcast(eta, count).shape
        mean, alpha, trials, count = (
            np.broadcast_to(each, shape).ravel()
            for each in (self.link.mean(eta), alphas(given), trials, count)
        )
        is_high = count > trials / 2  # the sums then run over the failures
        mean, count = np.where(is_high, 1 - mean, mean), np.where(is_high, trials - count, count)
        size = np.maximum(trials * (1 + alpha) / (1 + trials * alpha) - 1, _LEAST_SIZE)
        ends = np.clip((count + np.array([[-0.5], [0.5]])) / trials, 0, 1)
        found = special.betainc(size * mean, size * (1 - mean), ends)
        order = np.flatnonzero(count <= _MOST_SUMMED)
        order = order[np.argsort(count[order])]
        for rows in (
            order[part]
            for part in chunks(len(order), int(count[order].max(initial=0)) + 1, _AT_ONCE)
        ):
            found[:, rows] = _sums(*(each[rows, None] for each in (mean, alpha, trials, count)))
        below, through = np.where(is_high, 1 - found[::-1], found)
        return below.reshape(shape), through.reshape(shape)

    def extra_start(self, y: Floats, weights: Floats) -> Floats:
        """Rare events in many trials have a tiny α, which is at most their relative variance."""
        start, mean = super().extra_start(y, weights), y.mean()
        return start if self.extra_is_known else np.minimum(start, y.var() / (mean * (1 - mean)))


def _sums(mean: Floats, alpha: Floats, trials: Floats, count: Floats) -> Floats:
    """Add up the probabilities below a count and through it, each from the one before."""
    steps, mean = np.arange(max(count.max(), 0.0)), np.clip(mean, _LEAST_MEAN, BELOW_ONE)
    first = trials * np.log1p(-mean) + log_rising((1 - mean) / alpha, trials)[0]
    first -= log_rising(1 / alpha, trials)[0]
    left = np.maximum(trials - steps, 0)
    ratios = left / (steps + 1) * (mean + steps * alpha)
    ratios /= 1 - mean + np.maximum(left - 1, 0) * alpha
    chances = np.exp(np.cumsum(np.hstack([first, np.log(ratios)]), axis=1))
    values = np.arange(chances.shape[1])
    return np.minimum([(chances * (values < count + k)).sum(axis=1) for k in (0, 1)], 1.0)

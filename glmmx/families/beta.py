"""Proportions with a beta distribution, and binomial counts whose probability has one."""

from dataclasses import replace

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.families.base import SETTLED, Family, Given, Scores, scaled, scores_in_eta, summed
from glmmx.families.discrete import Binomial, whole_trials
from glmmx.families.links import Jet, Powers, compose
from glmmx.families.negative_binomial import alphas
from glmmx.families.parameter import overdispersion
from glmmx.families.special import (
    BELOW_ONE,
    in_logs,
    log_rising,
    stirling_error,
    stirling_jet,
    stirling_slope,
)
from glmmx.linalg.indexing import chunks

_LINKS = ("logit", "probit", "cloglog")
_MOST_SUMMED = 10_000  # beyond this count, a beta with the same moments is right to three digits
_OWN_SHARE = 0.8  # of a row's response in its starting mean; the overall mean keeps it off 0 and 1
_MEAN_SHARE = 0.2  # the rest


class Beta(Family):
    """The shapes are μφ and (1 − μ)φ, where the precision φ is a weight over the dispersion."""

    name = "beta"
    links = _LINKS
    support = "strictly between 0 and 1"
    is_discrete = False
    has_scale = True
    takes_dispersion = True
    mean_range = (0.0, 1.0)

    def outside_support(self, y: Floats) -> Bools:
        return (y <= 0) | (y >= 1)

    def advice(self, y: Floats) -> str:
        if y.min() < 0 or y.max() > 1:
            return "Divide a percentage by 100, or choose another family."
        ones = "; to model ones instead, use 1 - y (one less the response)" * bool(y.max() == 1)
        return (
            f"To model zeros, add hurdle='~ 1'{ones}. For successes out of trials, use the "
            "beta_binomial family with cbind(successes, failures)."
        )

    def polynomial(self, extra: Floats) -> Powers:
        return {1: 1.0, 2: -1.0}

    def variance_function(self, extra: Floats, eta: Floats) -> Floats:
        return self.link.spread(eta)

    def inflation(self, given: Given) -> Floats:
        return 1 / (1 + given.dispersion / given.weights)

    def _side(self, given: Given, log_share: Floats, target: Floats) -> tuple[Jet, Scores]:
        """Return one shape's part of l and of its dispersion scores, in the log of its share."""
        precision, gap = given.precision, log_share - np.log(target)
        shape = precision * np.exp(log_share)
        divergence = shape * gap - precision * target * np.expm1(gap)
        a, b, c, d = in_logs(stirling_jet(shape))
        first, second = shape * gap, shape * (gap + 1)
        jet = log_share / 2 - divergence - a, 0.5 - first - b, -second - c, -second - shape - d
        return jet, (divergence + b, first + c, second + d)

    def _sides(self, given: Given, eta: Floats) -> list[tuple[Jet, Scores, Jet]]:
        logs = self.link.log_mean(eta), self.link.log_complement(eta)
        targets = given.y, 1 - given.y
        return [(*self._side(given, m[0], t), m) for m, t in zip(logs, targets, strict=True)]

    def kernel(self, given: Given, eta: Floats) -> Jet:
        return summed(*(compose(jet, inner) for jet, _, inner in self._sides(given, eta)))

    def constant(self, given: Given) -> float:
        y, precision = given.y, given.precision
        by_row = stirling_error(precision) + np.log(precision / (2 * np.pi)) / 2
        return float((by_row - np.log(y * (1 - y))).sum())

    def dispersion_scores(self, given: Given, eta: Floats, kernel: Jet) -> Scores:
        precision = given.precision
        a, b = (scores_in_eta(scores, inner) for _, scores, inner in self._sides(given, eta))
        return a[0] + b[0] - precision * stirling_slope(precision) - 0.5, a[1] + b[1], a[2] + b[2]

    def _shapes(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        precision, link = given.precision, self.link
        return precision * link.mean(eta), precision * np.exp(link.log_complement(eta)[0])

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        slopes = self.link.log_mean(eta)[1], self.link.log_complement(eta)[1]
        a, b = (  # with x² ψ'(x) for each shape
            (shape + 0.5 + stirling_jet(shape)[2]) * slope**2
            for shape, slope in zip(self._shapes(given, eta), slopes, strict=True)
        )
        return a + b

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        return self.link.start(_OWN_SHARE * y + _MEAN_SHARE * np.average(y, weights=weights))

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        return np.clip(rng.beta(*self._shapes(given, eta)), np.finfo(float).tiny, BELOW_ONE)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        below = special.betainc(*self._shapes(given, eta), np.clip(given.y, 0, 1))
        return below, below


class BetaBinomial(Binomial):
    """The shapes are μ/α and (1 − μ)/α, so two trials have the correlation α / (1 + α)."""

    name = "beta_binomial"
    links = _LINKS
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
        trials, size = whole_trials(given), np.minimum(1 / alphas(given), 1e15)
        mean = np.clip(self.link.mean(eta), 1e-200, BELOW_ONE)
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
        size = np.maximum(trials * (1 + alpha) / (1 + trials * alpha) - 1, 1e-9)
        ends = np.clip((count + np.array([[-0.5], [0.5]])) / trials, 0, 1)
        found = special.betainc(size * mean, size * (1 - mean), ends)
        order = np.flatnonzero(count <= _MOST_SUMMED)
        order = order[np.argsort(count[order])]
        for rows in (
            order[part] for part in chunks(len(order), int(count[order].max(initial=0)) + 1, 2**18)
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
    steps, mean = np.arange(max(count.max(), 0.0)), np.clip(mean, 1e-200, BELOW_ONE)
    first = trials * np.log1p(-mean) + log_rising((1 - mean) / alpha, trials)[0]
    first -= log_rising(1 / alpha, trials)[0]
    left = np.maximum(trials - steps, 0)
    ratios = left / (steps + 1) * (mean + steps * alpha)
    ratios /= 1 - mean + np.maximum(left - 1, 0) * alpha
    chances = np.exp(np.cumsum(np.hstack([first, np.log(ratios)]), axis=1))
    values = np.arange(chances.shape[1])
    return np.minimum([(chances * (values < count + k)).sum(axis=1) for k in (0, 1)], 1.0)

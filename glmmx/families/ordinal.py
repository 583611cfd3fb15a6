"""The threshold model for ordered categories: P(y ≤ k) = F(cut k − η)."""

from dataclasses import replace

import numpy as np

from glmmx._typing import Bools, Floats
from glmmx.families.base import Family, Given, Scores, scaled
from glmmx.families.cumulative import Cumulative
from glmmx.families.links import Jet, NoFiniteAnswerError, Powers

_LARGEST_STEP = 1.5  # of a log gap between cuts, lest one step empty a category


class Ordinal(Family):
    """Categories 0, 1, ...

    The first cut is zero and η keeps an intercept, so that the solver sees an ordinary model.
    The family's own parameters are the logs of the gaps between the cuts.
    """

    name = "ordinal"
    links = ("logit", "probit", "cloglog")
    support = "an ordered category"
    response_kind = "ordinal"
    link: Cumulative

    @property
    def extra_limits(self) -> tuple[float, float]:
        return -np.inf, _LARGEST_STEP

    def extra_to_user(self, extra: Floats) -> Floats:
        return self.cuts(extra)[1:]

    def extra_from_user(self, values: Floats) -> Floats:
        return np.log(np.diff(values, prepend=0.0))

    @staticmethod
    def cuts(extra: Floats) -> Floats:
        """Return the finite cut points."""
        return np.concatenate([[0.0], np.cumsum(np.exp(extra))])

    def outside_support(self, y: Floats) -> Bools:
        return (y < 0) | (y != np.rint(y))

    def polynomial(self, extra: Floats) -> Powers:
        raise NoFiniteAnswerError("the variance function of an ordinal response")

    def _marginal_cuts(self, y: Floats, weights: Floats) -> Floats:
        totals = np.cumsum(np.bincount(y.astype(np.intp), weights) + 0.5)
        return self.link.predictor(totals[:-1] / totals[-1])

    def extra_start(self, y: Floats, weights: Floats) -> Floats:
        return np.log(np.diff(self._marginal_cuts(y, weights)))

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        return np.full(len(y), -self._marginal_cuts(y, weights)[0])

    def _ends(self, given: Given, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return log P(y), and f, f' and f'' over P(y) at the upper and the lower end."""
        cuts, category = self.cuts(given.extra), given.y.astype(np.intp)
        has_upper, has_lower = category < len(cuts), category > 0
        upper = cuts[np.minimum(category, len(cuts) - 1)] - eta
        lower = cuts[np.maximum(category - 1, 0)] - eta
        under_top, over_top = self.link.log_tails(upper)
        under_top = np.where(has_upper, under_top, 0)
        over_top = np.where(has_upper, over_top, -np.inf)
        under_foot, over_foot = self.link.log_tails(lower)
        under_foot = np.where(has_lower, under_foot, -np.inf)
        over_foot = np.where(has_lower, over_foot, 0)
        log_p = np.where(  # take the difference in the smaller tail
            under_top < over_foot,
            under_top + np.log(-np.expm1(under_foot - under_top)),
            over_foot + np.log(-np.expm1(over_top - over_foot)),
        )
        ends = []
        for end, finite in ((upper, has_upper), (lower, has_lower)):
            log_density, score, bend = self.link.log_density(end)
            ratio = np.exp(np.where(finite, log_density - log_p, -np.inf))
            ends.append(np.array([ratio, ratio * score, ratio * (score**2 + bend)]))
        return log_p, ends[0], ends[1]

    def kernel(self, given: Given, eta: Floats) -> Jet:
        log_p, upper, lower = self._ends(given, eta)
        a, b, c = upper - lower
        return scaled(given.weights, (log_p, -a, b - a**2, 3 * a * b - c - 2 * a**3))

    def constant(self, given: Given) -> float:
        return 0.0

    def extra_scores(self, given: Given, eta: Floats, kernel: Jet) -> list[Scores]:
        _, upper, lower = self._ends(given, eta)
        a, b, _ = upper - lower
        scores = []
        for k, gap in enumerate(np.exp(given.extra)):  # widening gap k lifts all cuts above k
            f, g, h = gap * given.weights * (upper * (given.y > k) - lower * (given.y > k + 1))
            scores.append((f, a * f - g, h - b * f - 2 * a * (g - a * f)))
        return scores

    def cumulative(self, extra: Floats, eta: Floats) -> Floats:
        """Return P(y ≤ k) for all but the last category, along a new last axis."""
        return self.link.mean(self.cuts(extra) - eta[..., None])

    def probabilities(self, extra: Floats, eta: Floats) -> Floats:
        """Return the probability of each category, along a new last axis."""
        return np.diff(self.cumulative(extra, eta), axis=-1, prepend=0.0, append=1.0)

    def mean(self, given: Given, eta: Floats) -> Floats:
        return (1 - self.cumulative(given.extra, eta)).sum(axis=-1)

    def variance(self, given: Given, eta: Floats) -> Floats:
        chances = self.probabilities(given.extra, eta)
        errors = np.arange(chances.shape[-1]) - self.mean(given, eta)[..., None]
        return (chances * errors**2).sum(axis=-1) / given.weights

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        return -self.kernel(given, eta)[2]  # every link here is log-concave, so this is positive

    def expected_weights(self, given: Given, eta: Floats) -> Floats:
        total = np.zeros(eta.shape)
        for category in range(len(given.extra) + 2):
            log_p, upper, lower = self._ends(replace(given, y=np.full(len(eta), category)), eta)
            total += np.exp(log_p) * (upper[0] - lower[0]) ** 2
        return given.weights * total

    def deviances(self, given: Given, eta: Floats) -> Floats:
        return -2 * self.kernel(given, eta)[0]

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        draws = rng.random(eta.shape)[..., None]
        return (draws > self.cumulative(given.extra, eta)).sum(axis=-1).astype(float)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        log_p = self._ends(given, eta)[0]
        tops = np.append(self.cuts(given.extra), np.inf)[given.y.astype(np.intp)]
        through = self.link.mean(tops - eta)
        return np.maximum(through - np.exp(log_p), 0.0), through

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        return y == 0, y == y.max()

    def at_edge(self, eta: Floats) -> Bools:
        return np.zeros(eta.shape, dtype=bool)

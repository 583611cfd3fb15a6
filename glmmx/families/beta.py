"""Proportions with a beta distribution."""

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.families.base import Family, Given, Scores, scores_in_eta, summed
from glmmx.families.links import Jet, Powers, compose
from glmmx.families.special import BELOW_ONE, in_logs, stirling_error, stirling_jet, stirling_slope

_OWN_SHARE = 0.8  # of a row's response in its starting mean; the overall mean keeps it off 0 and 1
_MEAN_SHARE = 0.2  # the rest


class Beta(Family):
    """The shapes are μφ and (1 − μ)φ, where the precision φ is a weight over the dispersion."""

    name = "beta"
    links = ("logit", "probit", "cloglog")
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

"""Unordered categories, by the generalised logit."""

import numpy as np
from scipy import special

from glmmx._typing import Bools, Floats
from glmmx.families.base import SETTLED, Family, Given
from glmmx.families.links import Jet, NoFiniteAnswerError, Powers

_OWN_SHARE = 0.25  # of a row's category in its starting probabilities
_MEAN_SHARE = 0.75  # of the overall proportions, which keep the log odds finite


class Multinomial(Family):
    """Categories 0, 1, ..., with a predictor for the log odds of each against the first."""

    name = "multinomial"
    links = ("logit",)
    support = "a category"
    response_kind = "nominal"
    mean_is_link = False
    no_linearisation = (
        "Unordered categories have no single mean to linearise. Use 'laplace' or 'agq'."
    )

    def outside_support(self, y: Floats) -> Bools:
        return (y < 0) | (y != np.rint(y))

    def polynomial(self, extra: Floats) -> Powers:
        raise NoFiniteAnswerError("the variance function of unordered categories")

    @staticmethod
    def _logs(n_rows: int, eta: Floats) -> Floats:
        """Return the log probabilities, as (..., categories, rows)."""
        logits = eta.reshape(*eta.shape[:-1], -1, n_rows)
        return special.log_softmax(np.insert(logits, 0, 0.0, axis=-2), axis=-2)

    def probabilities(self, n_rows: int, eta: Floats) -> Floats:
        """Return the probability of each category, along a new last axis."""
        return np.exp(self._logs(n_rows, eta)).swapaxes(-1, -2)

    def kernel(self, given: Given, eta: Floats) -> Jet:
        """Return probabilities in place of third derivatives, which `bend` gets from them."""
        logs = self._logs(len(given.y), eta)
        chances, seen = np.exp(logs[..., 1:, :]), np.arange(logs.shape[-2])[:, None] == given.y
        rests = -np.expm1(logs[..., 1:, :])
        second = chances[..., None, :, :] * chances[..., None, :]
        np.einsum("...aan->...an", second)[:] = -chances * rests
        return (
            given.weights * np.where(seen, logs, 0.0).sum(axis=-2),
            (given.weights * np.where(seen[1:], rests, -chances)).reshape(eta.shape),
            (given.weights * second).reshape(*eta.shape[:-1], -1),
            chances.reshape(eta.shape),
        )

    def bend(self, given: Given, kernel: Jet, variances: Floats) -> Floats:
        chances = kernel[3].reshape(-1, len(given.y))
        matrices = variances.reshape(len(chances), *chances.shape)
        pulled = np.einsum("abn,bn->an", matrices + matrices.swapaxes(0, 1), chances)
        slopes = np.einsum("aan->an", matrices) - pulled
        return (given.weights * chances * ((chances * slopes).sum(axis=0) - slopes)).ravel()

    def constant(self, given: Given) -> float:
        return 0.0

    def saturated(self, given: Given) -> Floats:
        return np.zeros(len(given.y))

    def start_predictor(self, y: Floats, weights: Floats) -> Floats:
        shares = np.bincount(y.astype(np.intp), weights) / weights.sum()
        logs = np.log(
            _OWN_SHARE * (np.arange(len(shares))[:, None] == y) + _MEAN_SHARE * shares[:, None]
        )
        return (logs[1:] - logs[0]).ravel()

    def mean(self, given: Given, eta: Floats) -> Floats:
        """Return the means of the categories' indicators, a column each."""
        return self.probabilities(len(given.y), eta)

    def errors(self, given: Given, eta: Floats) -> Floats:
        chances = self.mean(given, eta)
        return (np.arange(chances.shape[-1]) == given.y[:, None]) - chances

    def variance(self, given: Given, eta: Floats) -> Floats:
        """Return Poisson variances, so that the squared residuals sum to Pearson's χ²."""
        return self.mean(given, eta) / given.weights[:, None]

    def fisher_weights(self, given: Given, eta: Floats) -> Floats:
        return -self.kernel(given, eta)[2]

    def sample(self, given: Given, eta: Floats, rng: np.random.Generator) -> Floats:
        below = np.cumsum(self.mean(given, eta)[..., :-1], axis=-1)
        return (rng.random((*below.shape[:-1], 1)) > below).sum(axis=-1).astype(float)

    def cdf(self, given: Given, eta: Floats) -> tuple[Floats, Floats]:
        """Any fixed order of the categories gives uniform quantile residuals."""
        chances = self.mean(given, eta)
        places = np.arange(chances.shape[-1]) - given.y[:, None]
        return (chances * (places < 0)).sum(axis=-1), (chances * (places <= 0)).sum(axis=-1)

    def open_ends(self, y: Floats) -> tuple[Bools, Bools]:
        rising = (np.arange(1, y.max() + 1)[:, None] == y).ravel()
        return ~rising, rising

    def informed(self, given: Given, eta: Floats) -> Floats:
        """A row informs only on contrasts between categories whose probability is not zero."""
        logs = self._logs(len(given.y), eta)
        possible = 1.0 * ((logs > np.log(SETTLED)) | (np.arange(len(logs))[:, None] == given.y))
        own, count = possible[1:], possible.sum(axis=0)
        return (own[:, None] * (np.eye(len(own))[:, :, None] - own / count)).ravel()

    def at_edge(self, eta: Floats) -> Bools:
        return np.zeros(eta.shape, dtype=bool)

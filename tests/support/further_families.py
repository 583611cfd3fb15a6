"""The families beyond the GLM's: their densities from scipy.stats, and small seeded data."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import glmmx

# The family, the argument of its zero part, and its own parameter.
FAMILIES = {
    "nbinom1": ("nbinom1", None, 0.8),
    "truncated_poisson": ("truncated_poisson", None, None),
    "truncated_negative_binomial": ("truncated_negative_binomial", None, 0.6),
    "beta": ("beta", None, None),
    "beta_binomial": ("beta_binomial", None, 0.2),
    "tweedie": ("tweedie", None, 1.4),
    "student_t": ("student_t", None, 7.0),
    "multinomial": ("multinomial", None, None),
    "zip": ("poisson", "zero_inflation", None),
    "zinb": ("negative_binomial", "zero_inflation", 0.6),
    "zinb1": ("nbinom1", "zero_inflation", 0.8),
    "zib": ("binomial", "zero_inflation", None),
    "zitweedie": ("tweedie", "zero_inflation", 1.4),
    "poisson_hurdle": ("poisson", "hurdle", None),
    "nb_hurdle": ("negative_binomial", "hurdle", 0.6),
    "nbinom1_hurdle": ("nbinom1", "hurdle", 0.8),
    "gamma_hurdle": ("gamma", "hurdle", None),
    "beta_hurdle": ("beta", "hurdle", None),
}
TRIALS = 9


def _tweedie(y, mean, dispersion, power):
    rate, shape = mean ** (2 - power) / dispersion / (2 - power), (2 - power) / (power - 1)
    counts = np.arange(1, 400).reshape(-1, *[1] * np.ndim(y + mean))
    logs = stats.gamma.logpdf(y + (y == 0), counts * shape, scale=mean / rate / shape)
    return np.where(y > 0, special.logsumexp(logs + stats.poisson.logpmf(counts, rate), 0), -rate)


def _plain(family, y, eta, dispersion, own):
    mean, chance = np.exp(eta), special.expit(eta)
    if family in ("negative_binomial", "nbinom1"):
        size = (mean if family == "nbinom1" else 1) / (own * dispersion)
        return stats.nbinom.logpmf(y, size, size / (size + mean))
    if family == "beta_binomial":
        size = 1 / (own * dispersion)
        return stats.betabinom.logpmf(
            np.rint(TRIALS * y), TRIALS, size * chance, size * (1 - chance)
        )
    return {
        "poisson": lambda: stats.poisson.logpmf(y, mean),
        "binomial": lambda: stats.binom.logpmf(np.rint(TRIALS * y), TRIALS, chance),
        "gamma": lambda: stats.gamma.logpdf(y, 1 / dispersion, scale=mean * dispersion),
        "beta": lambda: stats.beta.logpdf(y, chance / dispersion, (1 - chance) / dispersion),
        "tweedie": lambda: _tweedie(y, mean, dispersion, own),
        "student_t": lambda: stats.t.logpdf(y, own, eta, np.sqrt(dispersion)),
    }[family]()


def log_density(name, y, predictors, dispersion, own):
    """The predictors are a sequence, each under its usual link."""
    family, argument, _ = FAMILIES[name]
    if family == "multinomial":
        logits = np.array(np.broadcast_arrays(0 * y, *predictors))
        return sum((y == k) * each for k, each in enumerate(special.log_softmax(logits, axis=0)))
    base = family.removeprefix("truncated_")
    logs = _plain(base, y, predictors[0], dispersion, own)
    if base != family or (argument == "hurdle" and base not in ("gamma", "beta")):
        logs = logs - np.log(-np.expm1(_plain(base, 0 * y, predictors[0], dispersion, own)))
    if argument is None:
        return logs
    zero, rest = special.log_expit(predictors[1]), special.log_expit(-predictors[1])
    at_zero = zero if argument == "hurdle" else np.logaddexp(zero, rest + logs)
    return np.where(y == 0, at_zero, rest + logs)


@cache
def _frame():
    rng, n = np.random.default_rng(3), 300
    g, x, a = np.arange(n) % 15, rng.normal(size=n), rng.choice(["p", "q", "r"], n)
    u, v = rng.normal(size=(2, 15))
    eta = 0.4 * x + 0.4 * (a == "q") + 0.5 * u[g]
    mean, share = np.exp(1.2 + eta), rng.beta(6 * special.expit(eta), 6 * special.expit(-eta))
    count, kept = rng.poisson(rng.gamma(3, mean / 3)), rng.logistic(size=n) > -0.8 + 0.6 * x + v[g]
    logits = np.column_stack([0 * eta, 2 * eta, 0.9 * v[g] - 0.5 * x]) + rng.gumbel(size=(n, 3))
    columns = {
        "poisson": count,
        "truncated": count + 1,
        "gamma": rng.gamma(3, mean / 3),
        "beta": share,
        "binomial": rng.binomial(TRIALS, share),
        "tweedie": rng.gamma(2.0 * rng.poisson(mean / 2)),
        "student_t": eta + rng.standard_t(4, n),
        "multinomial": logits.argmax(axis=1),
    }
    others = {"x": x, "a": a, "g": g, "h": rng.integers(6, size=n), "w": rng.integers(1, 4, n)}
    others |= {"b": rng.choice(["u", "v"], n), "e": rng.uniform(1, 2, n), "kept": kept}
    return pd.DataFrame(columns | others, index=np.arange(n)[::-1] + 50)


def frame(name):
    family, argument, _ = FAMILIES[name]
    data, alike = (
        _frame(),
        {"nbinom1": "poisson", "negative_binomial": "poisson", "beta_binomial": "binomial"},
    )
    y = data["truncated" if "truncated" in family else alike.get(family, family)]
    return data[["x", "a", "b", "g", "h", "w", "e"]].assign(y=y * data["kept"] if argument else y)


def model(name, right="x + a + (1 | g)", zeros="~ x + (1 | g)", data=None, **options):
    family, argument, _ = FAMILIES[name]
    left = (
        f"cbind(y, {TRIALS} - y)"
        if family.endswith("binomial") and "negative" not in family
        else "y"
    )
    options |= {argument: zeros} if argument else {}
    options |= {"link": "log"} if family == "gamma" else {}
    return glmmx.glmm(
        f"{left} ~ {right}", frame(name) if data is None else data, family=family, **options
    )


@cache
def fitted(name):
    return model(name).fit()

"""Seeded problems in the families beyond the GLM's. Many have a parameter on its boundary."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import glmmx

PEER_FAMILIES = {
    "negative_binomial": "nbinom2",
    "truncated_negative_binomial": "truncated_nbinom2",
    "gamma": "ziGamma(link = 'log')",
    "beta": "beta_family",
    "beta_binomial": "betabinomial",
    "student_t": "t_family",
}


@dataclass(frozen=True)
class Problem:
    """The data have the columns y, x, a, g and h."""

    long: pd.DataFrame
    formula: str
    family: str
    options: dict = field(default_factory=dict)

    def model(self):
        return glmmx.glmm(self.formula, self.long, family=self.family, **self.options)

    @property
    def peer_arguments(self):
        family, options = PEER_FAMILIES.get(self.family, self.family), self.options
        if "hurdle" in options and self.family != "gamma":
            family = f"truncated_{family}"
        zeros = options.get("hurdle", options.get("zero_inflation", "~0"))
        arguments = self.formula, family, zeros, options.get("scale_formula", "~1")
        return () if self.family == "multinomial" else arguments

    def dense_maximum(self):
        return multinomial_maximum(self.long) if self.family == "multinomial" else np.nan


def layout(rng):
    """Return a design, the right side of its formula, and a predictor about zero."""
    n_groups = rng.choice([8, 20, 50])
    n = max(n_groups * rng.choice([4, 8, 15]), 60)
    g, h, x = rng.integers(n_groups, size=n), rng.integers(6, size=n), rng.normal(size=n)
    data = pd.DataFrame({"g": g, "h": h, "x": x, "a": rng.choice(["p", "q"], n)})
    u = rng.normal(size=(2, n_groups)) * rng.choice([0, 0.3, 0.7], (2, 1))
    bars, extra = [
        ("(1 | g)", 0.0),
        ("(x | g)", 0.5 * u[1][g] * x),
        ("(1 | g) + (1 | h)", 0.5 * u[1][h]),
    ][rng.choice(3, p=[0.5, 0.25, 0.25])]
    return data, f"x + a + {bars}", 0.4 * x + 0.3 * (data["a"] == "q").to_numpy() + u[0][g] + extra


def counts(rng, family, mean, *, positive=False):
    alpha = 0.0 if family == "poisson" else rng.choice([0, 0.3, 1.0])
    shape = (mean if family == "nbinom1" else 1.0) / max(alpha, 1e-6)
    law = stats.nbinom(shape, shape / (shape + mean))
    return law.isf(rng.random(len(mean)) * (law.sf(0) if positive else 1.0))


def dispersion(rng, family):
    return {"scale_formula": "~ 0 + a"} if family != "poisson" and rng.random() < 0.15 else {}


def with_zeros(rng, argument, family):
    (data, right, eta), is_hurdle = layout(rng), argument == "hurdle"
    mean = rng.choice([1.5, 4, 12]) * np.exp(eta)
    y = (
        rng.gamma(2, mean / 2)
        if family == "gamma"
        else counts(rng, family, mean, positive=is_hurdle)
    )
    effects = rng.normal(size=data["g"].max() + 1)[data["g"]] * rng.choice([0, 0.8])
    zeros, logit = [
        ("~ 1", 0.0),
        ("~ x", 0.7 * data["x"]),
        ("~ x + (1 | g)", 0.7 * data["x"] + effects),
    ][rng.integers(3)]
    share = rng.choice([0.1, 0.3, 0.6] if is_hurdle else [0, 0.1, 0.3, 0.6])
    y *= rng.random(len(y)) >= special.expit(special.logit(share) + logit)
    y[0] = 0
    options = {argument: zeros, **dispersion(rng, family), "link": "log"}
    return Problem(data.assign(y=y), f"y ~ {right}", family, options)


def plain(rng, family):
    (data, right, eta), left = layout(rng), "y"
    n, mean = len(data), rng.choice([1.0, 4, 12]) * np.exp(eta)
    chance, size = special.expit(eta + rng.choice([-1.5, 0])), rng.choice([4, 15, 1e3])
    if family == "student_t":
        y = eta + rng.standard_t(rng.choice([2, 4, 10, 1e3]), n) * rng.choice([0.3, 1])
    elif family == "tweedie":
        shape, rate = rng.choice([0.5, 1, 4]), np.sqrt(mean) * rng.choice([0.5, 2])
        y = rng.gamma(rng.poisson(rate) * shape, mean / rate / shape)
    elif family.startswith("beta"):
        y = rng.beta(size * chance, size * (1 - chance)).clip(1e-9, 1 - 1e-9)
    else:
        base = family.removeprefix("truncated_")
        y = counts(rng, base, mean, positive=base != family)
    if family == "beta_binomial":
        data["n"], left = rng.integers(3, 25, n), "cbind(y, n - y)"
        y = rng.binomial(data["n"], y)
    options = dispersion(rng, family.removeprefix("truncated_"))
    return Problem(data.assign(y=y), f"{left} ~ {right}", family, options)


def multinomial(rng):
    data, count = layout(rng)[0], rng.choice([2, 2, 3])
    root = rng.normal(size=(count, rng.integers(1, count + 1))) * rng.choice([0.3, 0.8])
    effects = rng.normal(size=(data["g"].max() + 1, root.shape[1])) @ root.T
    logits = np.outer(data["x"], rng.normal(size=count)) / 2 + effects[data["g"]]
    y = (np.pad(logits, ((0, 0), (1, 0))) + rng.gumbel(size=(len(data), count + 1))).argmax(axis=1)
    return Problem(data.assign(y=y), "y ~ x + (1 | g)", "multinomial")


def multinomial_maximum(data):
    """Maximise Laplace's approximation, written out group by group, by BFGS from two starts."""
    count, x = data["y"].max(), np.column_stack([np.ones(len(data)), data["x"]])
    seen, groups = np.eye(count + 1)[data["y"]], pd.get_dummies(data["g"]).to_numpy(float)

    def negative(params):
        root = np.zeros((count, count))
        root[np.tril_indices(count)] = params[2 * count :]
        fixed, u = x @ params[: 2 * count].reshape(2, count), np.zeros((groups.shape[1], count))
        for _ in range(100):
            logs = special.log_softmax(
                np.pad(fixed + groups @ u @ root.T, ((0, 0), (1, 0))), axis=1
            )
            p = np.exp(logs[:, 1:])
            weights = np.tensordot(groups.T, p[:, :, None] * (np.eye(count) - p[:, None]), 1)
            curvature = np.eye(count) + root.T @ weights @ root
            step = np.linalg.solve(curvature, (groups.T @ (seen[:, 1:] - p) @ root - u)[..., None])[
                ..., 0
            ]
            if np.abs(step).max() < 1e-11:
                break
            u += step.clip(-0.5, 0.5)
        return -(seen * logs).sum() + ((u**2).sum() + np.linalg.slogdet(curvature)[1].sum()) / 2

    starts = (
        np.r_[np.zeros(2 * count), size * np.eye(count)[np.tril_indices(count)]]
        for size in (0.3, 1)
    )
    return -min(optimize.minimize(negative, start).fun for start in starts)


def zero_kind(argument, family):
    return partial(with_zeros, argument=argument, family=family)


KINDS = {
    "zero-inflated Poisson": (30, zero_kind("zero_inflation", "poisson")),
    "zero-inflated negative binomial": (35, zero_kind("zero_inflation", "negative_binomial")),
    "zero-inflated nbinom1": (25, zero_kind("zero_inflation", "nbinom1")),
    "Poisson hurdle": (20, zero_kind("hurdle", "poisson")),
    "negative binomial hurdle": (25, zero_kind("hurdle", "negative_binomial")),
    "gamma hurdle": (15, zero_kind("hurdle", "gamma")),
    **{
        family: (count, partial(plain, family=family))
        for family, count in {
            "nbinom1": 20,
            "truncated_poisson": 15,
            "truncated_negative_binomial": 20,
            "beta": 20,
            "beta_binomial": 20,
            "tweedie": 20,
            "student_t": 20,
        }.items()
    },
    "multinomial": (15, multinomial),
}


def all_problems(seed=0):
    for k, (kind, (count, make)) in enumerate(KINDS.items()):
        for number in range(count):
            yield kind, f"{k}-{number}", make(np.random.default_rng([seed, k, number]))
